/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The uplink's scheduler.
 *
 *   flows, each with CoDel -> lane limiter -> lanes in turn -> tenant limiter -> WFQ -> shaper
 *
 * The shaper holds the total to the link's speed, so that the backlog forms
 * here. Tenants share it by start-time fair queueing, weighted by reservation:
 * each has a virtual clock that its packets advance by length over weight, and
 * the one furthest behind goes next. Unlike round robin, that costs the same
 * for any spread of weights, and a tenant that wakes need not wait.
 * The host's own traffic is one more tenant, with one VM.
 *
 * Every VM has a lane of its own. The caller may add lanes for the places that it sends to, and
 * give those a pace, as pace.h describes. A lane with a pace is held, and only a held lane takes
 * packets from the VM's own. No flow is reordered as that changes: a packet goes through the
 * VM's own lane unless that is empty, and a lane that is set free hands its packets back.
 *
 * A tenant in the switches' shared queue is limited. If it is open, marker.h judges what leaves
 * its VMs' own lanes. Otherwise it is closed: all of a VM's lanes are held to its guarantee, and
 * all of the tenant's to its reservation. What is ahead of a limiter waits in a heap by release time.
 *
 * A host has a scheduler for each transmit queue of each link. Those of one link share
 * it as shaper.h describes. Each has a part of every tenant, VM and lane, and queues
 * whatever comes its way. The parts of a tenant share one virtual clock on each link,
 * and one limiter on all of them, so it gains nothing by using many queues.
 *
 * A GSO packet that is too long for its lane is split only when its turn has come, so one
 * that is dropped costs no more than any other.
 *
 * The caller serialises all calls to one scheduler, and supplies the time. Nothing
 * here allocates. Every structure starts as all zeroes, before any init function.
 */
#ifndef _QS_CORE_SCHED_H
#define _QS_CORE_SCHED_H

#include "flows.h"
#include "frame.h"
#include "heap.h"
#include "marker.h"
#include "pace.h"
#include "rates/controller.h"
#include "shaper.h"

#define QS_NEVER (~0ULL)

enum qs_sched_state {
	QS_IDLE,
	QS_READY,
	QS_WAITING,
};

struct qs_sched_terms {
	u64 reservation_bps;
	u64 guarantee_bps;
	bool limited;
	bool is_open;
};

/* What the parts of a tenant have in common, and those of a lane. No lock guards them. */
struct qs_shared_tenant {
	u64 limiter_ns;
	u64 clocks[QS_MAX_UPLINKS];
};

struct qs_shared_lane {
	u64 bucket;	/* on the clock of its pace, if it has one */
	struct qs_marker marker;
	u64 long_parts;	/* they divide the lane's room between them */
	/* Only in a VM's own lane: what its held lanes have queued, and the room that their paces have earned. */
	u64 held_memory, earned_memory;
};

struct qs_sched_tenant {
	struct qs_heap_node node;
	enum qs_sched_state state;
	struct qs_fifo lanes;	/* the ready ones */
	struct qs_shared_tenant *shared;
	struct qs_pacer clock, limiter;
	u64 unshared;		/* what the clock has gained that the other parts do not know of */
	u64 last_step;		/* how far its last packet moved the clock */
	struct qs_rate reservation;
	struct qs_limit guarantee;
	bool limited, is_open;
};

struct qs_sched_lane {
	struct qs_link link;
	struct qs_heap_node node;
	enum qs_sched_state state;
	s32 deficit;
	bool is_long;
	struct qs_sched_vm *vm;
	struct qs_shared_lane *shared;
	struct qs_pacer limiter;
	struct qs_pace *pace;	/* NULL for a VM's own lane */
	u64 ticket;		/* its place in line, on the clock of that pace */
	struct qs_flows flows;
};

struct qs_sched_vm {
	struct qs_sched_tenant *tenant;
	u64 held;
	u32 held_lanes;
	struct qs_limit guarantee;	/* with a rate of 0, the tenant's */
	struct qs_sched_lane lane;
	struct qs_flow flows[QS_FLOWS];
};

struct qs_sched;

/* What dequeue asks of the caller. */
struct qs_sched_ops {
	/* Takes a packet. Gives a list of its segments, which are never split, or NULL if it has dropped it. */
	struct qs_link *(*split)(struct qs_sched *sched, struct qs_sched_lane *lane,
				 struct qs_packet *packet);
	/* Marks a packet that has waited too long, or else drops it and returns false. */
	bool (*signal)(struct qs_sched *sched, struct qs_sched_lane *lane, struct qs_packet *packet);
	/* The held lane that a packet in a VM's own belongs in, or NULL. With a lane, it gives the packet's hash. */
	struct qs_sched_lane *(*divert)(struct qs_sched *sched, struct qs_sched_lane *own,
					struct qs_packet *packet, u32 *hash);
	/* Drops what no longer fits in that lane. */
	void (*shed)(struct qs_sched *sched, struct qs_sched_lane *lane, struct qs_fifo *dropped);
};

