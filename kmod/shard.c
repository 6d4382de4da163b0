// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Packets into and out of core/sched.c. All of it runs under a qdisc's lock. */

#include <linux/vmalloc.h>

#include "announce.h"
#include "classify.h"
#include "compat/compat.h"
#include "lane.h"
#include "skb.h"
#include "tenant.h"
#include "vm.h"

/* The pacers give credit for a late start, so packets can share a wake-up. */
#define TIMER_SLACK_NS (100 * NSEC_PER_USEC)

/* An inbox fills only while someone else holds the shard's lock. */
#define MAX_INBOX_LEN 1024

struct qs_shard *qs_shard_create(struct qs_host *host, u16 queue)
{
	struct qs_shard *shard = vzalloc(sizeof(*shard));

	if (!shard)
		return NULL;
	shard->host = host;
	shard->queue = queue;
	spin_lock_init(&shard->idle_lock);
	qs_sched_init(&shard->sched);
	if (queue)
		qs_sched_set_speed(&shard->sched, host->shards[0]->sched.speed.bps);
	return shard;
}

static struct qs_packet *packet_of(struct sk_buff *skb)
{
	qdisc_cb_private_validate(skb, sizeof(struct qs_packet));
	return (struct qs_packet *)qdisc_skb_cb(skb)->data;
}

static struct sk_buff *skb_of(struct qs_link *link)
{
	return (void *)container_of(link, struct qs_packet, link) -
	       offsetof(struct qdisc_skb_cb, data) - offsetof(struct sk_buff, cb);
}

static void count_in(struct Qdisc *sch, struct sk_buff *skb, u32 len)
{
	qdisc_skb_cb(skb)->pkt_len = len;
	sch->q.qlen++;
	qdisc_qstats_backlog_inc(sch, skb);
}

static struct sk_buff *count_out(struct Qdisc *sch, struct sk_buff *skb)
{
	sch->q.qlen--;
	qdisc_qstats_backlog_dec(sch, skb);
	return skb;
}

static inline struct qs_sender *marked_sender(struct qs_host *host, const struct sk_buff *skb)
{
	struct qs_vm *vm;

	if (!qs_skb_has_vm_priority(skb))
		return &host->system;
	vm = rcu_dereference_bh(host->vms[skb->priority & QS_SLOT_MASK]);
	return vm ? &vm->sender : NULL;
}

static struct qs_sender *sender_of(const struct qs_sched_lane *lane)
{
	return container_of(lane->vm, struct qs_sender, queue);
}

/*
 * A packet queued before a rebinding carries a DSCP that is about to be another
 * tenant's. Fixing it here lets the host confirm without draining its queues.
 */
static inline int refresh_tag(const struct qs_sender *sender, const struct qs_lane *pair,
			      struct sk_buff *skb)
{
	const struct qs_tenant *tenant =
		container_of(sender->queue.tenant, struct qs_tenant, class);
	u8 dscp = pair && pair->dscp && tenant->class.limited ? pair->dscp : tenant->dscp;
	u32 priority = skb->priority;
	struct qs_frame frame;

	skb->priority = 0; /* it means nothing to a lower device */
	if (likely(!(priority & QS_PRIORITY_TAGGED) ||
		   FIELD_GET(QS_PRIORITY_DSCP_MASK, priority) == dscp))
		return 0;
	frame = qs_skb_parse(skb);
	return qs_skb_set_dscp(skb, &frame, dscp);
}

/* Tags and counts a packet that the scheduler has let go. If it fails, drop the packet. */
static __always_inline int tag_and_count(struct qs_shard *shard, struct qs_sched_lane *lane,
					 struct sk_buff *skb, struct qs_wire_size size)
{
	struct qs_lane *pair = qs_sched_is_pair(lane) ?
		container_of(lane, struct qs_lane, queue) : NULL;
	struct qs_sender *sender = sender_of(lane);

	if (sender != &shard->host->system && refresh_tag(sender, pair, skb)) {
		this_cpu_inc(sender->meter->malformed_drops);
		return -EINVAL;
	}
	if (pair)
		pair->tx_bytes += size.bytes;
	sender->tx_bytes += size.bytes;
	sender->tx_packets += size.frames;
	_bstats_update(&shard->qdisc->bstats, size.bytes, size.frames);
	return 0;
}

