// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Packets out of core/sched.c. All of it runs under a qdisc's lock. */

#include "compat/compat.h"
#include "queued.h"

static struct qs_shard *shard_with(struct qs_sched *sched)
{
	return container_of(sched, struct qs_shard, sched);
}

static void drop_packet(struct Qdisc *sch, struct sk_buff *skb)
{
	qdisc_qstats_drop(sch);
	kfree_skb_reason(skb, SKB_DROP_REASON_QDISC_DROP);
}

static struct qs_link *split_packet(struct qs_sched *sched, struct qs_sched_lane *lane,
				    struct qs_packet *packet)
{
	struct Qdisc *sch = shard_with(sched)->qdisc;
	struct sk_buff *skb = qs_count_out(sch, qs_skb_of(&packet->link));
	bool has_own_headers = skb_has_frag_list(skb);
	struct sk_buff *segments, *segment, *next;
	u32 queued_at = packet->queued_at;
	u8 dscp = qs_skb_parse(skb).dscp;
	struct qs_fifo list = {};
	struct qs_wire_size size;

	segments = skb_gso_segment(skb, netif_skb_features(skb) & ~NETIF_F_GSO_MASK);
	if (IS_ERR(segments)) {
		this_cpu_inc(qs_meter_of(lane)->malformed_drops);
		drop_packet(sch, skb);
		return NULL;
	}
	if (segments)
		consume_skb(skb);
	else
		segments = skb;
	skb_list_walk_safe(segments, segment, next) {
		skb_mark_not_on_list(segment);
		if (has_own_headers && qs_skb_retag(segment, dscp)) {
			this_cpu_inc(qs_meter_of(lane)->malformed_drops);
			drop_packet(sch, segment);
			continue;
		}
		/* Not by its truesize: the last has the whole packet's, for the sender's socket. */
		size = qs_queued_size(segment);
		packet = qs_packet_begin(sch, segment, size, QS_SPLIT_NEVER,
					 size.bytes + QS_SEGMENT_MEMORY, queued_at);
		qs_fifo_push(&list, &packet->link);
	}
	return list.head;
}

static bool mark_or_drop(struct qs_sched *sched, struct qs_sched_lane *lane,
			 struct qs_packet *packet)
{
	struct sk_buff *skb = qs_skb_of(&packet->link);
	struct Qdisc *sch = shard_with(sched)->qdisc;

	if (!qs_skb_mark_congested(skb)) {
		drop_packet(sch, qs_count_overflow(sch, lane, packet));
		return false;
	}
	this_cpu_add(qs_meter_of(lane)->marked_packets, (u32)packet->frames);
	return true;
}

static struct qs_sched_lane *divert_packet(struct qs_sched *sched, struct qs_sched_lane *own,
					   struct qs_packet *packet, u32 *hash)
{
	struct sk_buff *skb = qs_skb_of(&packet->link);

	*hash = qs_queued_hash(skb);
	return qs_lanes_held_for(shard_with(sched), own, skb);
}

static void shed_packets(struct qs_sched *sched, struct qs_sched_lane *lane, struct qs_fifo *dropped)
{
	struct Qdisc *sch = shard_with(sched)->qdisc;

	while (dropped->head)
		drop_packet(sch, qs_count_overflow(sch, lane, qs_packet_at(qs_fifo_pop(dropped))));
}

const struct qs_sched_ops qs_shard_ops = {
	.split = split_packet,
	.signal = mark_or_drop,
	.divert = divert_packet,
	.shed = shed_packets,
};

static noinline struct sk_buff *schedule_next(struct qs_shard *shard)
{
	struct Qdisc *sch = shard->qdisc;
	u64 now_ns = ktime_get_ns(), wake_ns;
	struct qs_sched_lane *lane;
	struct qs_packet *packet;

	while ((packet = qs_sched_dequeue(&shard->sched, now_ns, &lane))) {
		struct sk_buff *skb = qs_count_out(sch, qs_skb_of(&packet->link));
		struct qs_wire_size size = { packet->len, packet->frames };

		if (!qs_tag_and_count(shard, lane, skb, size, now_ns))
			return skb;
		drop_packet(sch, skb);
	}

	wake_ns = qs_sched_wake_ns(&shard->sched, now_ns);
	if (wake_ns) {
		qdisc_qstats_overlimit(sch);
		qs_shard_wake_at(shard, wake_ns);
	}
	return NULL;
}

static inline struct sk_buff *take_passing(struct qs_shard *shard)
{
	shard->passing_count--;
	return qs_skb_of(qs_fifo_pop(&shard->passing));
}

struct sk_buff *qs_shard_dequeue(struct Qdisc *sch)
{
	struct qs_shard *shard = qs_shard_of(sch);
	struct qs_bid *bid = shard->sched.user.bid;
	struct sk_buff *skb;

	if (shard->passing_count)
		skb = qs_count_out(sch, take_passing(shard));
	else if (shard->sched.memory)
		skb = schedule_next(shard);
	else
		return NULL;
	if (bid && skb)
		WRITE_ONCE(bid->ring_state, &skb_get_tx_queue(qdisc_dev(sch), skb)->state);
	return skb;
}

static void discard_packet(struct Qdisc *sch, struct sk_buff *skb)
{
	qdisc_qstats_drop(sch);
	rtnl_kfree_skbs(qs_count_out(sch, skb), skb);
}

static void flush_lane(struct qs_shard *shard, struct qs_sched_lane *lane)
{
	struct qs_fifo dropped = {};

	ASSERT_RTNL();
	qs_sched_flush(&shard->sched, lane, &dropped);
	while (dropped.head) {
		this_cpu_inc(qs_meter_of(lane)->flushed_drops);
		discard_packet(shard->qdisc, qs_skb_of(qs_fifo_pop(&dropped)));
	}
}

void qs_shard_flush(struct qs_shard *shard, struct qs_sched_vm *vm)
{
	struct qs_lane_part *part;

	flush_lane(shard, &vm->lane);
	list_for_each_entry(part, &shard->lane_parts, in_shard) {
		if (part->queue.vm == vm)
			flush_lane(shard, &part->queue);
	}
}

void qs_shard_empty(struct qs_shard *shard)
{
	struct qs_sched_lane *lane;

	while (shard->passing_count)
		discard_packet(shard->qdisc, take_passing(shard));
	while ((lane = qs_sched_any_lane(&shard->sched)))
		flush_lane(shard, lane);
}
