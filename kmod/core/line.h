/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * One link, shared without a lock by several schedulers, each on its own CPU.
 *
 * They pace against one clock, and each adds its time to that in batches. They
 * take turns by one virtual time: a scheduler that has packets claims the start
 * of its next one, and gets a turn when no other's claim is earlier. Several can
 * be in their turns at once. Each is then within a turn of its fair share.
 *
 * If the line has stood idle for half a burst, whoever asks gets a turn, and
 * virtual time moves on to it. So a scheduler that stalls, or whose CPU cannot
 * keep up, holds nobody back and saves up no credit.
 */
#ifndef _QS_CORE_LINE_H
#define _QS_CORE_LINE_H

#include "pacer.h"

#define QS_MAX_SEATS 8

#define QS_OWN_CACHE_LINE __attribute__((__aligned__(64)))

/* Only its scheduler writes it. */
struct qs_claim {
	u64 start;
	u64 until_ns;
} QS_OWN_CACHE_LINE;

struct qs_line {
	u64 next_ns QS_OWN_CACHE_LINE;
	u64 virtual_time QS_OWN_CACHE_LINE;
	struct qs_claim claims[QS_MAX_SEATS];
};

/* A scheduler's place on a line. */
struct qs_seat {
	struct qs_line *line;	/* NULL for one that has the link to itself */
	struct qs_claim *claim;
	struct qs_pacer owed;	/* time that is not on the line's clock yet */
	s64 turn_ns;		/* what is left of its turn */
};

/* 0 if the packet whose virtual time is @start may leave, or else when to ask again. */
u64 qs_seat_ask(struct qs_seat *seat, u64 start, u64 now_ns, u32 burst_ns);

void qs_seat_charge(struct qs_seat *seat, const struct qs_rate *speed, u32 len,
		    u64 now_ns, u32 burst_ns);

static inline void qs_seat_withdraw(struct qs_seat *seat)
{
	if (seat->claim->until_ns)
		qs_write(&seat->claim->until_ns, 0);
}

#endif
