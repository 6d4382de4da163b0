// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "heap.h"
#include "shaper.h"

#define BATCH_NS 20000
/*
 * A ring that is stopped for longer has hung, and must not hold up the others. It is also
 * how long one stop is remembered, since rings that are refilled together seldom see each other's.
 */
#define MAX_STOP_NS 100000000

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

/* The earliest bid that is to be waited for. That may be the caller's own, which is @start. */
static u64 earliest_bid(struct qs_shaper *shaper, u64 start, u64 now_ns, u32 burst_ns)
{
	u64 virtual_time = qs_read(&shaper->virtual_time), stopped_ns, patience_ns;
	const struct qs_bid *bid;

	if (is_any_ring_stopped(shaper, now_ns))
		qs_write(&shaper->stopped_ns, now_ns);
	stopped_ns = qs_read(&shaper->stopped_ns);
	if (stopped_ns + MAX_STOP_NS <= now_ns && qs_read(&shaper->next_ns) + burst_ns / 2 <= now_ns)
		return start;
	/* A scheduler cannot renew its bid while its ring is stopped. */
	patience_ns = stopped_ns + burst_ns > now_ns ? MAX_STOP_NS : 0;
	for (bid = shaper->bids; bid < shaper->bids + QS_MAX_SHARDS; bid++) {
		u64 until_ns = qs_read(&bid->until_ns), other = qs_read(&bid->start);

		if (until_ns && until_ns + patience_ns > now_ns && qs_earlier(other, start) &&
		    !qs_earlier(other, virtual_time))
			start = other;
	}
	return start;
}

u64 qs_shaper_ask(struct qs_shaper_user *user, u64 start, u64 lead, u64 now_ns, u32 burst_ns)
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
		user->earliest = earliest_bid(shaper, start, now_ns, burst_ns);
		if (start - user->earliest > lead)
			return free_ns + turn_ns / 4;
		user->turn_ns = turn_ns;
		/* If two race, virtual time may be a turn behind until the next. */
		if (qs_earlier(qs_read(&shaper->virtual_time), user->earliest))
			qs_write(&shaper->virtual_time, user->earliest);
	}
	return next_ns > now_ns ? next_ns : 0;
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
	user->owed.next_ns = 0;
}