/* A limited VM's hook has set the hash already, and so has the host for its own flows. */
static u32 hash_of(const struct sk_buff *skb)
{
	bool marked;

	return skb->l4_hash ? skb->hash : qs_skb_flow(skb, 0, &marked);
}

static int queue_packet(struct qs_shard *shard, struct qs_sched_lane *lane, struct sk_buff *skb,
			u32 len, u32 hash, struct sk_buff **to_free)
{
	struct qs_packet *packet = packet_of(skb);
	struct Qdisc *sch = shard->qdisc;
	struct qs_fifo dropped = {};

	packet->len = len;
	packet->memory = max(skb->truesize, len);
	count_in(sch, skb, len);
	/* The low bits must differ between a pair's flows, and between pairs. */
	qs_sched_enqueue(&shard->sched, lane, packet, hash ^ hash >> QS_PAIR_BITS, &dropped);
	if (likely(!dropped.head))
		return NET_XMIT_SUCCESS;
	while (dropped.head) {
		sender_of(lane)->overflow_drops++;
		qdisc_drop(count_out(sch, skb_of(qs_fifo_pop(&dropped))), sch, to_free);
	}
	return NET_XMIT_CN;
}

/* A tc action after the hook can have made the packet longer. */
static inline struct qs_wire_size size_of(const struct sk_buff *skb)
{
	struct qs_wire_size size = qs_skb_wire_size(skb);

	return (struct qs_wire_size){ min(size.bytes, QS_MAX_PACKET_LEN), size.frames };
}

/* The segments of a fraglist have headers of their own, which no hook has tagged. */
static int tag_segment(struct sk_buff *segment, u8 dscp)
{
	struct qs_frame frame = qs_skb_parse(segment);

	return qs_skb_set_dscp(segment, &frame, dscp);
}

static noinline int queue_segments(struct qs_shard *shard, struct qs_sched_lane *lane,
				   struct sk_buff *skb, struct sk_buff **to_free)
{
	struct sk_buff *segments, *segment, *next;
	bool is_fraglist = skb_has_frag_list(skb);
	u8 dscp = qs_skb_parse(skb).dscp;
	int result = NET_XMIT_SUCCESS;
	u32 hash = hash_of(skb);

	segments = skb_gso_segment(skb, netif_skb_features(skb) & ~NETIF_F_GSO_MASK);
	if (IS_ERR(segments)) {
		this_cpu_inc(sender_of(lane)->meter->malformed_drops);
		return qdisc_drop(skb, shard->qdisc, to_free);
	}
	if (!segments)
		return queue_packet(shard, lane, skb, size_of(skb).bytes, hash, to_free);

	skb_list_walk_safe(segments, segment, next) {
		skb_mark_not_on_list(segment);
		if (is_fraglist && tag_segment(segment, dscp)) {
			this_cpu_inc(sender_of(lane)->meter->malformed_drops);
			qdisc_drop(segment, shard->qdisc, to_free);
			continue;
		}
		result |= queue_packet(shard, lane, segment, size_of(segment).bytes, hash, to_free);
	}
	consume_skb(skb);
	return result;
}

/* Counts a limited VM's packet, and gives the lane for it. Sets @wake if the agent should look. */
static struct qs_sched_lane *choose_lane(struct qs_vm *vm, u32 hash,
					 struct qs_wire_size size, u64 now_ns, bool *wake)
{
	struct qs_tenant *tenant =
		container_of(vm->sender.queue.tenant, struct qs_tenant, class);
	u32 pair = hash & QS_PAIR_MASK;
	struct qs_lane *lane;

	if (pair)
		qs_pairs_count(vm->pairs->sending, pair, size, false, now_ns);
	lane = now_ns < vm->lease_ns ? qs_lane_find(vm, pair) ?: qs_lane_find(vm, 0) : NULL;
	if (lane)
		return &lane->queue;

	if (tenant->quiet.bps && now_ns - vm->woke_ns > QS_WAKE_GAP_NS &&
	    !qs_pacer_admit(&vm->quiet, &tenant->quiet, size.bytes, now_ns,
			    QS_QUIET_BURST_BYTES)) {
		vm->woke_ns = now_ns;
		*wake = true;
	}
	return &vm->sender.queue.lane;
}

