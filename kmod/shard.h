/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * A scheduler, and the qdisc that runs it. An uplink has one for each transmit queue, up
 * to QS_MAX_SHARDS, and further queues share those. A packet stays with the shard of the
 * queue that the kernel chose for it, and so takes no other lock.
 */
#ifndef _QS_SHARD_H
#define _QS_SHARD_H

#include <linux/hashtable.h>
#include <net/pkt_sched.h>

#include "core/sched.h"

#define QS_LANE_HASH_BITS 11
/* The pacers give credit for a late start, so packets can share a wake-up. */
#define QS_TIMER_SLACK_NS (100 * NSEC_PER_USEC)

struct qs_host;
struct qs_uplink;

struct qs_shard {
	struct qs_host *host;
	struct Qdisc *qdisc;
	struct qdisc_watchdog watchdog;
	u32 uplink_index, index;
	struct qs_fifo passing;	/* packets that have been charged, and leave next */
	u32 passing_count;
	u32 lane_slack_ns;	/* held lanes have less credit */
	struct list_head in_host, in_lanes;
	struct list_head lane_parts;
	DECLARE_HASHTABLE(lane_table, QS_LANE_HASH_BITS);
	struct qs_sched sched;
};

/* The private part of every qshare qdisc. */
struct qs_qdisc {
	struct qs_uplink *uplink;
	struct qs_shard *shard;		/* the one that it runs, if any */
	/* Of a multi-queue root, until they are attached. */
	struct Qdisc *children[QS_MAX_SHARDS];
};

/* RTNL keeps shards from coming or going. */
#define qs_shard_lock(shard) spin_lock_bh(qdisc_lock((shard)->qdisc))
#define qs_shard_unlock(shard) spin_unlock_bh(qdisc_lock((shard)->qdisc))

/* Under its lock. Has the qdisc run at that moment, or a little later. */
static inline void qs_shard_wake_at(struct qs_shard *shard, u64 wake_ns)
{
	u64 slack_ns = QS_TIMER_SLACK_NS;

	if (shard->lane_slack_ns && !list_empty(&shard->lane_parts))
		slack_ns = min_t(u64, slack_ns, shard->lane_slack_ns);
	qdisc_watchdog_schedule_range_ns(&shard->watchdog, wake_ns, slack_ns);
}

extern const struct qs_sched_ops qs_shard_ops;

int qs_shard_enqueue(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free);
struct sk_buff *qs_shard_dequeue(struct Qdisc *sch);

/* These drop queued packets, of one VM or of all. They need RTNL, and the qdisc held still. */
void qs_shard_flush(struct qs_shard *shard, struct qs_sched_vm *vm);
void qs_shard_empty(struct qs_shard *shard);

#endif
