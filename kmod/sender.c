// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "host.h"

#define class_part(class, shard) qs_part(&(class)->parts, shard, struct qs_sched_tenant)

int qs_class_add_parts(struct qs_class *class, const struct qs_uplink *uplink)
{
	struct qs_shard *shard;

	if (!uplink->shard_count)
		return 0;
	if (qs_parts_alloc(&class->parts, uplink, QS_PART_STRIDE(struct qs_sched_tenant)))
		return -ENOMEM;
	qs_for_each_shard_of(shard, uplink) {
		class_part(class, shard)->shared = &class->shared;
		qs_sched_set_terms(class_part(class, shard), &class->terms);
	}
	return 0;
}

void qs_class_set(struct qs_host *host, struct qs_class *class, const struct qs_sched_terms *terms)
{
	struct qs_shard *shard;

	class->terms = *terms;
	qs_for_each_shard(shard, host) {
		qs_shard_lock(shard);
		qs_sched_set_terms(class_part(class, shard), terms);
		qs_shard_unlock(shard);
	}
}

static void update_sender_part(struct qs_sender *sender, struct qs_shard *shard)
{
	struct qs_sender_part *part = qs_sender_part(sender, shard);

	part->class = sender->class;
	part->queue.tenant = class_part(sender->class, shard);
	qs_sched_set_guarantee(&part->queue, sender->guarantee_bps);
}

int qs_sender_add_parts(struct qs_sender *sender, const struct qs_uplink *uplink)
{
	struct qs_shard *shard;

	if (!uplink->shard_count)
		return 0;
	if (qs_parts_alloc(&sender->parts, uplink, QS_PART_STRIDE(struct qs_sender_part)))
		return -ENOMEM;
	qs_for_each_shard_of(shard, uplink) {
		struct qs_sender_part *part = qs_sender_part(sender, shard);

		part->sender = sender;
		qs_sched_init_lane(&part->queue.lane, &part->queue, &sender->shared, NULL);
		update_sender_part(sender, shard);
	}
	return 0;
}

void qs_sender_free_parts(struct qs_sender *sender, const struct qs_uplink *uplink)
{
	struct qs_shard *shard;

	if (!sender->parts.by_uplink[uplink->index])
		return;
	qs_for_each_shard_of(shard, uplink)
		sender->held += qs_sender_part(sender, shard)->queue.held;
	qs_parts_free(&sender->parts, uplink);
}

void qs_sender_set(struct qs_host *host, struct qs_sender *sender, struct qs_class *class,
		   u64 guarantee_bps)
{
	bool is_moving = sender->class != class;
	struct qs_shard *shard;

	sender->class = class;
	sender->guarantee_bps = guarantee_bps;
	qs_for_each_shard(shard, host) {
		qs_shard_lock(shard);
		if (is_moving)
			qs_shard_flush(shard, &qs_sender_part(sender, shard)->queue);
		update_sender_part(sender, shard);
		qs_shard_unlock(shard);
	}
}

void qs_sender_flush(struct qs_host *host, struct qs_sender *sender)
{
	struct qs_shard *shard;

	qs_for_each_shard(shard, host) {
		qs_shard_lock(shard);
		qs_shard_flush(shard, &qs_sender_part(sender, shard)->queue);
		qs_shard_unlock(shard);
	}
}
