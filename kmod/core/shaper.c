// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "heap.h"
#include "shaper.h"

#define BATCH_NS 20000
/* A turn must outlast a late timer, or the shaper would idle at each handover. */
#define TURNS_IN_A_BURST 4

static bool is_first(const struct qs_shaper_user *user, u64 start, u64 now_ns)
{
	const struct qs_bid *bid, *bids = user->shaper->bids;

	for (bid = bids; bid < bids + QS_MAX_SHARDS; bid++) {
		if (bid != user->bid && qs_read(&bid->until_ns) > now_ns &&
		    qs_earlier(qs_read(&bid->start), start))
			return false;
	}
	return true;
}

u64 qs_shaper_ask(struct qs_shaper_user *user, u64 start, u64 now_ns, u32 burst_ns)
{
	struct qs_shaper *shaper = user->shaper;
	u64 next_ns = qs_read(&shaper->next_ns);
	u64 free_ns = next_ns > now_ns ? next_ns : now_ns;
	u32 turn_ns = burst_ns / TURNS_IN_A_BURST;

	qs_write(&user->bid->start, start);
	qs_write(&user->bid->until_ns, free_ns + burst_ns);
	if (user->turn_ns <= 0) {
		if (next_ns + burst_ns / 2 > now_ns && !is_first(user, start, now_ns))
			return free_ns + turn_ns / 4;
		user->turn_ns = turn_ns;
		/* If two race, virtual time may be a turn behind until the next. */
		if (qs_earlier(qs_read(&shaper->virtual_time), start))
			qs_write(&shaper->virtual_time, start);
	}
	return next_ns > now_ns ? next_ns : 0;
}

void qs_shaper_charge(struct qs_shaper_user *user, const struct qs_rate *speed, u32 len,
		      u64 now_ns, u32 burst_ns)
{
	u64 before_ns = user->owed.next_ns, old_ns, from_ns;

	qs_pacer_advance(&user->owed, speed, len);
	user->turn_ns -= user->owed.next_ns - before_ns;
	if (user->owed.next_ns < BATCH_NS)
		return;
	do {
		old_ns = qs_read(&user->shaper->next_ns);
		from_ns = old_ns + burst_ns < now_ns ? now_ns - burst_ns : old_ns;
	} while (!qs_swap(&user->shaper->next_ns, old_ns, from_ns + user->owed.next_ns));
	user->owed.next_ns = 0;
}
