/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * A host's lanes: what each VM sends to each place that the rate controller watches.
 *
 * A lane has a part in each shard that its packets have left by. A part is made there, as a
 * packet leaves, and that shard's lock guards it. A lane lives for as long as it has parts.
 * Only a holder of the controller's lock frees a part, so a run can keep pointers to lanes.
 *
 * Locks nest in this order: the controller's, a shard's, the lanes', the alarm's.
 */
#ifndef _QS_LANES_H
#define _QS_LANES_H

#include <linux/hashtable.h>

#include "core/rates/controller.h"
#include "shard.h"

struct qs_sender;

struct qs_lane {
	/* The lanes' lock guards these. */
	struct hlist_node by_key;
	struct qs_sender *sender;
	u32 part_count;
	/* The controller's lock guards these. */
	u64 round;	/* the last in which it was gathered */
	struct qs_rate_lane rate;
	struct qs_pace pace;
	struct qs_shared_lane shared ____cacheline_aligned;
};

struct qs_lane_part {
	struct hlist_node by_key;
	struct list_head in_shard;
	struct qs_lane *lane;
	u32 place;
	u64 sent_bytes;	/* on the wire, since it was last gathered */
	struct qs_sched_lane queue;
	struct qs_pace pace;
};

struct qs_lanes {
	spinlock_t lock;	/* guards the table and the count */
	DECLARE_HASHTABLE(table, QS_LANE_HASH_BITS);
	u32 count;
	/* The controller's lock guards the rest. */
	struct list_head shards;
	u64 round;
	u32 gathered_count;
	struct qs_rate_lane *gathered[QS_MAX_RATE_LANES];
};

/* These two are for a VM's packet, under the shard's lock. Express packets take no lane. */

/* The held lane that must take the packet in place of its VM's @own, or NULL. */
struct qs_sched_lane *qs_lanes_held_for(struct qs_shard *shard, struct qs_sched_lane *own,
					struct sk_buff *skb);
/* Counts a packet that leaves @from, for the controller. */
void qs_lanes_count(struct qs_shard *shard, struct qs_sched_lane *from, struct sk_buff *skb,
		    struct qs_wire_size size, u64 now_ns);

/* The rest are called under the controller's lock. */

/* Fills `gathered` with lanes that are up to date. */
void qs_lanes_gather(struct qs_lanes *lanes, u64 now_ns);
/* Gives the gathered lanes' queues their rates, and frees those that are spent and empty. */
void qs_lanes_apply(struct qs_lanes *lanes, u64 burst_ns, u64 now_ns);
/*
 * Frees the shard's parts of one sender's lanes, or of all for NULL. They must be empty, and out of
 * packets' reach. The caller holds RTNL too, which keeps a reset of the qdisc away.
 */
void qs_lanes_forget(struct qs_lanes *lanes, struct qs_shard *shard, const struct qs_sender *sender);

int qs_lanes_init(void);
void qs_lanes_uninit(void);

#endif
