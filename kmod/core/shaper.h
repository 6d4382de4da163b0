/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * One link, shared without a lock by several schedulers, each on its own CPU.
 *
 * They pace against one clock, and each adds its time to that in batches. They
 * take turns by one virtual time: a scheduler that has packets bids with the start
 * of its next one, and gets a turn when no other's bid is earlier. Several can
 * be in their turns at once. Each is then within a turn of its fair share.
 *
 * If the shaper has stood idle for half a burst, whoever asks gets a turn, and
 * virtual time moves on to it. So a scheduler that stalls, or whose CPU cannot
 * keep up, holds nobody back and saves up no credit.
 */
#ifndef _QS_CORE_SHAPER_H
#define _QS_CORE_SHAPER_H

#include "pacer.h"

#define QS_MAX_SHARDS 8

#define QS_OWN_CACHE_LINE __attribute__((__aligned__(64)))

/* Only its scheduler writes it. */
struct qs_bid {
	u64 start;
	u64 until_ns;
} QS_OWN_CACHE_LINE;

struct qs_shaper {
	u64 next_ns QS_OWN_CACHE_LINE;
	u64 virtual_time QS_OWN_CACHE_LINE;
	struct qs_bid bids[QS_MAX_SHARDS];
};

/* A scheduler's use of a shaper. */
struct qs_shaper_user {
	struct qs_shaper *shaper;	/* NULL for one that has the link to itself */
	struct qs_bid *bid;
	struct qs_pacer owed;	/* its time is a duration, not yet on the shaper's clock */
	s64 turn_ns;		/* what is left of its turn */
};

/* 0 if the packet whose virtual time is @start may leave, or else when to ask again. */
u64 qs_shaper_ask(struct qs_shaper_user *user, u64 start, u64 now_ns, u32 burst_ns);

void qs_shaper_charge(struct qs_shaper_user *user, const struct qs_rate *speed, u32 len,
		      u64 now_ns, u32 burst_ns);

static inline void qs_shaper_withdraw(struct qs_shaper_user *user)
{
	if (user->bid->until_ns)
		qs_write(&user->bid->until_ns, 0);
}

#endif
