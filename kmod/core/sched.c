// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "sched.h"

#define MS 1000000ULL

/*
 * Credit for rest, which also makes up for a timer that fired late. The shaper's
 * is the time of SHAPER_BURST_BYTES, within these bounds.
 */
#define MIN_BURST_NS (1 * MS)
#define MAX_BURST_NS (20 * MS)
#define SHAPER_BURST_BYTES (1 << 20)

/* Flows and lanes take turns by a packet's length, up to this. */
#define MAX_QUANTUM (128 << 10)

/* How far a quiet tenant may run ahead of its share, as time at its reservation. */
#define MAX_LEAD_NS (2 * MS)

static inline u32 quantum_of(u32 max_len)
{
	return max_len < MAX_QUANTUM ? max_len : MAX_QUANTUM;
}

void qs_sched_init(struct qs_sched *sched, const struct qs_sched_ops *ops)
{
	sched->ops = ops;
	sched->ready.entries = sched->tenant_entries[0];
	sched->waiting_tenants.entries = sched->tenant_entries[1];
	sched->waiting_lanes.entries = sched->lane_entries;
}

void qs_sched_set_speed(struct qs_sched *sched, u64 speed_bps, u32 framing)
{
	sched->framing = framing;
	sched->speed = qs_rate_of(speed_bps);
	sched->max_len = qs_max_len_at(&sched->speed);
	sched->target = qs_codel_target(&sched->speed);
	sched->burst_ns = qs_clamp(qs_rate_time_ns(&sched->speed, SHAPER_BURST_BYTES),
				    MIN_BURST_NS, MAX_BURST_NS);
	sched->turn_len = qs_rate_bytes(&sched->speed, sched->burst_ns / MS) / QS_TURNS_IN_A_BURST;
	sched->burst_memory = qs_queue_memory(&sched->speed, QS_BURST_QUEUE_MS);
}

void qs_sched_share(struct qs_sched *sched, u32 link, struct qs_shaper *shaper, u32 index)
{
	sched->link = link;
	sched->user = (struct qs_shaper_user){ .shaper = shaper, .bid = &shaper->bids[index] };
}

/* Whatever waits now waits out its last packet at the old rate. */
void qs_sched_set_terms(struct qs_sched_tenant *tenant,
			const struct qs_sched_terms *terms)
{
	tenant->reservation = qs_rate_of(terms->reservation_bps);
	tenant->guarantee = qs_limit_at(terms->guarantee_bps, terms->limited);
	tenant->limited = terms->limited;
	tenant->is_open = terms->is_open;
}

void qs_sched_init_lane(struct qs_sched_lane *lane, struct qs_sched_vm *vm,
			struct qs_shared_lane *shared, struct qs_pace *pace)
{
	lane->vm = vm;
	lane->shared = shared;
	lane->pace = pace;
	lane->flows.table = vm->flows;
}

void qs_sched_set_guarantee(struct qs_sched_vm *vm, u64 bps)
{
	vm->guarantee = bps ? qs_limit_at(bps, true) : (struct qs_limit){};
}

/* The virtual time that the tenant takes for a turn. The shifts keep it within 64 bits. */
static inline u64 turn_of(const struct qs_sched *sched, const struct qs_sched_tenant *tenant)
{
	return ((tenant->reservation.byte_time >> 4) * sched->turn_len) >> (QS_TIME_SHIFT - 4);
}

/*
 * Once a turn, a part adds what it has sent to the clock that all the tenant's parts on
 * this link share, and goes on from there. Together they then get one tenant's share.
 */
static void share_clock(struct qs_sched *sched, struct qs_sched_tenant *tenant)
{
	u64 *clock = &tenant->shared->clocks[sched->link];
	u64 old, ahead;

	do {
		old = qs_read(clock);
		ahead = old + tenant->unshared - tenant->clock.next_ns;
		/* The others can be a turn and a packet ahead each. Any more is a clock left behind. */
		if (ahead / (32 * QS_MAX_SHARDS) > tenant->unshared)
			ahead = 0;
	} while (!qs_swap(clock, old, tenant->clock.next_ns + ahead));
	tenant->clock.next_ns += ahead;
	tenant->unshared = 0;
}

static inline void join_line(struct qs_pacer *place, const u64 *limiter_ns)
{
	place->next_ns = qs_read(limiter_ns);
}

static inline void take_ticket(struct qs_sched_lane *lane, u64 ticket)
{
	lane->ticket = ticket;
	lane->limiter.next_ns = ticket ? qs_pace_moment_ns(lane->pace, ticket) : 0;
}

