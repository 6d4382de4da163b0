// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Packets into core/sched.c. All of it runs under a qdisc's lock. */

#include "announce.h"
#include "classify.h"
#include "queued.h"

/* While the device is stopped, further express packets wait in their lanes. */
#define MAX_PASSING 256

/* A guest could make a packet of shorter segments pin many times its length. It leaves whole. */
#define LEAST_SEGMENT_LEN 256

/* NULL if its VM has gone. */
static inline struct qs_sender *marked_sender(struct qs_host *host, const struct sk_buff *skb)
{
	struct qs_vm *vm;

	if (!qs_skb_has_vm_priority(skb))
		return &host->system;
	vm = rcu_dereference_bh(host->vms[FIELD_GET(QS_PRIORITY_SLOT_MASK, skb->priority)]);
	return vm ? &vm->sender : NULL;
}

/* The segments of a fraglist have headers of their own, which no hook has tagged. */
static inline enum qs_splitting splitting_of(const struct sk_buff *skb, struct qs_wire_size size)
{
	if (!skb_is_gso(skb))
		return QS_SPLIT_NEVER;
	if (skb_shinfo(skb)->gso_type & SKB_GSO_FRAGLIST)
		return QS_SPLIT_ALWAYS;
	return size.bytes >= size.frames * LEAST_SEGMENT_LEN ? QS_SPLIT_IF_LONG : QS_SPLIT_NEVER;
}

static noinline int drop_overflow(struct Qdisc *sch, struct qs_sched_lane *lane,
				  struct qs_fifo *dropped, struct sk_buff **to_free)
{
	while (dropped->head)
		qdisc_drop(qs_count_overflow(sch, lane, qs_packet_at(qs_fifo_pop(dropped))), sch, to_free);
	return NET_XMIT_CN;
}

static noinline int queue_packet(struct qs_shard *shard, struct qs_sched_lane *lane,
				 struct sk_buff *skb, struct qs_wire_size size, u64 now_ns,
				 struct sk_buff **to_free)
{
	enum qs_splitting splitting = splitting_of(skb, size);
	u32 memory = clamp(skb->truesize, size.bytes, 16 * QS_MAX_PACKET_LEN);
	u32 hash = qs_queued_hash(skb);
	struct qs_home *home = qs_sender_home(qs_part_of(lane)->sender, hash);
	struct qs_fifo dropped = {};
	struct qs_packet *packet;

	if (READ_ONCE(home->waited_at) != (u32)jiffies)
		WRITE_ONCE(home->waited_at, jiffies);
	if (splitting && qs_must_split(splitting, size.bytes, qs_sched_max_len(&shard->sched, lane)))
		memory += size.frames * QS_SEGMENT_MEMORY;
	packet = qs_packet_begin(shard->qdisc, skb, size, splitting, memory, qs_ticks(now_ns));
	qs_sched_enqueue(&shard->sched, lane, packet, hash, &dropped);
	return dropped.head ? drop_overflow(shard->qdisc, lane, &dropped, to_free) : NET_XMIT_SUCCESS;
}

static noinline void announce_busy(struct qs_host *host, struct qs_sender_part *part, u64 now_ns)
{
	part->queue.held++;
	if (now_ns - READ_ONCE(host->announced_ns) <= QS_WAKE_GAP_NS)
		return;
	WRITE_ONCE(host->announced_ns, now_ns);
	qs_announce_busy(host->net);
}

/* For a limited VM's packet. While its own lane has packets, some may be earlier ones of this flow. */
static __always_inline struct qs_sched_lane *choose_lane(struct qs_shard *shard, struct qs_sender_part *part,
							 struct sk_buff *skb, u32 len, u64 now_ns)
{
	struct qs_sched_lane *own = &part->queue.lane;

	if (qs_busy_wakes(&qs_vm_of(part)->busy, &qs_tenant_of(part)->quiet, len, part->queue.held_lanes, now_ns))
		announce_busy(shard->host, part, now_ns);
	if (likely(!part->queue.held_lanes) || own->flows.packets)
		return own;
	return qs_lanes_held_for(shard, own, skb) ?: own;
}

/* Whether the packet may leave without being queued, in which case it is charged. */
static __always_inline bool try_passing(struct qs_shard *shard, struct qs_sched_lane *lane,
					const struct sk_buff *skb, struct qs_wire_size size,
					u64 now_ns)
{
	enum qs_splitting splitting = splitting_of(skb, size);

	if (qs_skb_is_express(skb) && splitting != QS_SPLIT_ALWAYS &&
	    shard->passing_count < MAX_PASSING) {
		qs_sched_pass_express(&shard->sched, lane, size, now_ns);
		return true;
	}
	return !shard->passing_count && lane->vm->tenant->state == QS_IDLE &&
	       !(splitting && qs_must_split(splitting, size.bytes, qs_sched_max_len(&shard->sched, lane))) &&
	       qs_sched_pass(&shard->sched, lane, size, now_ns);
}

static __always_inline int admit_packet(struct qs_shard *shard, struct qs_sender *sender,
					struct sk_buff *skb, struct sk_buff **to_free)
{
	struct qs_sender_part *part = qs_sender_part(sender, shard);
	struct qs_sched_tenant *tenant = part->queue.tenant;
	struct qs_sched_lane *lane = &part->queue.lane;
	struct qs_wire_size size = qs_queued_size(skb);
	u64 now_ns = ktime_get_ns();

	if (tenant->limited)
		lane = choose_lane(shard, part, skb, size.bytes, now_ns);
	if (!try_passing(shard, lane, skb, size, now_ns))
		return queue_packet(shard, lane, skb, size, now_ns, to_free);
	if (qs_tag_and_count(shard, lane, skb, size, now_ns))
		return qdisc_drop(skb, shard->qdisc, to_free);
	qs_count_in(shard->qdisc, skb, size.bytes);
	qs_fifo_push(&shard->passing, &qs_packet_of(skb)->link);
	shard->passing_count++;
	return NET_XMIT_SUCCESS;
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
	struct qs_shard *shard = qs_shard_of(sch);
	struct qs_sender *sender;

	if (!qs_skb_has_vm_priority(skb) && !classify_late(shard->host, skb))
		return qdisc_drop(skb, sch, to_free);
	sender = marked_sender(shard->host, skb);
	if (likely(sender))
		return admit_packet(shard, sender, skb, to_free);
	this_cpu_inc(shard->host->system.meter->flushed_drops);
	return qdisc_drop(skb, sch, to_free);
}
