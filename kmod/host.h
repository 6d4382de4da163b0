/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * One network namespace's state: its uplink, tenants and VMs.
 *
 * RTNL guards every change. The hooks read under RCU. Whatever the scheduler
 * or the qdisc reads is also changed only under qs_host_lock().
 */
#ifndef _QS_HOST_H
#define _QS_HOST_H

#include <linux/hashtable.h>
#include <linux/netfilter.h>
#include <net/sch_generic.h>

#include "core/sched.h"
#include "uapi/qshare.h"

struct qs_hooks;
struct qs_tenant;
struct qs_vm;

/* Counted by the hooks, on each CPU. */
struct qs_meter {
	u64 offered_bytes, offered_packets;
	u64 rx_bytes, rx_packets;
	u64 malformed_drops;
	u64 remarked_packets;
};

/* The queue and counters of a VM, or of the host's own traffic. */
struct qs_sender {
	struct qs_meter __percpu *meter;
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

struct qs_host {
	struct net *net;
	u64 dscp_pool;
	struct qs_hooks *uplink;	/* NULL while there is none */
	struct Qdisc *qdisc;		/* likewise */
	spinlock_t idle_lock;		/* stands in for the qdisc's */
	struct qs_sched_tenant system_class;
	struct qs_sender system;
	struct qs_sched sched;

	/* An object keeps its slot for life, so a dump can resume by slot. */
	struct qs_vm __rcu *vms[QS_MAX_VMS];
	struct qs_tenant *tenants[QS_MAX_TENANTS];
	u32 next_vm_slot, next_tenant_slot;
	u32 lane_count;
	DECLARE_HASHTABLE(vms_by_ifindex, 10);
	DECLARE_HASHTABLE(tenants_by_name, 10);
};

struct qs_host *qs_host_find(const struct net *net);
int qs_host_set(struct net *net, const struct qs_host_config *config,
		struct netlink_ext_ack *extack);
int qs_host_delete(struct qs_host *host, struct netlink_ext_ack *extack);

/* RTNL keeps the qdisc from coming or going between lock and unlock. */
static inline spinlock_t *qs_host_spinlock(struct qs_host *host)
{
	return host->qdisc ? qdisc_lock(host->qdisc) : &host->idle_lock;
}

#define qs_host_lock(host) spin_lock_bh(qs_host_spinlock(host))
#define qs_host_unlock(host) spin_unlock_bh(qs_host_spinlock(host))

int qs_host_init(void);
void qs_host_uninit(void);

#endif