/* For an idle lane that is held. */
static inline void join_lane_line(struct qs_sched_lane *lane)
{
	if (lane->pace)
		take_ticket(lane, qs_read(&lane->shared->bucket));
	else
		join_line(&lane->limiter, &lane->shared->bucket);
}

/* When a held lane's limiter, and its VM's, let its next packet go. */
static inline u64 release_ns(const struct qs_sched_lane *lane)
{
	return qs_most(lane->limiter.next_ns,
		       qs_sched_is_closed(lane->vm->tenant) ? lane->vm->lane.limiter.next_ns : 0);
}

static inline void wake_clock(struct qs_sched *sched, struct qs_sched_tenant *tenant)
{
	if (sched->user.shaper)
		sched->virtual_time = qs_read(&sched->user.shaper->virtual_time);
	/* A tenant is ahead of virtual time by its last step at most. Any
	 * other distance means that it is behind, however often the clocks
	 * have wrapped, and time spent idle earns nothing.
	 */
	if (tenant->clock.next_ns - sched->virtual_time > tenant->last_step)
		tenant->clock.next_ns = sched->virtual_time;
}

static inline void ready_tenant(struct qs_sched *sched, struct qs_sched_tenant *tenant)
{
	wake_clock(sched, tenant);
	tenant->state = QS_READY;
	qs_heap_insert(&sched->ready, &tenant->node, tenant->clock.next_ns);
}

static void idle_tenant(struct qs_sched *sched, struct qs_sched_tenant *tenant)
{
	qs_heap_remove(tenant->state == QS_READY ? &sched->ready :
						   &sched->waiting_tenants,
		       &tenant->node);
	tenant->state = QS_IDLE;
}

static void ready_lane(struct qs_sched *sched, struct qs_sched_lane *lane)
{
	struct qs_sched_tenant *tenant = lane->vm->tenant;

	lane->state = QS_READY;
	qs_fifo_push(&tenant->lanes, &lane->link);
	if (tenant->state != QS_IDLE)
		return;
	if (tenant->limited)
		join_line(&tenant->limiter, &tenant->shared->limiter_ns);
	ready_tenant(sched, tenant);
}

static void idle_lane(struct qs_sched *sched, struct qs_sched_lane *lane)
{
	if (lane->state == QS_WAITING) {
		qs_heap_remove(&sched->waiting_lanes, &lane->node);
	} else if (lane->state == QS_READY) {
		qs_fifo_remove(&lane->vm->tenant->lanes, &lane->link);
		if (!lane->vm->tenant->lanes.head)
			idle_tenant(sched, lane->vm->tenant);
	}
	lane->state = QS_IDLE;
}

static inline void set_long(struct qs_sched_lane *lane, bool is_long)
{
	if (lane->is_long == is_long)
		return;
	lane->is_long = is_long;
	qs_add(&lane->shared->long_parts, is_long ? 1 : -1);
}

static inline void count_memory(struct qs_sched *sched, const struct qs_sched_lane *lane, s64 memory)
{
	sched->memory += memory;
	if (lane->pace)
		qs_add(&lane->vm->lane.shared->held_memory, memory);
}

/* Whether @memory is more than a lane's pace earns, while its VM's held lanes fill so many times their room. */
static inline bool is_crowded(const struct qs_sched *sched, const struct qs_sched_lane *lane, u64 memory,
			      u32 rooms)
{
	const struct qs_shared_lane *vm = lane->vm->lane.shared;

	return lane->pace && memory > lane->pace->earned_memory &&
	       qs_read(&vm->held_memory) >
		       rooms * (QS_VM_MEMORY + QS_GSO_MEMORY +
				qs_least(qs_read(&vm->earned_memory), qs_queue_memory(&sched->speed, QS_VM_QUEUE_MS)));
}

/* However much a packet pins, it may wait alone, or behind the one that is leaving. */
static inline bool overflows(const struct qs_sched *sched, const struct qs_sched_lane *lane,
			     u32 newest_memory)
{
	u64 memory = lane->flows.memory, leaving = lane->flows.segments_memory;

	if (memory <= QS_LONG_MEMORY || lane->flows.packets == 1 || memory == leaving)
		return false;
	if ((sched->memory > QS_POOL_MEMORY && lane->pace) || is_crowded(sched, lane, memory, 1))
		return memory > QS_LANE_MEMORY;
	if (memory - leaving <= newest_memory && leaving <= QS_VM_MEMORY / 2)
		return false;
	memory -= leaving < QS_GSO_MEMORY ? leaving : QS_GSO_MEMORY;
	memory *= qs_read(&lane->shared->long_parts);
	if (memory <= qs_sched_limit(lane)->memory)
		return false;
	return qs_sched_is_held(lane) || memory > sched->burst_memory ||
	       sched->memory > QS_POOL_MEMORY;
}

