// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/netlink.h>
#include <linux/slab.h>

#include "lane.h"
#include "tenant.h"
#include "vm.h"

/* A cache of their own reports any that are left when the module unloads. */
static struct kmem_cache *cache;

static int check_lane_terms(const struct qs_lane_terms *terms, struct netlink_ext_ack *extack)
{
	if (terms->pair > QS_PAIR_MASK || terms->dscp > QS_MAX_DSCP ||
	    terms->feedback > QS_FEEDBACK_CONGESTED ||
	    terms->guarantee_bps < QS_MIN_RATE_BPS ||
	    terms->guarantee_bps > QS_MAX_RATE_BPS || terms->sent_bps > QS_MAX_RATE_BPS) {
		NL_SET_ERR_MSG(extack, "a lane's terms are out of range");
		return -ERANGE;
	}
	return 0;
}

static int add_lane_parts(struct qs_vm *vm, struct qs_lane *lane, const struct qs_uplink *uplink)
{
	struct qs_shard *shard;

	if (!uplink->shard_count)
		return 0;
	if (qs_parts_alloc(&lane->parts, uplink, QS_PART_STRIDE(struct qs_lane_part)))
		return -ENOMEM;
	qs_for_each_shard_of(shard, uplink) {
		struct qs_lane_part *part = qs_lane_part(lane, shard);

		part->lane = lane;
		qs_sched_init_lane(&part->queue, &qs_sender_part(&vm->sender, shard)->queue,
				   &lane->shared);
		qs_sched_set_rate(&part->queue, lane->probe.rate_bps);
	}
	return 0;
}

int qs_lanes_add_parts(struct qs_vm *vm, const struct qs_uplink *uplink)
{
	struct qs_lane *lane;
	int err = 0;
	u32 bucket;

	hash_for_each(vm->lanes, bucket, lane, by_pair)
		err = err ?: add_lane_parts(vm, lane, uplink);
	return err;
}

void qs_lanes_free_parts(struct qs_vm *vm, const struct qs_uplink *uplink)
{
	struct qs_lane *lane;
	u32 bucket;

	hash_for_each(vm->lanes, bucket, lane, by_pair)
		qs_parts_free(&lane->parts, uplink);
}

static void free_lanes(struct qs_host *host, struct list_head *lanes)
{
	struct qs_lane *lane, *next;
	struct qs_uplink *uplink;

	list_for_each_entry_safe(lane, next, lanes, in_batch) {
		qs_for_each_uplink(uplink, host)
			qs_parts_free(&lane->parts, uplink);
		kmem_cache_free(cache, lane);
	}
}

/* Gives the listed lanes their new rates in every shard, and removes the others. */
static void settle_lanes(struct qs_host *host, struct qs_vm *vm)
{
	struct hlist_node *next;
	struct qs_shard *shard;
	struct qs_lane *lane;
	LIST_HEAD(removed);
	LIST_HEAD(kept);
	u32 bucket;

	hash_for_each_safe(vm->lanes, bucket, next, lane, by_pair) {
		list_add(&lane->in_batch, lane->listed ? &kept : &removed);
		if (!lane->listed) {
			hash_del_rcu(&lane->by_pair);
			host->lane_count--;
		}
		lane->listed = false;
	}
	qs_for_each_shard(shard, host) {
		qs_shard_lock(shard);
		list_for_each_entry(lane, &kept, in_batch)
			qs_sched_set_rate(&qs_lane_part(lane, shard)->queue, lane->probe.rate_bps);
		list_for_each_entry(lane, &removed, in_batch)
			qs_shard_flush(shard, &qs_lane_part(lane, shard)->queue);
		qs_shard_unlock(shard);
	}
	free_lanes(host, &removed);
}

void qs_lanes_clear(struct qs_host *host, struct qs_vm *vm)
{
	settle_lanes(host, vm);
}