struct qs_sched {
	const struct qs_sched_ops *ops;
	struct qs_rate speed;
	struct qs_pacer link_pacer;
	struct qs_shaper_user user;
	u64 retry_ns;		/* when the link last told it to ask again */
	u64 virtual_time;
	u64 memory;
	u32 link;		/* which of a tenant's clocks is for it */
	u32 framing;		/* what the link spends on a frame, besides its bytes */
	u32 turn_len;
	u32 max_len;
	u32 target;		/* CoDel's, for tenants that are not limited */
	u32 burst_ns;
	u32 burst_memory;
	struct qs_heap ready, waiting_tenants, waiting_lanes;
	/* One more of each for the host's own traffic. */
	struct qs_heap_entry tenant_entries[2][QS_MAX_TENANTS + 1];
	struct qs_heap_entry lane_entries[QS_MAX_VMS + 1 + QS_MAX_RATE_LANES];
};

void qs_sched_init(struct qs_sched *sched, const struct qs_sched_ops *ops);
/* Makes it one of several on the host's link number @link. */
void qs_sched_share(struct qs_sched *sched, u32 link, struct qs_shaper *shaper, u32 index);
void qs_sched_set_speed(struct qs_sched *sched, u64 speed_bps, u32 framing);

void qs_sched_set_terms(struct qs_sched_tenant *tenant,
			const struct qs_sched_terms *terms);

/* @pace is the lane's room for one, or NULL for the VM's own lane. */
void qs_sched_init_lane(struct qs_sched_lane *lane, struct qs_sched_vm *vm,
			struct qs_shared_lane *shared, struct qs_pace *pace);

/* 0 goes back to the tenant's. */
void qs_sched_set_guarantee(struct qs_sched_vm *vm, u64 bps);

/* Packets that wait obey the new pace at once. Returns when dequeue must be tried for their sake, or QS_NEVER. */
u64 qs_sched_set_pace(struct qs_sched *sched, struct qs_sched_lane *lane, const struct qs_pace *pace);

/* Whether the lane has a packet that nothing but its pace keeps back. */
bool qs_sched_waits_for_pace(const struct qs_sched *sched, const struct qs_sched_lane *lane, u64 now_ns);

static inline bool qs_sched_is_own(const struct qs_sched_lane *lane)
{
	return !lane->pace;
}

static inline bool qs_sched_is_closed(const struct qs_sched_tenant *tenant)
{
	return tenant->limited && !tenant->is_open;
}

/* Whether its packets wait for a limiter. */
static inline bool qs_sched_is_held(const struct qs_sched_lane *lane)
{
	return lane->pace || qs_sched_is_closed(lane->vm->tenant);
}

static inline const struct qs_limit *qs_sched_limit(const struct qs_sched_lane *lane)
{
	if (lane->pace)
		return &lane->pace->limit;
	return lane->vm->guarantee.rate.bps ? &lane->vm->guarantee : &lane->vm->tenant->guarantee;
}

/* A GSO packet longer than this should leave as its segments. */
static inline u32 qs_sched_max_len(const struct qs_sched *sched,
				   const struct qs_sched_lane *lane)
{
	u32 len = qs_sched_is_held(lane) ? qs_sched_limit(lane)->max_len : sched->max_len;

	return len < sched->max_len ? len : sched->max_len;
}

static inline bool qs_must_split(enum qs_splitting splitting, u32 len, u32 max_len)
{
	return splitting && (splitting == QS_SPLIT_ALWAYS || len > max_len);
}

/*
 * Whether a packet may leave without being queued, in which case it is charged. It may
 * if nothing waits and the link is free. So may one frame of a tenant that has nothing
 * queued and is hardly ahead of its share: the others then wait that much longer.
 */
bool qs_sched_pass(struct qs_sched *sched, struct qs_sched_lane *lane,
		   struct qs_wire_size size, u64 now_ns);

/* For a packet that leaves a lane of a tenant that is limited and open. One that is not excess is charged. */
bool qs_sched_is_excess(const struct qs_sched *sched, struct qs_sched_lane *lane,
			struct qs_wire_size size, u64 now_ns);

/* Charges a packet that leaves whatever is queued. The caller must police those. */
void qs_sched_pass_express(struct qs_sched *sched, struct qs_sched_lane *lane,
			   struct qs_wire_size size, u64 now_ns);

/* @lane is a VM's own, or one that is held. Queues @packet, and moves to @dropped what no longer fits, which may be @packet. */
void qs_sched_enqueue(struct qs_sched *sched, struct qs_sched_lane *lane,
		      struct qs_packet *packet, u32 hash,
		      struct qs_fifo *dropped);

/* The next packet and its lane, or NULL if none may leave yet. */
struct qs_packet *qs_sched_dequeue(struct qs_sched *sched, u64 now_ns,
				   struct qs_sched_lane **from);

/* After a NULL from dequeue: when to try again, or 0 if nothing is queued. */
u64 qs_sched_wake_ns(const struct qs_sched *sched, u64 now_ns);

/* A lane that has packets, or NULL if none has. */
struct qs_sched_lane *qs_sched_any_lane(const struct qs_sched *sched);

/* Moves the lane's packets to @dropped, after which the scheduler has no
 * pointer to it, nor to its tenant if that has no other packets.
 */
void qs_sched_flush(struct qs_sched *sched, struct qs_sched_lane *lane,
		    struct qs_fifo *dropped);

#endif