static void drop_packet(struct qs_sched *sched, const struct qs_sched_lane *lane,
			struct qs_packet *packet, struct qs_fifo *dropped)
{
	count_memory(sched, lane, -(s64)packet->memory);
	qs_fifo_push(dropped, &packet->link);
}

/* For a lane that has just got packets. */
static inline void wake_lane(struct qs_sched *sched, struct qs_sched_lane *lane)
{
	if (lane->state != QS_IDLE)
		return;
	if (qs_sched_is_held(lane))
		join_lane_line(lane);
	ready_lane(sched, lane);
}

void qs_sched_enqueue(struct qs_sched *sched, struct qs_sched_lane *lane,
		      struct qs_packet *packet, u32 hash,
		      struct qs_fifo *dropped)
{
	struct qs_flow *flow;

	if (is_crowded(sched, lane, lane->flows.memory + packet->memory, QS_MOST_ROOMS)) {
		qs_fifo_push(dropped, &packet->link);
		return;
	}
	flow = qs_flows_push(&lane->flows, packet, hash, quantum_of(qs_sched_max_len(sched, lane)));
	count_memory(sched, lane, packet->memory);
	if (lane->flows.memory > QS_LONG_MEMORY)
		set_long(lane, true);
	while (overflows(sched, lane, packet->memory))
		drop_packet(sched, lane, qs_flows_shed(&lane->flows, flow), dropped);
	wake_lane(sched, lane);
}

static inline void wake_waiting(struct qs_sched *sched, u64 now_ns)
{
	const struct qs_heap_entry *top;

	while ((top = qs_heap_top(&sched->waiting_tenants)) && top->key <= now_ns) {
		struct qs_sched_tenant *tenant =
			container_of(top->node, struct qs_sched_tenant, node);

		idle_tenant(sched, tenant);
		ready_tenant(sched, tenant);
	}
	while ((top = qs_heap_top(&sched->waiting_lanes)) && top->key <= now_ns) {
		struct qs_sched_lane *lane =
			container_of(top->node, struct qs_sched_lane, node);

		idle_lane(sched, lane);
		ready_lane(sched, lane);
	}
}

static inline struct qs_sched_lane *next_lane(const struct qs_sched *sched,
				       struct qs_sched_tenant *tenant)
{
	for (;;) {
		struct qs_sched_lane *lane =
			container_of(tenant->lanes.head, struct qs_sched_lane, link);

		if (lane->deficit > 0)
			return lane;
		lane->deficit += quantum_of(qs_sched_is_closed(tenant) ? tenant->guarantee.max_len :
									 sched->max_len);
		qs_fifo_push(&tenant->lanes, qs_fifo_pop(&tenant->lanes));
	}
}

/* Sets the lane or its tenant aside if either is ahead of its limiter. */
static bool hold_if_early(struct qs_sched *sched, struct qs_sched_lane *lane, u64 now_ns)
{
	struct qs_sched_tenant *tenant = lane->vm->tenant;

	if (release_ns(lane) > now_ns) {
		idle_lane(sched, lane);
		lane->state = QS_WAITING;
		qs_heap_insert(&sched->waiting_lanes, &lane->node, release_ns(lane));
	} else if (tenant->limiter.next_ns > now_ns && qs_sched_is_closed(tenant)) {
		idle_tenant(sched, tenant);
		tenant->state = QS_WAITING;
		qs_heap_insert(&sched->waiting_tenants, &tenant->node,
			       tenant->limiter.next_ns);
	} else {
		return false;
	}
	lane->vm->held++;
	return true;
}

/* Shares are of the link's time, so one tenant's small frames cost no other tenant anything. */
static __always_inline void charge_packet(struct qs_sched *sched, struct qs_sched_lane *lane,
					  struct qs_wire_size size, u64 now_ns)
{
	struct qs_sched_tenant *tenant = lane->vm->tenant;
	u32 len = qs_wire_len(size, sched->framing);
	u64 before = tenant->clock.next_ns;

