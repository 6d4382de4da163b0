/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_LANE_H
#define _QS_LANE_H

#include "core/frame.h"
#include "core/probe.h"
#include "host.h"

/* One pair's queue and limiter. Only the qdisc's lock guards it: no hook sees one. */
struct qs_lane {
	struct qs_sched_lane queue;
	struct hlist_node by_pair;
	struct qs_probe probe;
	u64 tx_bytes;
	u32 pair;
	u8 dscp;	/* 0 for the tenant's */
	bool listed;	/* while a set is applied */
};

struct qs_lane_set {
	const struct qs_lane_terms *terms;
	u32 count;
	u32 lease_ms;
	u32 probing;
};

/* Counts a limited VM's packet, and gives the lane for it. Sets @wake if the agent should look. */
struct qs_sched_lane *qs_lane_choose(struct qs_vm *vm, u32 hash,
				     struct qs_wire_size size, u64 now_ns, bool *wake);

/* The VM gets exactly these lanes, or nothing changes. */
int qs_lanes_set(struct qs_host *host, struct qs_vm *vm,
		 const struct qs_lane_set *set, struct netlink_ext_ack *extack);

/* With the VM's shard locked. */
void qs_lanes_clear(struct qs_host *host, struct qs_vm *vm);

#endif
