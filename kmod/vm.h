/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_VM_H
#define _QS_VM_H

#include "core/busy.h"
#include "core/limit.h"
#include "core/small.h"
#include "tenant.h"

struct qs_vm {
	struct qs_tenant __rcu *tenant;
	struct qs_host *host;
	u32 slot;
	u32 ifindex;
	struct qs_steering steering;	/* packets may see it half changed, which is harmless */
	struct qs_rate limit;		/* 0 for none */
	struct qs_limit_use limit_use;
	u64 control_used_ns;
	struct qs_sightings sightings;
	struct qs_small_flows *small_flows;
	struct qs_sender sender;
	struct qs_busy busy;

	struct qs_hooks *hooks;	/* NULL for a virtual VM */
	struct hlist_node by_ifindex;
	struct rcu_head rcu;
	char label[QS_MAX_NAME_LEN + 1];
};

struct qs_vm_config {
	u32 ifindex;
	struct net_device *dev;	/* NULL for a virtual VM */
	struct qs_tenant *tenant;
	const char *label;
	u64 guarantee_bps;
	u64 limit_bps;
	struct qs_steering steering;
};

/* Under RTNL or RCU. A VM that is found has a tenant. */
static inline struct qs_vm *qs_vm_find(struct qs_host *host, u32 ifindex)
{
	struct qs_vm *vm;

	hash_for_each_possible_rcu(host->vms_by_ifindex, vm, by_ifindex, ifindex,
				   lockdep_rtnl_is_held()) {
		if (vm->ifindex == ifindex)
			return vm;
	}
	return NULL;
}

int qs_vm_set(struct qs_host *host, const struct qs_vm_config *config,
	      struct netlink_ext_ack *extack);
void qs_vm_delete(struct qs_host *host, struct qs_vm *vm);

int qs_vm_init(void);
void qs_vm_uninit(void);

#endif
