/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_TENANT_H
#define _QS_TENANT_H

#include "core/express.h"
#include "host.h"

struct qs_tenant {
	struct qs_class class;
	struct qs_rate quiet;	/* all zeroes if its VMs never wake the agent */
	struct qs_allowance express;
	u64 express_used_ns;
	u64 untagged_bps, control_used_ns;
	u64 claim_id;
	u64 express_bps;
	u32 express_bytes;
	u8 dscp, excess_dscp;
	u32 slot;
	u32 vm_count;
	struct hlist_node by_name;
	struct rcu_head rcu;
	char name[QS_MAX_NAME_LEN + 1];
};

/* The clock of small flows and allowances. It costs a tenth of the kernel's coarse one. */
static inline u64 qs_jiffies_ns(void)
{
	return get_jiffies_64() * TICK_NSEC;
}

struct qs_tenant_config {
	const char *name;
	struct qs_sched_terms terms;
	u64 untagged_bps;
	u64 quiet_bps;
	u64 claim_id;
	u64 express_bps;
	u32 express_bytes;
	u8 dscp, excess_dscp;
};

struct qs_tenant *qs_tenant_find(struct qs_host *host, const char *name);
int qs_tenant_set(struct qs_host *host, const struct qs_tenant_config *config,
		  struct netlink_ext_ack *extack);
int qs_tenant_delete(struct qs_host *host, struct qs_tenant *tenant,
		     struct netlink_ext_ack *extack);

int qs_tenant_init(void);
void qs_tenant_uninit(void);

#endif
