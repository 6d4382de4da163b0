/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_LANE_H
#define _QS_LANE_H

#include "core/frame.h"
#include "core/probe.h"
#include "vm.h"

/* One pair's queue and limiter. Only qdiscs read it: no hook sees one. */
struct qs_lane {
	struct hlist_node by_pair;
	struct qs_parts parts;
	u32 pair;
	u8 dscp;	/* 0 for the tenant's */
	u8 excess_dscp;	/* for what is above its guarantee; 0 while nothing can be */
	bool listed;	/* while a set is applied */
	struct qs_probe probe;
	u64 guarantee_byte_time;
	struct list_head in_batch;	/* while it is being added or removed */
	struct qs_shared_lane shared ____cacheline_aligned;
	u64 tx_bytes;
	u64 within_ns;	/* when its next packet will be within its guarantee */
};

struct qs_lane_part {
	struct qs_sched_lane queue;
	struct qs_lane *lane;
};

#define qs_lane_part(lane, shard) qs_part(&(lane)->parts, shard, struct qs_lane_part)

struct qs_lane_set {
	const struct qs_lane_terms *terms;
	u32 count;
	u32 lease_ms;
	u32 probing;
	u8 excess_dscp;
};

static inline struct qs_lane *qs_lane_find(struct qs_vm *vm, u32 pair)
{
	struct qs_lane *lane;

	hash_for_each_possible_rcu(vm->lanes, lane, by_pair, pair,
				   lockdep_rtnl_is_held() || rcu_read_lock_bh_held()) {
		if (lane->pair == pair)
			return lane;
	}
	return NULL;
}

/* The DSCP for a packet that leaves the lane now, or 0 for its tenant's. */
static inline u8 qs_lane_mark(struct qs_lane *lane, u32 len, u64 now_ns)
{
	u8 excess_dscp = READ_ONCE(lane->excess_dscp);

	if (!excess_dscp)
		return READ_ONCE(lane->dscp);
	if (qs_read(&lane->within_ns) > now_ns)
		return excess_dscp;
	qs_shared_charge(&lane->within_ns, len * READ_ONCE(lane->guarantee_byte_time) >> QS_TIME_SHIFT,
			 now_ns, QS_WITHIN_BURST_NS);
	return READ_ONCE(lane->dscp);
}

/* The VM gets exactly these lanes, or nothing changes. */
int qs_lanes_set(struct qs_host *host, struct qs_vm *vm,
		 const struct qs_lane_set *set, struct netlink_ext_ack *extack);

void qs_lanes_clear(struct qs_host *host, struct qs_vm *vm);

/* Under RCU. */
void qs_lanes_renew(struct qs_host *host, u32 lease_ms);

/* The VM must have its own parts already. */
int qs_lanes_add_parts(struct qs_vm *vm, const struct qs_uplink *uplink);
void qs_lanes_free_parts(struct qs_vm *vm, const struct qs_uplink *uplink);

int qs_lane_init(void);
void qs_lane_uninit(void);

#endif
