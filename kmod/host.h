/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * One network namespace's state: its uplinks, tenants and VMs.
 *
 * RTNL guards every change but those of lanes, which lanes.h describes. The hooks read under RCU. A qdisc reads under its own lock,
 * so what has been taken out of its reach is free once every shard's lock has been held.
 */
#ifndef _QS_HOST_H
#define _QS_HOST_H

#include <linux/hashtable.h>
#include <linux/netfilter.h>
#include <net/sch_generic.h>

#include "addresses.h"
#include "rate_map.h"
#include "rates.h"
#include "sender.h"
#include "uapi/qshare.h"
#include "uplink.h"

struct qs_tenant;
struct qs_vm;

struct qs_host_config {
	u32 ifindex;
	struct qs_uplink_set uplinks;
	u64 speed_bps;
	u64 system_bps;
	u64 dscp_pool;
	bool observes;
};

struct qs_host_policy {
	struct rcu_head rcu;
	struct qs_policy policy;
};

struct qs_host {
	struct net *net;
	u64 dscp_pool;
	bool observes;
	u32 ifindex;	/* the caller's name for its uplinks together, or 0 */
	u64 speed_bps;
	struct qs_uplink uplinks[QS_MAX_UPLINKS];
	struct list_head shards;	/* of all the uplinks */
	struct qs_class system_class;
	struct qs_sender system;
	struct qs_host_policy __rcu *policy;

	/* An object keeps its slot for life, so a dump can resume by slot. */
	struct qs_vm __rcu *vms[QS_MAX_VMS];
	struct qs_tenant *tenants[QS_MAX_TENANTS];
	u32 next_vm_slot, next_tenant_slot;
	u64 announced_ns;	/* when it last told the agent of a busy VM */
	u64 sighting_count;
	DECLARE_HASHTABLE(vms_by_ifindex, 10);	/* packets read it too */
	DECLARE_HASHTABLE(tenants_by_name, 10);
	struct qs_addresses addresses;
	struct qs_sparse sparse;
	struct qs_rate_maps rate_maps;
	struct qs_rates rates ____cacheline_aligned;
};

#define qs_for_each_shard(shard, host) list_for_each_entry(shard, &(host)->shards, in_host)

/* Under RCU. NULL if it has none. */
static inline const struct qs_policy *qs_host_policy(struct qs_host *host)
{
	struct qs_host_policy *kept = rcu_dereference(host->policy);

	return kept ? &kept->policy : NULL;
}

/* Under RTNL or RCU. */
struct qs_host *qs_host_find(const struct net *net);
int qs_host_set(struct net *net, const struct qs_host_config *config,
		struct netlink_ext_ack *extack);
int qs_host_delete(struct qs_host *host, struct netlink_ext_ack *extack);

int qs_host_init(void);
void qs_host_uninit(void);

#endif
