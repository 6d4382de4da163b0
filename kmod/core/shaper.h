/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * One link, shared without a lock by several schedulers, each on its own CPU.
 *
 * They pace against one clock, and each adds its time to that in batches. They keep
 * step by one virtual time: a scheduler that has packets bids with the start of its
 * next one, and may send while that is within a lead of the earliest bid.
 *
 * If the link has stood idle for half a burst, whoever asks may send, and virtual
 * time moves on to it. So a scheduler whose CPU cannot keep up holds nobody back, and
 * saves up no credit.
 *
 * A device that is slower than the clock is not idle, though. It serves its rings in
 * turn, and would share itself evenly if all were kept full. So the link does not
 * count as idle soon after a ring has stopped, and that ring's bid stands meanwhile.
 *
 * One ring can also be slow alone, by its CPU or a pause on its class, and the others
 * should then pass it. While they wait for it, that looks just like a slow device. So a
 * scheduler that is kept from sending, while others wait and the link has room, makes a
 * trial: it lets them pass, and sees who gains. If they gain only what it loses, the
 * device is the limit. Virtual time stood still for the trial, so they pay that back.
 * Otherwise they go on passing it until it keeps up again.
 */
#ifndef _QS_CORE_SHAPER_H
#define _QS_CORE_SHAPER_H

#include "pacer.h"

#define QS_MAX_SHARDS 8

/* A turn must outlast a late timer, or the link would idle at each handover. */
#define QS_TURNS_IN_A_BURST 4

#define QS_OWN_CACHE_LINE __attribute__((__aligned__(64)))

enum qs_standing {
	QS_AWAITED,	/* the others wait for the bid */
	QS_ON_TRIAL,	/* they pass it, but virtual time does not */
	QS_PASSED,	/* they ignore it */
};

/* Only its scheduler writes it. */
struct qs_bid {
	u64 start;
	u64 until_ns;	/* 0 once it is withdrawn */
	/* Of the ring that its last packet was for, or NULL. Any bit means stopped. */
	const unsigned long *ring_state;
	enum qs_standing standing;
} QS_OWN_CACHE_LINE;

struct qs_shaper {
	u64 next_ns QS_OWN_CACHE_LINE;
	u64 used_ns;	/* all the link's time that has been charged */
	u64 virtual_time QS_OWN_CACHE_LINE;
	u64 stopped_ns;	/* when a ring was last seen stopped */
	struct qs_bid bids[QS_MAX_SHARDS];
};

/* How much of the link's time one scheduler uses, and how much all do. */
struct qs_link_use {
	u64 own, all;
};

/* What a scheduler has seen since it last reviewed its standing. */
struct qs_review {
	u64 since_ns, until_ns;
	struct qs_link_use used_ns;	/* its own since then, and the shaper's count at that time */
	u64 due_ns;			/* when it would ask again if nothing kept it */
	u64 kept_ns;			/* how long its ring or its CPU has kept it from asking */
	struct qs_link_use awaited;	/* before its last trial, as fractions of the link */
	u64 trial_ns;			/* when that trial began */
};

/* A scheduler's use of a shaper. */
struct qs_shaper_user {
	struct qs_shaper *shaper;	/* NULL for one that has the link to itself */
	struct qs_bid *bid;
	struct qs_pacer owed;	/* its time is a duration, not yet on the shaper's clock */
	u64 earliest;		/* of all the bids, when it last read them */
	s64 turn_ns;		/* it reads them again after using so much of the link */
	struct qs_review review;
};

/* 0 if the packet whose virtual time is @start may leave, or else when to ask again. */
u64 qs_shaper_ask(struct qs_shaper_user *user, u64 start, u64 lead, u64 now_ns, u32 burst_ns);

void qs_shaper_charge(struct qs_shaper_user *user, const struct qs_rate *speed, u32 len,
		      u64 now_ns, u32 burst_ns);

static inline void qs_shaper_withdraw(struct qs_shaper_user *user)
{
	if (user->bid->until_ns)
		qs_write(&user->bid->until_ns, 0);
}

#endif
