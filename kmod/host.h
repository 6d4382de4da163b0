/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * One network namespace's state: its uplink, tenants and VMs.
 *
 * RTNL guards every change. The hooks read under RCU. Whatever the scheduler
 * or the qdisc reads is also changed only under its shard's lock.
 */
#ifndef _QS_HOST_H
#define _QS_HOST_H

#include <linux/hashtable.h>
#include <linux/netfilter.h>
#include <net/sch_generic.h>

#include "addresses.h"
#include "shard.h"
#include "uapi/qshare.h"

struct qs_hooks;
struct qs_tenant;
struct qs_vm;

/* Counted outside any lock, on each CPU. */
struct qs_meter {
	u64 offered_bytes, offered_packets;
	u64 rx_bytes, rx_packets;
	u64 malformed_drops;
	u64 remarked_packets;
	u64 handover_drops;
};

/* The queue and counters of a VM, or of the host's own traffic. */
struct qs_sender {
	struct qs_meter __percpu *meter;
	struct qs_shard *shard;	/* changes under its lock, and is NULL between two */
	u64 tx_bytes, tx_packets;
	u64 overflow_drops, untagged_drops, flushed_drops;
	struct qs_sched_vm queue;
};

struct qs_host_config {
	struct net_device *uplink;
	u64 speed_bps;
	u64 system_bps;
	u64 dscp_pool;
};

struct qs_host_policy {
	struct rcu_head rcu;
	struct qs_policy policy;
};

struct qs_host {
	struct net *net;
	u64 dscp_pool;
	struct qs_hooks *uplink;	/* NULL while there is none */
	struct Qdisc *qdisc;		/* likewise */
	/* The first always exists, and has the host's own traffic. */
	struct qs_shard *shards[QS_MAX_SHARDS];
	u32 shard_count;
	struct qs_sched_tenant system_class;
	struct qs_sender system;
	struct qs_shaper shaper;
	struct qs_host_policy __rcu *policy;

	/* An object keeps its slot for life, so a dump can resume by slot. */
	struct qs_vm __rcu *vms[QS_MAX_VMS];
	struct qs_tenant *tenants[QS_MAX_TENANTS];
	u32 next_vm_slot, next_tenant_slot;
	u32 lane_count;
	DECLARE_HASHTABLE(vms_by_ifindex, 10);	/* packets read it too */
	DECLARE_HASHTABLE(tenants_by_name, 10);
	struct qs_addresses addresses;
	struct qs_sparse sparse;
};

struct qs_host *qs_host_find(const struct net *net);
int qs_host_set(struct net *net, const struct qs_host_config *config,
		struct netlink_ext_ack *extack);
int qs_host_delete(struct qs_host *host, struct netlink_ext_ack *extack);

/* Deals the tenants out to so many shards. If that is a change, their queues are dropped. */
void qs_host_spread(struct qs_host *host, u32 count);

int qs_host_init(void);
void qs_host_uninit(void);

#endif
