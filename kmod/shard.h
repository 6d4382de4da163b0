/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * A scheduler, and the qdisc that runs it. An uplink has one for each transmit queue, up
 * to QS_MAX_SHARDS, and further queues share those. A packet stays with the shard of the
 * queue that the kernel chose for it, and so takes no other lock.
 */
#ifndef _QS_SHARD_H
#define _QS_SHARD_H

#include <net/pkt_sched.h>

#include "core/sched.h"

struct qs_host;
struct qs_uplink;

struct qs_shard {
	struct qs_host *host;
	struct Qdisc *qdisc;
	struct qdisc_watchdog watchdog;
	u32 uplink_index, index;
	struct qs_fifo passing;	/* packets that have been charged, and leave next */
	u32 passing_count;
	struct list_head in_host;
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

extern const struct qs_sched_ops qs_shard_ops;

int qs_shard_enqueue(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free);
struct sk_buff *qs_shard_dequeue(struct Qdisc *sch);

/* These drop queued packets, of one lane or of all. They need RTNL, and the qdisc held still. */
void qs_shard_flush(struct qs_shard *shard, struct qs_sched_lane *lane);
void qs_shard_empty(struct qs_shard *shard);

#endif
