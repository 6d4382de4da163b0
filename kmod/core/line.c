// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "heap.h"
#include "line.h"

#define BATCH_NS 20000
/* A turn must outlast a late timer, or the line would idle at each handover. */
#define TURNS_IN_A_BURST 4

static bool is_first(const struct qs_seat *seat, u64 start, u64 now_ns)
{
	const struct qs_claim *claim, *claims = seat->line->claims;

	for (claim = claims; claim < claims + QS_MAX_SEATS; claim++) {
		if (claim != seat->claim && qs_read(&claim->until_ns) > now_ns &&
		    qs_earlier(qs_read(&claim->start), start))
			return false;
	}
	return true;
}

u64 qs_seat_ask(struct qs_seat *seat, u64 start, u64 now_ns, u32 burst_ns)
{
	struct qs_line *line = seat->line;
	u64 next_ns = qs_read(&line->next_ns);
	u64 free_ns = next_ns > now_ns ? next_ns : now_ns;
	u32 turn_ns = burst_ns / TURNS_IN_A_BURST;

	qs_write(&seat->claim->start, start);
	qs_write(&seat->claim->until_ns, free_ns + burst_ns);
	if (seat->turn_ns <= 0) {
		if (next_ns + burst_ns / 2 > now_ns && !is_first(seat, start, now_ns))
			return free_ns + turn_ns / 4;
		seat->turn_ns = turn_ns;
		/* If two race, virtual time may be a turn behind until the next. */
		if (qs_earlier(qs_read(&line->virtual_time), start))
			qs_write(&line->virtual_time, start);
	}
	return next_ns > now_ns ? next_ns : 0;
}

void qs_seat_charge(struct qs_seat *seat, const struct qs_rate *speed, u32 len,
		    u64 now_ns, u32 burst_ns)
{
	u64 before_ns = seat->owed.next_ns, old_ns, from_ns;

	qs_pacer_advance(&seat->owed, speed, len);
	seat->turn_ns -= seat->owed.next_ns - before_ns;
	if (seat->owed.next_ns < BATCH_NS)
		return;
	do {
		old_ns = qs_read(&seat->line->next_ns);
		from_ns = old_ns + burst_ns < now_ns ? now_ns - burst_ns : old_ns;
	} while (!qs_swap(&seat->line->next_ns, old_ns, from_ns + seat->owed.next_ns));
	seat->owed.next_ns = 0;
}
