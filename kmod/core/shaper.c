// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "heap.h"
#include "shaper.h"

#define BATCH_NS 20000
/*
 * A ring that is stopped for longer has hung, and must not hold up the others. It is also
 * how long one stop is remembered, since rings that are refilled together seldom see each other's.
 */
#define MAX_STOP_NS 100000000

#define REVIEW_NS 100000000ULL
/* A trial lasts long enough for a ring that is nearly as slow to join it, at its next review. */
#define TRIAL_NS (2 * REVIEW_NS)
/* How long what a trial has shown is believed. */
#define VERDICT_NS (100 * REVIEW_NS)

/* The whole link, as a fraction. */
#define WHOLE 65536

static bool is_any_ring_stopped(const struct qs_shaper *shaper, u64 now_ns)
{
	const struct qs_bid *bid;

	for (bid = shaper->bids; bid < shaper->bids + QS_MAX_SHARDS; bid++) {
		const unsigned long *ring_state = qs_read(&bid->ring_state);
		u64 until_ns = qs_read(&bid->until_ns);

		if (until_ns && until_ns + MAX_STOP_NS > now_ns && ring_state && qs_read(ring_state))
			return true;
	}
	return false;
}

struct earliest_bids {
	u64 awaited;
	u64 unpassed;	/* virtual time may move up to this */
};

/* Either may be the caller's own, which is @start. */
static struct earliest_bids earliest_bids(struct qs_shaper *shaper, u64 start, u64 now_ns, u32 burst_ns)
{
	u64 virtual_time = qs_read(&shaper->virtual_time), stopped_ns, patience_ns;
	struct earliest_bids earliest = { start, start };
	const struct qs_bid *bid;

	if (is_any_ring_stopped(shaper, now_ns))
		qs_write(&shaper->stopped_ns, now_ns);
	stopped_ns = qs_read(&shaper->stopped_ns);
	if (stopped_ns + MAX_STOP_NS <= now_ns && qs_read(&shaper->next_ns) + burst_ns / 2 <= now_ns)
		return earliest;
	/* A scheduler cannot renew its bid while its ring is stopped. */
	patience_ns = stopped_ns + burst_ns > now_ns ? MAX_STOP_NS : 0;
	for (bid = shaper->bids; bid < shaper->bids + QS_MAX_SHARDS; bid++) {
		u64 until_ns = qs_read(&bid->until_ns), other = qs_read(&bid->start);
		enum qs_standing standing = qs_read(&bid->standing);

		if (!until_ns || until_ns + patience_ns <= now_ns || qs_earlier(other, virtual_time))
			continue;
		if (standing == QS_AWAITED && qs_earlier(other, earliest.awaited))
			earliest.awaited = other;
		if (standing != QS_PASSED && qs_earlier(other, earliest.unpassed))
			earliest.unpassed = other;
	}
	return earliest;
}

static bool is_another_bidding(const struct qs_shaper_user *user, u64 now_ns)
{
	const struct qs_bid *bid;

	for (bid = user->shaper->bids; bid < user->shaper->bids + QS_MAX_SHARDS; bid++) {
		if (bid != user->bid && qs_read(&bid->until_ns) > now_ns)
			return true;
	}
	return false;
}

/* The review so far. */
struct period {
	u64 elapsed_ns;
	struct qs_link_use used_ns;
	bool has_gained;	/* the link has carried clearly more than at its pace before the trial */
	bool is_harmed;		/* the scheduler has lost more than the link has gained */
};

static struct period period_of(const struct qs_shaper_user *user, u64 now_ns, u32 burst_ns)
{
	const struct qs_review *review = &user->review;
	u64 elapsed_ns = now_ns - review->since_ns;
	u64 all_ns = qs_read(&user->shaper->used_ns) - review->used_ns.all;
	s64 gain_ns = all_ns - review->awaited.all * elapsed_ns / WHOLE;
	s64 loss_ns = review->awaited.own * elapsed_ns / WHOLE - review->used_ns.own;

	return (struct period){
		.elapsed_ns = elapsed_ns,
		.used_ns = { .own = review->used_ns.own, .all = all_ns },
		.has_gained = gain_ns > (s64)(all_ns / 16 + burst_ns),
		.is_harmed = loss_ns - gain_ns > burst_ns / QS_TURNS_IN_A_BURST,
	};
}

static enum qs_standing next_standing(struct qs_shaper_user *user, const struct period *period, u64 now_ns)
{
	struct qs_review *review = &user->review;
	struct qs_link_use use = {
		.own = period->used_ns.own * WHOLE / period->elapsed_ns,
		.all = period->used_ns.all * WHOLE / period->elapsed_ns,
	};
	bool is_slow = review->kept_ns > period->elapsed_ns - period->elapsed_ns / 8;
	bool is_stale = now_ns - review->trial_ns >= VERDICT_NS;

