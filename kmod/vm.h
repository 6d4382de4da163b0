/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_VM_H
#define _QS_VM_H

#include "core/pairs.h"
#include "host.h"

struct qs_vm {
	struct qs_tenant __rcu *tenant;
	u32 slot;
	struct qs_pairs *pairs;
	struct qs_sender sender;
	/* Under its shard's lock: */
	DECLARE_HASHTABLE(lanes, 6);
	u64 lease_ns, woke_ns;
	struct qs_pacer quiet;

	struct qs_hooks *hooks;
	struct hlist_node by_ifindex;
	struct rcu_head rcu;
	char label[QS_MAX_NAME_LEN + 1];
};

struct qs_vm *qs_vm_find(struct qs_host *host, int ifindex);
int qs_vm_set(struct qs_host *host, struct net_device *dev,
	      struct qs_tenant *tenant, const char *label, u64 guarantee_bps,
	      struct netlink_ext_ack *extack);
void qs_vm_delete(struct qs_host *host, struct qs_vm *vm);

/* Between these two, it has nothing queued, and its packets are dropped. */
void qs_vm_leave(struct qs_host *host, struct qs_vm *vm);
void qs_vm_join(struct qs_host *host, struct qs_vm *vm, struct qs_tenant *tenant);

int qs_vm_init(void);
void qs_vm_uninit(void);

#endif
