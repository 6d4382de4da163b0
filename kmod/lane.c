// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/netlink.h>
#include <linux/slab.h>

#include "lane.h"
#include "tenant.h"
#include "vm.h"

static struct qs_lane *find(struct qs_vm *vm, u32 pair)
{
	struct qs_lane *lane;

	hash_for_each_possible(vm->lanes, lane, by_pair, pair) {
		if (lane->pair == pair)
			return lane;
	}
	return NULL;
}

struct qs_sched_lane *qs_lane_choose(struct qs_vm *vm, u32 hash,
				     struct qs_wire_size size, u64 now_ns, bool *wake)
{
	struct qs_tenant *tenant =
		container_of(vm->sender.queue.tenant, struct qs_tenant, class);
	u32 pair = hash & QS_PAIR_MASK;
	struct qs_lane *lane;

	if (pair)
		qs_pairs_count(vm->pairs->sending, pair, size, false, now_ns);
	lane = now_ns < vm->lease_ns ? find(vm, pair) ?: find(vm, 0) : NULL;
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

static int check(const struct qs_lane_terms *terms, struct netlink_ext_ack *extack)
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

	hash_for_each_safe(vm->lanes, bucket, next, lane, by_pair) {
		if (!lane->listed) {
			qs_shard_flush(vm->sender.shard, &lane->queue);
			hash_del(&lane->by_pair);
			host->lane_count--;
			kfree(lane);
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

static void apply(struct qs_host *host, struct qs_vm *vm,
		  const struct qs_lane_set *set, struct hlist_head *spares)
{
	u64 now_ns = ktime_get_ns();
	u32 i;

	for (i = 0; i < set->count; i++) {
		const struct qs_lane_terms *terms = &set->terms[i];
		struct qs_lane *lane = find(vm, terms->pair);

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
		err = check(&set->terms[i], extack);
		if (err || find(vm, set->terms[i].pair))
			continue;
		if (host->lane_count + ++added > QS_MAX_HOST_LANES) {
			NL_SET_ERR_MSG(extack, "the host has its limit of "
				       __stringify(QS_MAX_HOST_LANES) " lanes");
			err = -ENOSPC;
			break;
		}
		lane = kzalloc(sizeof(*lane), GFP_KERNEL);
		if (lane)
			hlist_add_head(&lane->by_pair, &spares);
		else
			err = -ENOMEM;
	}
	if (!err) {
		qs_shard_lock(vm->sender.shard);
		apply(host, vm, set, &spares);
		qs_shard_unlock(vm->sender.shard);
	}
	while ((lane = take_spare(&spares)))
		kfree(lane);
	return err;
}