	if (user->bid->standing == QS_AWAITED) {
		bool has_room = use.all < WHOLE - WHOLE / 16;
		bool has_worsened = use.all < review->awaited.all - review->awaited.all / 4;

		if (!is_slow || !has_room || !(is_stale || has_worsened) || !is_another_bidding(user, now_ns))
			return QS_AWAITED;
		review->awaited = use;
		review->trial_ns = now_ns;
		return QS_ON_TRIAL;
	}
	if (user->bid->standing == QS_ON_TRIAL &&
	    (period->is_harmed || (!period->has_gained && is_another_bidding(user, now_ns))))
		return QS_AWAITED;
	/* A ring that has recovered stays full if the device serves it in turn, but it carries more. */
	if (!is_slow || is_stale || period->is_harmed || use.own > 2 * review->awaited.own) {
		review->trial_ns = now_ns - VERDICT_NS;
		return QS_AWAITED;
	}
	return QS_PASSED;
}

/* A trial that does harm ends at once. Any other change waits for the review's end. */
static void review_standing(struct qs_shaper_user *user, u64 now_ns, u32 burst_ns)
{
	struct period period = period_of(user, now_ns, burst_ns);
	struct qs_review *review = &user->review;

	if (now_ns <= review->since_ns || (now_ns < review->until_ns && !period.is_harmed))
		return;
	qs_write(&user->bid->standing, next_standing(user, &period, now_ns));
	review->since_ns = now_ns;
	/* Reviews end together, so that rings which are equally slow are passed together. */
	review->until_ns = (now_ns + REVIEW_NS / 2) / REVIEW_NS * REVIEW_NS +
			   (user->bid->standing == QS_ON_TRIAL ? TRIAL_NS : REVIEW_NS);
	review->used_ns = (struct qs_link_use){ .all = review->used_ns.all + period.used_ns.all };
	review->kept_ns = 0;
}

static u64 bid_and_ask(struct qs_shaper_user *user, u64 start, u64 lead, u64 now_ns, u32 burst_ns)
{
	struct qs_shaper *shaper = user->shaper;
	u64 next_ns = qs_read(&shaper->next_ns);
	u64 free_ns = next_ns > now_ns ? next_ns : now_ns;
	u32 turn_ns = burst_ns / QS_TURNS_IN_A_BURST;

	/* Its own bid has run out. After a pause of the whole device, so have all the others. */
	if (user->bid->until_ns && user->bid->until_ns <= now_ns)
		qs_write(&shaper->stopped_ns, now_ns);
	qs_write(&user->bid->start, start);
	qs_write(&user->bid->until_ns, free_ns + burst_ns);
	if (user->turn_ns <= 0 || start - user->earliest > lead) {
		struct earliest_bids earliest = earliest_bids(shaper, start, now_ns, burst_ns);

		user->earliest = earliest.awaited;
		if (start - user->earliest > lead)
			return free_ns + turn_ns / 4;
		user->turn_ns = turn_ns;
		/* If two race, virtual time may be a turn behind until the next. */
		if (qs_earlier(qs_read(&shaper->virtual_time), earliest.unpassed))
			qs_write(&shaper->virtual_time, earliest.unpassed);
	}
	return next_ns > now_ns ? next_ns : 0;
}

u64 qs_shaper_ask(struct qs_shaper_user *user, u64 start, u64 lead, u64 now_ns, u32 burst_ns)
{
	struct qs_review *review = &user->review;
	u64 retry_ns;

	if (user->bid->until_ns && review->due_ns < now_ns)
		review->kept_ns += now_ns - review->due_ns;
	if (user->bid->standing == QS_ON_TRIAL || review->until_ns <= now_ns)
		review_standing(user, now_ns, burst_ns);
	retry_ns = bid_and_ask(user, start, lead, now_ns, burst_ns);
	review->due_ns = retry_ns ?: now_ns;
	return retry_ns;
}

void qs_shaper_charge(struct qs_shaper_user *user, const struct qs_rate *speed, u32 len,
		      u64 now_ns, u32 burst_ns)
{
	u64 before_ns = user->owed.next_ns;

	qs_pacer_advance(&user->owed, speed, len);
	user->turn_ns -= user->owed.next_ns - before_ns;
	if (user->owed.next_ns < BATCH_NS)
		return;
	qs_bucket_charge(&user->shaper->next_ns, user->owed.next_ns, burst_ns, now_ns);
	qs_add(&user->shaper->used_ns, user->owed.next_ns);
	user->review.used_ns.own += user->owed.next_ns;
	user->owed.next_ns = 0;
}
