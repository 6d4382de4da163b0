/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * A scheduler, and the qdisc that runs it. A multi-queue uplink has one for each
 * of its first transmit queues. A tenant belongs to one, so its queues, limiters
 * and counters need only that qdisc's lock.
 */
#ifndef _QS_SHARD_H
#define _QS_SHARD_H

#include <linux/llist.h>
#include <net/pkt_sched.h>

#include "core/sched.h"

struct qs_host;

struct qs_shard {
	struct qs_host *host;
	struct Qdisc *qdisc;		/* NULL while there is none */
	struct qdisc_watchdog watchdog;
	spinlock_t idle_lock;		/* stands in for the qdisc's */
	u16 queue;
	struct sk_buff *passing;	/* has been scheduled, and leaves next */

	/* From other queues' CPUs, which never wait for the lock. */
	struct llist_head inbox ____cacheline_aligned;
	atomic_t inbox_len;

	struct qs_sched sched ____cacheline_aligned;
};

/* The private part of every qshare qdisc. */
struct qs_qdisc {
	struct qs_host *host;
	struct qs_shard *shard;		/* the one that it runs, if any */
	struct Qdisc **children;	/* of a multi-queue root, until they are attached */
};

/* RTNL keeps the qdisc from coming or going between lock and unlock. */
static inline spinlock_t *qs_shard_spinlock(struct qs_shard *shard)
{
	return shard->qdisc ? qdisc_lock(shard->qdisc) : &shard->idle_lock;
}

#define qs_shard_lock(shard) spin_lock_bh(qs_shard_spinlock(shard))
#define qs_shard_unlock(shard) spin_unlock_bh(qs_shard_spinlock(shard))
#define qs_shard_assert_locked(shard) lockdep_assert_held(qs_shard_spinlock(shard))

struct qs_shard *qs_shard_create(struct qs_host *host, u16 queue);

int qs_shard_enqueue(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free);
struct sk_buff *qs_shard_dequeue(struct Qdisc *sch);

/* These drop queued packets, of one lane or of all. They need RTNL, and the lock. */
void qs_shard_flush(struct qs_shard *shard, struct qs_sched_lane *lane);
void qs_shard_empty(struct qs_shard *shard);

#endif