static int admit_packet(struct qs_shard *shard, struct qs_sender *sender, struct sk_buff *skb,
			struct sk_buff **to_free)
{
	struct qs_sched_lane *lane = &sender->queue.lane;
	struct qs_wire_size size = size_of(skb);
	struct qs_host *host = shard->host;
	bool may_pass = !shard->passing && sender->queue.tenant->state == QS_IDLE;
	bool untagged = sender != &host->system && skb->priority & QS_PRIORITY_UNTAGGED;
	bool limited = sender->queue.tenant->limited, wake = false;
	u64 now_ns = may_pass || untagged || limited ? ktime_get_ns() : 0;

	if (untagged && !qs_sched_admit_untagged(sender->queue.tenant, size.bytes, now_ns)) {
		sender->untagged_drops++;
		return qdisc_drop(skb, shard->qdisc, to_free);
	}
	if (limited)
		lane = choose_lane(container_of(sender, struct qs_vm, sender), hash_of(skb),
				   size, now_ns, &wake);
	if (unlikely(wake))
		qs_announce_busy(host->net);

	/* The segments of a fraglist have their own headers, as yet untagged. */
	if (skb_is_gso(skb) && (size.bytes > qs_sched_max_len(&shard->sched, lane) ||
				skb_shinfo(skb)->gso_type & SKB_GSO_FRAGLIST))
		return queue_segments(shard, lane, skb, to_free);
	if (!may_pass || !qs_sched_pass(&shard->sched, lane, size.bytes, now_ns))
		return queue_packet(shard, lane, skb, size.bytes, hash_of(skb), to_free);
	if (tag_and_count(shard, lane, skb, size))
		return qdisc_drop(skb, shard->qdisc, to_free);
	count_in(shard->qdisc, skb, size.bytes);
	shard->passing = skb;
	return NET_XMIT_SUCCESS;
}

/* Its VM has gone or is changing shards, or the inbox is full. */
static int drop_in_handover(struct qs_host *host, struct qs_sender *sender, struct sk_buff *skb,
			    struct sk_buff **to_free)
{
	this_cpu_inc((sender ?: &host->system)->meter->handover_drops);
	__qdisc_drop(skb, to_free);
	return NET_XMIT_DROP;
}

/* For a packet that was classified before the shard's lock was held. */
static int admit_handed_over(struct qs_shard *shard, struct sk_buff *skb, struct sk_buff **to_free)
{
	struct qs_sender *sender = marked_sender(shard->host, skb);

	if (!sender || READ_ONCE(sender->shard) != shard)
		return drop_in_handover(shard->host, sender, skb, to_free);
	return admit_packet(shard, sender, skb, to_free);
}

static noinline void drain_inbox(struct qs_shard *shard, struct sk_buff **to_free)
{
	struct llist_node *oldest = llist_reverse_order(llist_del_all(&shard->inbox));
	struct sk_buff *skb, *next;

	llist_for_each_entry_safe(skb, next, oldest, ll_node) {
		atomic_dec(&shard->inbox_len);
		skb_mark_not_on_list(skb);
		admit_handed_over(shard, skb, to_free);
	}
}

/*
 * The packet came by another transmit queue, whose lock is held. Waiting for a second
 * lock could deadlock, so if that is taken, the packet is left for whoever has it.
 */
static noinline int hand_over(struct qs_host *host, struct qs_sender *sender,
			      struct qs_shard *shard, struct sk_buff *skb,
			      struct sk_buff **to_free)
{
	int result = NET_XMIT_SUCCESS;

	if (!shard)
		return drop_in_handover(host, sender, skb, to_free);
	skb_set_queue_mapping(skb, shard->queue);
	if (spin_trylock(qdisc_lock(shard->qdisc))) {
		if (!llist_empty(&shard->inbox))
			drain_inbox(shard, to_free);
		result = admit_handed_over(shard, skb, to_free);
		spin_unlock(qdisc_lock(shard->qdisc));
	} else if (atomic_add_unless(&shard->inbox_len, 1, MAX_INBOX_LEN)) {
		llist_add(&skb->ll_node, &shard->inbox);
	} else {
		return drop_in_handover(host, sender, skb, to_free);
	}
	__netif_schedule(shard->qdisc);
	return result;
}

/* After a tc redirect the kernel skips NetFilter's egress hook, so its work is done here. */
static noinline bool classify_late(struct qs_host *host, struct sk_buff *skb)
{
	bool kept;

	rcu_read_lock();
	kept = !qs_classify_was_skipped(host, skb) || qs_classify_leaving(host, skb);
	rcu_read_unlock();
	return kept;
}