	qs_pacer_advance(&tenant->clock, &tenant->reservation, len);
	if (sched->user.shaper) {
		qs_shaper_charge(&sched->user, &sched->speed, len, now_ns, sched->burst_ns);
		tenant->unshared += tenant->clock.next_ns - before;
		if (tenant->unshared >= turn_of(sched, tenant))
			share_clock(sched, tenant);
	} else {
		qs_pacer_charge(&sched->link_pacer, &sched->speed, len, now_ns, sched->burst_ns);
	}
	tenant->last_step = tenant->clock.next_ns - sched->virtual_time;
	if (lane->pace)
		take_ticket(lane, qs_bucket_charge(&lane->shared->bucket, (u64)len << QS_PACE_SHIFT,
						   lane->pace->burst, qs_pace_clock(lane->pace, now_ns)));
	if (!qs_sched_is_closed(tenant))
		return;
	lane = &lane->vm->lane;
	qs_pacer_charge_shared(&lane->limiter, &lane->shared->bucket,
			       &qs_sched_limit(lane)->rate, size.bytes, now_ns, MAX_BURST_NS);
	qs_pacer_charge_shared(&tenant->limiter, &tenant->shared->limiter_ns,
			       &tenant->reservation, size.bytes, now_ns, MAX_BURST_NS);
}

/* A packet that jumps does not do this, so jumping cannot move the others' turns away. */
static inline void take_turn(struct qs_sched *sched, const struct qs_sched_tenant *tenant)
{
	if (!sched->user.shaper)
		sched->virtual_time = tenant->clock.next_ns;
}

static inline u64 ask_shaper(struct qs_sched *sched, const struct qs_sched_tenant *tenant,
			     u64 now_ns)
{
	return qs_shaper_ask(&sched->user, tenant->clock.next_ns, turn_of(sched, tenant), now_ns,
			     sched->burst_ns);
}

static inline bool is_free(struct qs_sched *sched, const struct qs_sched_tenant *tenant, u64 now_ns)
{
	if (sched->memory)
		return false;
	if (!sched->user.shaper)
		return sched->link_pacer.next_ns <= now_ns;
	if (ask_shaper(sched, tenant, now_ns))
		return false;
	qs_shaper_withdraw(&sched->user);
	return true;
}

static bool may_jump(struct qs_sched *sched, const struct qs_sched_tenant *tenant, u32 len,
		     u64 now_ns)
{
	u64 next_ns = sched->user.shaper ? qs_read(&sched->user.shaper->next_ns) :
					 sched->link_pacer.next_ns;

	if (len > QS_MIN_PACKET_LEN || tenant->clock.next_ns - sched->virtual_time > MAX_LEAD_NS ||
	    next_ns > now_ns + sched->burst_ns)
		return false;
	if (sched->user.shaper && !sched->memory)
		qs_shaper_withdraw(&sched->user);
	return true;
}

bool qs_sched_pass(struct qs_sched *sched, struct qs_sched_lane *lane,
		   struct qs_wire_size size, u64 now_ns)
{
	struct qs_sched_tenant *tenant = lane->vm->tenant;

	if (tenant->state != QS_IDLE || lane->state != QS_IDLE)
		return false;
	if (qs_sched_is_held(lane)) {
		join_lane_line(lane);
		if (release_ns(lane) > now_ns ||
		    (qs_sched_is_closed(tenant) && qs_read(&tenant->shared->limiter_ns) > now_ns))
			return false;
	}
	wake_clock(sched, tenant);
	if (is_free(sched, tenant, now_ns))
		take_turn(sched, tenant);
	else if (!may_jump(sched, tenant, size.bytes, now_ns))
		return false;
	charge_packet(sched, lane, size, now_ns);
	return true;
}

bool qs_sched_is_excess(const struct qs_sched *sched, struct qs_sched_lane *lane,
			struct qs_wire_size size, u64 now_ns)
{
	const struct qs_rate *rate = lane->pace ? &lane->pace->safe : &qs_sched_limit(lane)->rate;
	u32 len = lane->pace ? qs_wire_len(size, sched->framing) : size.bytes;
	struct qs_sched_tenant *tenant = lane->vm->tenant;

	return rate->bps && qs_marker_is_excess(&lane->shared->marker, qs_rate_time_ns(rate, len),
						qs_marker_burst_ns(rate, sched->speed.bps),
						lane->pace ? NULL : &tenant->shared->limiter_ns,
						qs_rate_time_ns(&tenant->reservation, len), now_ns);
}

