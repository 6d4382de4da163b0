// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/slab.h>

#include "queued.h"

/* After queued.h, which defines qs_role_of(). */
#include "core/rates/traffic.h"

#define NO_PLACE QS_MAX_PLACES
#define LANE_GFP (GFP_ATOMIC | __GFP_NOWARN)

/* Caches of their own report any that are left when the module unloads. */
static struct kmem_cache *lane_cache, *part_cache;

static const struct qs_policy no_policy;

static u32 place_of(struct qs_host *host, struct sk_buff *skb)
{
	struct qs_frame frame = qs_skb_is_plain(skb) ? qs_plain_frame(skb->data) : qs_skb_parse(skb);
	struct qs_headers headers = {};
	u32 place;

	if (frame.kind == QS_FRAME_MALFORMED || qs_skb_is_express(skb))
		return NO_PLACE;
	qs_skb_read_headers(skb, &frame, &headers);
	rcu_read_lock();
	place = qs_place_ahead(&host->rates.traffic, &host->addresses,
			       qs_host_policy(host) ?: &no_policy, &headers);
	rcu_read_unlock();
	return place;
}

static unsigned long key_of(const void *owner, u32 place)
{
	return (unsigned long)owner + place;
}

static struct qs_lane_part *find_part(struct qs_shard *shard, const struct qs_sched_vm *vm, u32 place)
{
	struct qs_lane_part *part;

	hash_for_each_possible(shard->lane_table, part, by_key, key_of(vm, place)) {
		if (part->queue.vm == vm && part->place == place)
			return part;
	}
	return NULL;
}

static struct qs_lane *find_or_add_lane(struct qs_lanes *lanes, struct qs_sender *sender, u32 place)
{
	struct qs_lane *lane;

	hash_for_each_possible(lanes->table, lane, by_key, key_of(sender, place)) {
		if (lane->sender == sender && lane->rate.place == place)
			return lane;
	}
	lane = lanes->count < QS_MAX_RATE_LANES ? kmem_cache_zalloc(lane_cache, LANE_GFP) : NULL;
	if (!lane)
		return NULL;
	lane->sender = sender;
	lane->rate.place = place;
	hash_add(lanes->table, &lane->by_key, key_of(sender, place));
	WRITE_ONCE(lanes->count, lanes->count + 1);
	return lane;
}

static void free_lane(struct qs_lanes *lanes, struct qs_lane *lane)
{
	qs_add(&lane->sender->shared.earned_memory, -(s64)lane->pace.earned_memory);
	hash_del(&lane->by_key);
	WRITE_ONCE(lanes->count, lanes->count - 1);
	kmem_cache_free(lane_cache, lane);
}

/* With no room or no memory for it, the packet goes uncounted, and the next one tries again. */
static noinline struct qs_lane_part *add_part(struct qs_shard *shard, struct qs_sched_lane *own,
					      u32 place, u64 now_ns)
{
	struct qs_lane_part *part = kmem_cache_zalloc(part_cache, LANE_GFP);
	struct qs_rates *rates = &shard->host->rates;

	if (!part)
		return NULL;
	spin_lock(&rates->lanes.lock);
	part->lane = find_or_add_lane(&rates->lanes, qs_part_of(own)->sender, place);
	if (part->lane)
		part->lane->part_count++;
	spin_unlock(&rates->lanes.lock);
	if (!part->lane) {
		kmem_cache_free(part_cache, part);
		return NULL;
	}
	part->place = place;
	qs_sched_init_lane(&part->queue, own->vm, &part->lane->shared, &part->pace);
	hash_add(shard->lane_table, &part->by_key, key_of(own->vm, place));
	list_add_tail(&part->in_shard, &shard->lane_parts);
	/* The controller may have gone to sleep since this packet found its place watched. See run_controller(). */
	smp_mb();
	qs_alarm_wake(&rates->alarm, now_ns);
	return part;
}

static void free_part(struct qs_lanes *lanes, struct qs_shard *shard, struct qs_lane_part *part)
{
	qs_sched_set_pace(&shard->sched, &part->queue, &(struct qs_pace){});
	hash_del(&part->by_key);
	list_del(&part->in_shard);
	spin_lock(&lanes->lock);
	if (!--part->lane->part_count)
		free_lane(lanes, part->lane);
	spin_unlock(&lanes->lock);
	kmem_cache_free(part_cache, part);
}

struct qs_sched_lane *qs_lanes_held_for(struct qs_shard *shard, struct qs_sched_lane *own,
					struct sk_buff *skb)
{
	struct qs_lane_part *part = find_part(shard, own->vm, place_of(shard->host, skb));

	return part && qs_pace_holds(&part->pace) ? &part->queue : NULL;
}

void qs_lanes_count(struct qs_shard *shard, struct qs_sched_lane *from, struct sk_buff *skb,
		    struct qs_wire_size size, u64 now_ns)
{
	struct qs_lane_part *part = qs_sched_is_own(from) ? NULL : container_of(from, struct qs_lane_part, queue);
	u32 place = part ? part->place : place_of(shard->host, skb);
	u32 len = qs_wire_len(size, shard->sched.framing);
	struct qs_rates *rates = &shard->host->rates;
	u8 flags = qs_traffic_place(&rates->traffic, place);

	if (flags & QS_PLACE_UNMETERED && from->vm->tenant->limited)
		qs_rates_gauge(rates, &rates->traffic.departures, len);
	if (!part && flags & QS_PLACE_WATCHED)
		part = find_part(shard, from->vm, place) ?: add_part(shard, from, place, now_ns);
	if (part)
		part->sent_bytes += len;
}

