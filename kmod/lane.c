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

static void remove_unlisted(struct qs_host *host, struct qs_vm *vm)
{
	struct hlist_node *next;
	struct qs_lane *lane;
	u32 bucket;

	qs_shard_assert_locked(vm->sender.shard);
	hash_for_each_safe(vm->lanes, bucket, next, lane, by_pair) {
		if (!lane->listed) {
			qs_shard_flush(vm->sender.shard, &lane->queue);
			hash_del(&lane->by_pair);
			host->lane_count--;
			kmem_cache_free(cache, lane);
		} else {
			lane->listed = false;
		}
	}
}

void qs_lanes_clear(struct qs_host *host, struct qs_vm *vm)
{
	remove_unlisted(host, vm);
}

static struct qs_lane *take_spare(struct hlist_head *spares)
{
	struct qs_lane *lane = hlist_entry_safe(spares->first, struct qs_lane, by_pair);

	if (lane)
		hlist_del(&lane->by_pair);
	return lane;
}

static void apply_lane_set(struct qs_host *host, struct qs_vm *vm,
			   const struct qs_lane_set *set, struct hlist_head *spares)
{
	u64 now_ns = ktime_get_ns();
	u32 i;

	for (i = 0; i < set->count; i++) {
		const struct qs_lane_terms *terms = &set->terms[i];
		struct qs_lane *lane = qs_lane_find(vm, terms->pair);

		if (!lane) {
			lane = take_spare(spares);
			lane->pair = terms->pair;
			qs_sched_init_lane(&lane->queue, &vm->sender.queue);
			hash_add(vm->lanes, &lane->by_pair, lane->pair);
			host->lane_count++;
		}
		lane->listed = true;
		lane->dscp = terms->dscp;
		qs_sched_set_rate(&lane->queue,
				  qs_probe_step(&lane->probe, terms, set->probing,
						vm->sender.shard->sched.speed.bps, now_ns));
	}
	remove_unlisted(host, vm);
	vm->lease_ns = now_ns + set->lease_ms * NSEC_PER_MSEC;
}

int qs_lanes_set(struct qs_host *host, struct qs_vm *vm,
		 const struct qs_lane_set *set, struct netlink_ext_ack *extack)
{
	struct qs_lane *lane;
	HLIST_HEAD(spares);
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
		lane = kmem_cache_zalloc(cache, GFP_KERNEL);
		if (lane)
			hlist_add_head(&lane->by_pair, &spares);
		else
			err = -ENOMEM;
	}
	if (!err) {
		qs_shard_lock(vm->sender.shard);
		apply_lane_set(host, vm, set, &spares);
		qs_shard_unlock(vm->sender.shard);
	}
	while ((lane = take_spare(&spares)))
		kmem_cache_free(cache, lane);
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