void qs_sched_pass_express(struct qs_sched *sched, struct qs_sched_lane *lane,
			   struct qs_wire_size size, u64 now_ns)
{
	struct qs_sched_tenant *tenant = lane->vm->tenant;

	if (tenant->state != QS_READY)
		wake_clock(sched, tenant);
	charge_packet(sched, lane, size, now_ns);
	if (tenant->state == QS_READY)
		qs_heap_update(&sched->ready, &tenant->node, tenant->clock.next_ns);
}

/* The lane that goes next, once those that are ahead of their limiters are set aside. */
static struct qs_sched_lane *choose_lane(struct qs_sched *sched, u64 now_ns)
{
	const struct qs_heap_entry *top;

	if (sched->user.shaper)
		sched->virtual_time = qs_read(&sched->user.shaper->virtual_time);
	while ((top = qs_heap_top(&sched->ready))) {
		struct qs_sched_tenant *tenant =
			container_of(top->node, struct qs_sched_tenant, node);
		struct qs_sched_lane *lane = next_lane(sched, tenant);

		if (qs_earlier(top->key, sched->virtual_time)) {
			/* The shaper has moved on without it. */
			tenant->clock.next_ns = sched->virtual_time;
			qs_heap_update(&sched->ready, &tenant->node, sched->virtual_time);
		} else if (!qs_sched_is_held(lane) || !hold_if_early(sched, lane, now_ns)) {
			return lane;
		}
	}
	return NULL;
}

/* For a lane that has no packets left. */
static inline void retire_lane(struct qs_sched *sched, struct qs_sched_lane *lane)
{
	set_long(lane, false);
	idle_lane(sched, lane);
	if (!sched->memory && sched->user.shaper)
		qs_shaper_withdraw(&sched->user);
}

static void hand_back(struct qs_sched *sched, struct qs_sched_lane *lane)
{
	struct qs_sched_lane *own = &lane->vm->lane;

	qs_add(&own->shared->held_memory, -(s64)lane->flows.memory);
	qs_flows_merge(&own->flows, &lane->flows, quantum_of(qs_sched_max_len(sched, own)));
	if (own->flows.memory > QS_LONG_MEMORY)
		set_long(own, true);
	wake_lane(sched, own);
	retire_lane(sched, lane);
}

u64 qs_sched_set_pace(struct qs_sched *sched, struct qs_sched_lane *lane, const struct qs_pace *pace)
{
	lane->vm->held_lanes += qs_pace_holds(pace) - qs_pace_holds(lane->pace);
	*lane->pace = *pace;
	if (!lane->flows.packets)
		return QS_NEVER;
	if (!qs_pace_holds(pace)) {
		hand_back(sched, lane);
		return 0;
	}
	take_ticket(lane, lane->ticket);
	if (lane->state != QS_WAITING)
		return QS_NEVER;
	qs_heap_update(&sched->waiting_lanes, &lane->node, release_ns(lane));
	return release_ns(lane);
}

/* A lane whose moment has just come still waits, for the timer. */
bool qs_sched_waits_for_pace(const struct qs_sched *sched, const struct qs_sched_lane *lane, u64 now_ns)
{
	if (lane->state == QS_WAITING && sched->waiting_lanes.entries[lane->node.index].key == lane->limiter.next_ns)
		return true;
	return lane->state != QS_IDLE && lane->limiter.next_ns > now_ns;
}

/* Whether the next packet of a VM's own lane has moved to a held one. */
static bool divert_head(struct qs_sched *sched, struct qs_sched_lane *own, struct qs_flow *flow)
{
	struct qs_packet *packet = qs_flow_head(flow);
	struct qs_fifo dropped = {};
	struct qs_sched_lane *held;
	u32 hash;

	held = sched->ops->divert(sched, own, packet, &hash);
	if (!held)
		return false;
	qs_flows_pop(&own->flows, flow);
	count_memory(sched, own, -(s64)packet->memory);
	qs_sched_enqueue(sched, held, packet, hash, &dropped);
	if (dropped.head)
		sched->ops->shed(sched, held, &dropped);
	return true;
}

static void split_head(struct qs_sched *sched, struct qs_sched_lane *lane, struct qs_flow *flow)
{
	struct qs_packet *packet = qs_flows_take_whole(&lane->flows, flow);

	count_memory(sched, lane, -(s64)packet->memory);
	count_memory(sched, lane, qs_flows_put_segments(&lane->flows, flow, sched->ops->split(sched, lane, packet)));
}

