/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* A packet while a shard has it. All of this runs under the qdisc's lock. */
#ifndef _QS_QUEUED_H
#define _QS_QUEUED_H

#include "skb.h"
#include "vm.h"

/* What a segment pins besides its payload. */
#define QS_SEGMENT_MEMORY 768

static inline struct qs_shard *qs_shard_of(struct Qdisc *sch)
{
	return ((struct qs_qdisc *)qdisc_priv(sch))->shard;
}

static inline struct qs_packet *qs_packet_of(struct sk_buff *skb)
{
	qdisc_cb_private_validate(skb, offsetofend(struct qs_packet, queued_at));
	return (struct qs_packet *)qdisc_skb_cb(skb)->data;
}

static inline struct sk_buff *qs_skb_of(struct qs_link *link)
{
	return (void *)qs_packet_at(link) - offsetof(struct qdisc_skb_cb, data) -
	       offsetof(struct sk_buff, cb);
}

static inline void qs_count_in(struct Qdisc *sch, struct sk_buff *skb, u32 len)
{
	qdisc_skb_cb(skb)->pkt_len = len;
	sch->q.qlen++;
	qdisc_qstats_backlog_inc(sch, skb);
}

static inline struct sk_buff *qs_count_out(struct Qdisc *sch, struct sk_buff *skb)
{
	sch->q.qlen--;
	qdisc_qstats_backlog_dec(sch, skb);
	return skb;
}

/* A tc action after the hook can have made the packet longer. */
static inline struct qs_wire_size qs_queued_size(const struct sk_buff *skb)
{
	struct qs_wire_size size = qs_skb_wire_size(skb);

	return (struct qs_wire_size){
		min(size.bytes, QS_MAX_PACKET_LEN), min_t(u32, size.frames, QS_MAX_SEGMENTS)
	};
}

/* Counts the packet in, and describes it to the scheduler. */
static __always_inline struct qs_packet *qs_packet_begin(struct Qdisc *sch, struct sk_buff *skb,
							 struct qs_wire_size size,
							 enum qs_splitting splitting,
							 u32 memory, u32 queued_at)
{
	struct qs_packet *packet = qs_packet_of(skb);

	packet->len = size.bytes;
	packet->frames = size.frames;
	packet->splitting = splitting;
	packet->memory = memory;
	packet->queued_at = queued_at;
	qs_count_in(sch, skb, size.bytes);
	return packet;
}

/* A VM's hook has set the hash already, and so has the host for its own flows. */
static inline u32 qs_queued_hash(const struct sk_buff *skb)
{
	return likely(skb->l4_hash) ? skb->hash : qs_skb_flow(skb);
}

static inline struct qs_sender_part *qs_part_of(const struct qs_sched_lane *lane)
{
	return container_of(lane->vm, struct qs_sender_part, queue);
}

static inline struct qs_meter __percpu *qs_meter_of(const struct qs_sched_lane *lane)
{
	return qs_part_of(lane)->sender->meter;
}

/* Counts out a packet that the caller must drop, since its queue was full or slow. */
static inline struct sk_buff *qs_count_overflow(struct Qdisc *sch, const struct qs_sched_lane *lane,
						struct qs_packet *packet)
{
	this_cpu_add(qs_meter_of(lane)->overflow_drops, (u32)packet->frames);
	return qs_count_out(sch, qs_skb_of(&packet->link));
}

/* These two are not for the host's own sender. */
static inline const struct qs_tenant *qs_tenant_of(const struct qs_sender_part *part)
{
	return container_of(part->class, struct qs_tenant, class);
}

static inline struct qs_vm *qs_vm_of(const struct qs_sender_part *part)
{
	return container_of(part->sender, struct qs_vm, sender);
}

/* For a packet that leaves the lane now. */
static __always_inline u8 qs_dscp_of_lane(struct qs_shard *shard, struct qs_sched_lane *lane,
					  struct qs_wire_size size, u64 now_ns)
{
	const struct qs_tenant *tenant = qs_tenant_of(qs_part_of(lane));
	bool is_excess = lane->vm->tenant->limited && lane->vm->tenant->is_open &&
			 qs_sched_is_excess(&shard->sched, lane, size, now_ns);

	return (is_excess ? READ_ONCE(tenant->excess_dscp) : 0) ?: READ_ONCE(tenant->dscp);
}

/*
 * A packet queued before a rebinding carries a DSCP that is about to be another
 * tenant's. Fixing it here lets the host confirm without draining its queues.
 */
static __always_inline int qs_refresh_tag(struct sk_buff *skb, u8 dscp)
{
	u32 priority = skb->priority;

	skb->priority &= QS_PRIORITY_KEPT_MASK; /* a driver or a VLAN maps it to a class */
	if (likely(!(priority & QS_PRIORITY_TAGGED) ||
		   FIELD_GET(QS_PRIORITY_DSCP_MASK, priority) == dscp))
		return 0;
	return qs_skb_retag(skb, dscp);
}

/* Tags and counts a packet that the scheduler has let go. If it fails, drop the packet. */
static __always_inline int qs_tag_and_count(struct qs_shard *shard, struct qs_sched_lane *lane,
					    struct sk_buff *skb, struct qs_wire_size size,
					    u64 now_ns)
{
	struct qs_sender *sender = qs_part_of(lane)->sender;
	struct qs_meter *meter = this_cpu_ptr(sender->meter);

	if (sender != &shard->host->system) {
		if (lane->pace || qs_traffic_needs_places(&shard->host->rates.traffic))
			qs_lanes_count(shard, lane, skb, size, now_ns);
		if (qs_refresh_tag(skb, qs_dscp_of_lane(shard, lane, size, now_ns))) {
			meter->malformed_drops++;
			return -EINVAL;
		}
	}
	meter->tx_bytes += size.bytes;
	meter->tx_packets += size.frames;
	_bstats_update(&shard->qdisc->bstats, size.bytes, size.frames);
	return 0;
}

#endif