/*
 * The kernel may reset a qdisc that it has deactivated without taking its lock, so a run keeps out of
 * that shard. A grace period lies between the two, and a reset is over once the qdisc is empty.
 */
static bool is_due_a_visit(const struct qs_shard *shard)
{
	return !list_empty(&shard->lane_parts) &&
	       !(test_bit(__QDISC_STATE_DEACTIVATED, &shard->qdisc->state) && smp_load_acquire(&shard->qdisc->q.qlen));
}

static void gather_part(struct qs_lanes *lanes, struct qs_shard *shard, struct qs_lane_part *part,
			u64 now_ns)
{
	const struct qs_sched_vm *vm = part->queue.vm;
	struct qs_rate_lane *rate = &part->lane->rate;

	if (part->lane->round != lanes->round) {
		part->lane->round = lanes->round;
		lanes->gathered[lanes->gathered_count++] = rate;
		rate->tenant = READ_ONCE(qs_tenant_of(qs_part_of(&vm->lane))->claim_id);
		rate->guarantee_bps = qs_sched_limit(&vm->lane)->rate.bps;
		rate->is_limited = vm->tenant->limited;
		rate->may_borrow = !qs_sched_is_closed(vm->tenant);
		rate->is_waiting = false;
	}
	rate->sent_bytes += part->sent_bytes;
	part->sent_bytes = 0;
	rate->is_waiting |= qs_sched_waits_for_pace(&shard->sched, &part->queue, now_ns);
}

void qs_lanes_gather(struct qs_lanes *lanes, u64 now_ns)
{
	struct qs_lane_part *part;
	struct qs_shard *shard;

	lanes->round++;
	lanes->gathered_count = 0;
	list_for_each_entry(shard, &lanes->shards, in_lanes) {
		if (!is_due_a_visit(shard))
			continue;
		spin_lock(qdisc_lock(shard->qdisc));
		list_for_each_entry(part, &shard->lane_parts, in_shard)
			gather_part(lanes, shard, part, now_ns);
		spin_unlock(qdisc_lock(shard->qdisc));
	}
}

static void change_pace(struct qs_lane *lane, u64 burst_ns, u64 now_ns)
{
	const struct qs_rate_lane *rate = &lane->rate;
	s64 memory = lane->pace.earned_memory;

	if (!rate->is_limited || !rate->rate_bps || rate->rate_bps > QS_MAX_RATE_BPS) {
		lane->pace = (struct qs_pace){};
	} else {
		if (!qs_pace_holds(&lane->pace))
			qs_write(&lane->shared.bucket, 0);
		qs_pace_change(&lane->pace, rate->rate_bps, rate->safe_bps < rate->rate_bps ? rate->safe_bps : 0,
			       burst_ns, now_ns);
	}
	if (memory != lane->pace.earned_memory)
		qs_add(&lane->sender->shared.earned_memory, lane->pace.earned_memory - memory);
}

static void apply_to_shard(struct qs_lanes *lanes, struct qs_shard *shard, u64 burst_ns)
{
	struct qs_lane_part *part, *next;
	u64 wake_ns = QS_NEVER;

	list_for_each_entry_safe(part, next, &shard->lane_parts, in_shard) {
		if (part->lane->round != lanes->round)
			continue;
		wake_ns = min(wake_ns, qs_sched_set_pace(&shard->sched, &part->queue, &part->lane->pace));
		if (part->lane->rate.is_spent && !part->queue.flows.packets && !part->sent_bytes)
			free_part(lanes, shard, part);
	}
	shard->lane_slack_ns = burst_ns / 4;
	if (wake_ns != QS_NEVER && (!hrtimer_is_queued(&shard->watchdog.timer) ||
				    wake_ns < ktime_to_ns(hrtimer_get_softexpires(&shard->watchdog.timer))))
		qs_shard_wake_at(shard, wake_ns);
}

void qs_lanes_apply(struct qs_lanes *lanes, u64 burst_ns, u64 now_ns)
{
	struct qs_shard *shard;
	u32 i;

	for (i = 0; i < lanes->gathered_count; i++)
		change_pace(container_of(lanes->gathered[i], struct qs_lane, rate), burst_ns, now_ns);
	list_for_each_entry(shard, &lanes->shards, in_lanes) {
		if (!is_due_a_visit(shard))
			continue;
		spin_lock(qdisc_lock(shard->qdisc));
		apply_to_shard(lanes, shard, burst_ns);
		spin_unlock(qdisc_lock(shard->qdisc));
	}
}

void qs_lanes_forget(struct qs_lanes *lanes, struct qs_shard *shard, const struct qs_sender *sender)
{
	struct qs_lane_part *part, *next;

	spin_lock(qdisc_lock(shard->qdisc));
	list_for_each_entry_safe(part, next, &shard->lane_parts, in_shard) {
		if (!sender || part->lane->sender == sender)
			free_part(lanes, shard, part);
	}
	spin_unlock(qdisc_lock(shard->qdisc));
}

int __init qs_lanes_init(void)
{
	lane_cache = KMEM_CACHE(qs_lane, 0);
	part_cache = KMEM_CACHE(qs_lane_part, 0);
	if (lane_cache && part_cache)
		return 0;
	qs_lanes_uninit();
	return -ENOMEM;
}

void qs_lanes_uninit(void)
{
	kmem_cache_destroy(part_cache);
	kmem_cache_destroy(lane_cache);
}