int qs_shard_enqueue(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free)
{
	struct qs_qdisc *q = qdisc_priv(sch);
	struct qs_sender *sender;
	struct qs_shard *shard;

	if (!qs_skb_has_vm_priority(skb) && !classify_late(q->host, skb)) {
		__qdisc_drop(skb, to_free);
		return NET_XMIT_DROP;
	}
	sender = marked_sender(q->host, skb);
	shard = sender ? READ_ONCE(sender->shard) : NULL;
	if (unlikely(!shard || shard != q->shard))
		return hand_over(q->host, sender, shard, skb, to_free);
	if (unlikely(!llist_empty(&shard->inbox)))
		drain_inbox(shard, to_free);
	return admit_packet(shard, sender, skb, to_free);
}

static noinline struct sk_buff *schedule_next(struct qs_shard *shard)
{
	struct Qdisc *sch = shard->qdisc;
	u64 now_ns = ktime_get_ns(), wake_ns;
	struct qs_sched_lane *lane;
	struct qs_packet *packet;

	while ((packet = qs_sched_dequeue(&shard->sched, now_ns, &lane))) {
		struct sk_buff *skb = count_out(sch, skb_of(&packet->link));
		u32 frames = skb_is_gso(skb) ? qs_skb_wire_size(skb).frames : 1;

		if (!tag_and_count(shard, lane, skb, (struct qs_wire_size){ packet->len, frames }))
			return skb;
		qdisc_qstats_drop(sch);
		kfree_skb_reason(skb, SKB_DROP_REASON_QDISC_DROP);
	}

	wake_ns = qs_sched_wake_ns(&shard->sched, now_ns);
	if (wake_ns) {
		qdisc_qstats_overlimit(sch);
		qdisc_watchdog_schedule_range_ns(&shard->watchdog, wake_ns, TIMER_SLACK_NS);
	}
	return NULL;
}

static noinline void collect_inbox(struct qs_shard *shard)
{
	struct sk_buff *to_free = NULL;

	drain_inbox(shard, &to_free);
	kfree_skb_list_reason(to_free, SKB_DROP_REASON_QDISC_DROP);
}

struct sk_buff *qs_shard_dequeue(struct Qdisc *sch)
{
	struct qs_shard *shard = ((struct qs_qdisc *)qdisc_priv(sch))->shard;
	struct sk_buff *skb;

	if (!shard)
		return NULL;
	if (unlikely(!llist_empty(&shard->inbox)))
		collect_inbox(shard);
	skb = shard->passing;
	if (!skb)
		return shard->sched.memory ? schedule_next(shard) : NULL;
	shard->passing = NULL;
	return count_out(sch, skb);
}

static void discard_packet(struct Qdisc *sch, struct sk_buff *skb)
{
	qdisc_qstats_drop(sch);
	rtnl_kfree_skbs(skb, skb);
}

void qs_shard_flush(struct qs_shard *shard, struct qs_sched_lane *lane)
{
	struct qs_fifo dropped = {};

	ASSERT_RTNL();
	qs_shard_assert_locked(shard);
	qs_sched_flush(&shard->sched, lane, &dropped);
	while (dropped.head) {
		sender_of(lane)->flushed_drops++;
		discard_packet(shard->qdisc, count_out(shard->qdisc, skb_of(qs_fifo_pop(&dropped))));
	}
}

void qs_shard_empty(struct qs_shard *shard)
{
	struct llist_node *waiting = llist_del_all(&shard->inbox);
	struct qs_host *host = shard->host;
	struct sk_buff *skb, *next;
	struct qs_lane *lane;
	struct qs_vm *vm;
	u32 bucket, i;

	ASSERT_RTNL();
	qs_shard_assert_locked(shard);
	llist_for_each_entry_safe(skb, next, waiting, ll_node) {
		atomic_dec(&shard->inbox_len);
		discard_packet(shard->qdisc, skb);
	}
	if (shard->passing)
		discard_packet(shard->qdisc, count_out(shard->qdisc, shard->passing));
	shard->passing = NULL;
	if (host->system.shard == shard)
		qs_shard_flush(shard, &host->system.queue.lane);
	hash_for_each(host->vms_by_ifindex, bucket, vm, by_ifindex) {
		if (vm->sender.shard != shard)
			continue;
		qs_shard_flush(shard, &vm->sender.queue.lane);
		hash_for_each(vm->lanes, i, lane, by_pair)
			qs_shard_flush(shard, &lane->queue);
	}
}