/* With under two packets behind it, a drop would leave TCP waiting for a timer, or a lane with nothing to send. */
static inline bool is_too_late(struct qs_sched_lane *lane, struct qs_flow *flow,
			       const struct qs_packet *packet, u32 link_target, u32 now)
{
	u32 target = qs_sched_is_held(lane) ? qs_sched_limit(lane)->target : link_target;

	if (now - packet->queued_at >= target &&
	    (flow->segments || (flow->packets.head && flow->packets.head->next)))
		return qs_codel_signals(&flow->codel, target, now);
	qs_codel_rest(&flow->codel);
	return false;
}

/* NULL if the lane's next packet was moved, split or dropped instead. */
static __always_inline struct qs_packet *take_packet(struct qs_sched *sched,
						     struct qs_sched_lane *lane, u64 now_ns)
{
	u32 max_len = qs_sched_max_len(sched, lane);
	struct qs_flow *flow = qs_flows_next(&lane->flows, quantum_of(max_len));
	struct qs_packet *packet = qs_flow_head(flow);

	if (lane->vm->held_lanes && qs_sched_is_own(lane) && divert_head(sched, lane, flow))
		return NULL;
	if (qs_must_split(packet->splitting, packet->len, max_len)) {
		split_head(sched, lane, flow);
		return NULL;
	}
	qs_flows_pop(&lane->flows, flow);
	count_memory(sched, lane, -(s64)packet->memory);
	if (is_too_late(lane, flow, packet, sched->target, qs_ticks(now_ns)) &&
	    !sched->ops->signal(sched, lane, packet))
		return NULL;
	return packet;
}

struct qs_packet *qs_sched_dequeue(struct qs_sched *sched, u64 now_ns,
				   struct qs_sched_lane **from)
{
	struct qs_packet *packet = NULL;
	struct qs_sched_tenant *tenant;
	struct qs_sched_lane *lane;

	sched->retry_ns = sched->link_pacer.next_ns;
	if (sched->retry_ns > now_ns)
		return NULL;
	wake_waiting(sched, now_ns);
	while (!packet) {
		lane = choose_lane(sched, now_ns);
		if (!lane) {
			if (sched->user.shaper)
				qs_shaper_withdraw(&sched->user);
			return NULL;
		}
		tenant = lane->vm->tenant;
		if (sched->user.shaper) {
			sched->retry_ns = ask_shaper(sched, tenant, now_ns);
			if (sched->retry_ns)
				return NULL;
		}
		packet = take_packet(sched, lane, now_ns);
		if (packet) {
			take_turn(sched, tenant);
			charge_packet(sched, lane, (struct qs_wire_size){ packet->len, packet->frames }, now_ns);
			lane->deficit -= packet->len;
		}
		if (!lane->flows.packets)
			retire_lane(sched, lane);
	}
	if (tenant->state == QS_READY)
		qs_heap_update(&sched->ready, &tenant->node, tenant->clock.next_ns);
	*from = lane;
	return packet;
}

u64 qs_sched_wake_ns(const struct qs_sched *sched, u64 now_ns)
{
	const struct qs_heap_entry *tenant = qs_heap_top(&sched->waiting_tenants);
	const struct qs_heap_entry *lane = qs_heap_top(&sched->waiting_lanes);

	if (!sched->memory)
		return 0;
	if (sched->retry_ns > now_ns || (!tenant && !lane))
		return sched->retry_ns;
	return !lane || (tenant && tenant->key < lane->key) ? tenant->key : lane->key;
}

struct qs_sched_lane *qs_sched_any_lane(const struct qs_sched *sched)
{
	const struct qs_heap_entry *top = qs_heap_top(&sched->ready) ?: qs_heap_top(&sched->waiting_tenants);

	if (top)
		return container_of(container_of(top->node, struct qs_sched_tenant, node)->lanes.head,
				    struct qs_sched_lane, link);
	top = qs_heap_top(&sched->waiting_lanes);
	return top ? container_of(top->node, struct qs_sched_lane, node) : NULL;
}

void qs_sched_flush(struct qs_sched *sched, struct qs_sched_lane *lane,
		    struct qs_fifo *dropped)
{
	struct qs_flows *flows = &lane->flows;

	while (flows->packets)
		drop_packet(sched, lane, qs_flows_pop(flows, qs_flows_next(flows, MAX_QUANTUM)), dropped);
	retire_lane(sched, lane);
}
