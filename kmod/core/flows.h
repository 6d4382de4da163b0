/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * One lane's packets, in a queue per flow. Flows take turns by deficit round
 * robin, and one that has just woken goes first, so a ping or a short request
 * does not wait behind the same VM's bulk transfer. Those that have woken
 * get at most half of the lane, so a stream of one-packet flows cannot starve the
 * others. A VM's lanes draw their queues from one table. All zeroes but for
 * `table` is empty.
 */
#ifndef _QS_CORE_FLOWS_H
#define _QS_CORE_FLOWS_H

#include "codel.h"
#include "fifo.h"

#define QS_FLOWS 64

enum qs_splitting {
	QS_SPLIT_NEVER,
	QS_SPLIT_IF_LONG,
	QS_SPLIT_ALWAYS,
};

/* The kernel has room for it only up to the end of `queued_at`, so never assign one whole. */
struct qs_packet {
	struct qs_link link;
	u64 len:23;	/* of its frames together */
	u64 frames:12;
	u64 splitting:2;
	u64 memory:27;	/* pinned while it is queued, or once it is split */
	u32 queued_at;	/* in ticks */
};

struct qs_flow {
	struct qs_link link;
	struct qs_link *segments;	/* of the packet that is leaving; they are never shed */
	struct qs_fifo packets;
	u32 hash;
	u32 memory;	/* of its packets, without those segments */
	s32 deficit;
	u32 emptied_at;	/* qs_flows.served when its last packet left */
	struct qs_codel codel;
	struct qs_flows *owner;	/* NULL unless it is on one of the owner's lists */
};

struct qs_flows {
	struct qs_fifo woken, bulk;
	u32 packets;
	u32 memory;
	u32 segments_memory;	/* a part of that */
	u32 served;
	s32 woken_lead;	/* bytes by which woken flows are ahead of waiting bulk ones */
	struct qs_flow *table;	/* QS_FLOWS of them */
	struct qs_flow overflow;
};

static inline struct qs_packet *qs_packet_at(struct qs_link *link)
{
	return container_of(link, struct qs_packet, link);
}

static inline bool qs_flow_is_empty(const struct qs_flow *flow)
{
	return !flow->segments && !flow->packets.head;
}

static inline struct qs_packet *qs_flow_head(const struct qs_flow *flow)
{
	return qs_packet_at(flow->segments ?: flow->packets.head);
}

struct qs_flow *qs_flows_push(struct qs_flows *flows, struct qs_packet *packet,
			      u32 hash, u32 quantum);

/* The flow whose turn it is. A packet must be queued. */
struct qs_flow *qs_flows_next(struct qs_flows *flows, u32 quantum);

/* Takes the head of the flow that qs_flows_next() gave. */
struct qs_packet *qs_flows_pop(struct qs_flows *flows, struct qs_flow *flow);

/* Or this takes it, if it is no segment, to come back through qs_flows_put_segments(). */
struct qs_packet *qs_flows_take_whole(struct qs_flows *flows, struct qs_flow *flow);
/* There may be none. Returns their memory. */
u32 qs_flows_put_segments(struct qs_flows *flows, struct qs_flow *flow, struct qs_link *segments);

/* Moves all of @from's packets, each ahead of those that its flow has in @to. The two share a table. */
void qs_flows_merge(struct qs_flows *to, struct qs_flows *from, u32 quantum);

/* A packet that is no segment must be queued. */
struct qs_packet *qs_flows_shed(struct qs_flows *flows, struct qs_flow *suspect);

#endif