/* A pair can use whichever link is in service, which may be faster than what is sold. */
static u64 total_speed_of(struct qs_host *host)
{
	struct qs_uplink *uplink;
	u64 bps = 0;

	qs_for_each_uplink(uplink, host)
		bps += uplink->hooks ? uplink->speed_bps : 0;
	return clamp(bps, host->speed_bps, QS_MAX_RATE_BPS);
}

static void apply_lane_set(struct qs_host *host, struct qs_vm *vm,
			   const struct qs_lane_set *set, struct list_head *spares)
{
	u64 now_ns = ktime_get_ns(), speed_bps = total_speed_of(host), sum_bps = 0;
	u32 i;

	for (i = 0; i < set->count; i++) {
		const struct qs_lane_terms *terms = &set->terms[i];
		struct qs_lane *lane = qs_lane_find(vm, terms->pair);

		if (!lane) {
			lane = list_first_entry(spares, struct qs_lane, in_batch);
			list_del(&lane->in_batch);
			lane->pair = terms->pair;
			hash_add_rcu(vm->lanes, &lane->by_pair, lane->pair);
			host->lane_count++;
		}
		lane->listed = true;
		WRITE_ONCE(lane->dscp, terms->dscp);
		sum_bps += qs_probe_step(&lane->probe, terms, set->probing, speed_bps, now_ns);
		WRITE_ONCE(lane->guarantee_byte_time, qs_rate_of(terms->guarantee_bps).byte_time);
		WRITE_ONCE(lane->excess_dscp,
			   lane->probe.rate_bps > terms->guarantee_bps ? set->excess_dscp : 0);
	}
	qs_sched_set_pairs_rate(&vm->sender.shared, min(sum_bps, speed_bps));
	settle_lanes(host, vm);
	WRITE_ONCE(vm->lease_ns, now_ns + set->lease_ms * NSEC_PER_MSEC);
}

void qs_lanes_renew(struct qs_host *host, u32 lease_ms)
{
	u64 now_ns = ktime_get_ns(), until_ns = now_ns + lease_ms * NSEC_PER_MSEC;
	u32 slot;

	for (slot = 0; slot < QS_MAX_VMS; slot++) {
		struct qs_vm *vm = rcu_dereference(host->vms[slot]);
		u64 lease_ns = vm ? READ_ONCE(vm->lease_ns) : 0;

		/* New lanes that are set meanwhile keep their own lease. */
		if (lease_ns > now_ns && lease_ns < until_ns)
			cmpxchg64(&vm->lease_ns, lease_ns, until_ns);
	}
}

static int add_spare_lane(struct qs_host *host, struct qs_vm *vm, struct list_head *spares)
{
	struct qs_lane *lane = kmem_cache_zalloc(cache, GFP_KERNEL);
	struct qs_uplink *uplink;
	int err = 0;

	if (!lane)
		return -ENOMEM;
	list_add(&lane->in_batch, spares);
	qs_for_each_uplink(uplink, host)
		err = err ?: add_lane_parts(vm, lane, uplink);
	return err;
}

int qs_lanes_set(struct qs_host *host, struct qs_vm *vm,
		 const struct qs_lane_set *set, struct netlink_ext_ack *extack)
{
	LIST_HEAD(spares);
	u32 i, added = 0;
	int err = 0;

	for (i = 0; i < set->count && !err; i++) {
		err = check_lane_terms(&set->terms[i], extack);
		if (err || qs_lane_find(vm, set->terms[i].pair))
			continue;
		if (host->lane_count + ++added > QS_MAX_HOST_LANES) {
			NL_SET_ERR_MSG(extack, "the host has its limit of "
				       __stringify(QS_MAX_HOST_LANES) " lanes");
			err = -ENOSPC;
			break;
		}
		err = add_spare_lane(host, vm, &spares);
	}
	if (!err)
		apply_lane_set(host, vm, set, &spares);
	free_lanes(host, &spares);
	return err;
}

int __init qs_lane_init(void)
{
	cache = KMEM_CACHE(qs_lane, 0);
	return cache ? 0 : -ENOMEM;
}

void qs_lane_uninit(void)
{
	kmem_cache_destroy(cache);
}
