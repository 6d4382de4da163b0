/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The rate of a held lane, which may change thousands of times a second.
 *
 * The lane's bucket runs on a clock that counts the bytes that its rates have allowed so far.
 * So a debt is a number of bytes, and is paid off at whatever rate holds from moment to moment.
 * Each part of the lane has a copy of the pace, and they share the bucket.
 */
#ifndef _QS_CORE_PACE_H
#define _QS_CORE_PACE_H

#include "room.h"

/* The clock counts parts of a byte, since a slow lane earns less than one between two changes. */
#define QS_PACE_SHIFT 8
/* After a fall of the rate, the room follows within about this long, so a brief dip drops nothing. */
#define QS_ROOM_LAG_NS 128000000

/* All zeroes is that of a free lane. */
struct qs_pace {
	u64 since_ns, clock;	/* what the clock showed then */
	u64 burst;
	u64 room_bps;
	u32 earned_memory;	/* the part of its room that comes from its rate */
	struct qs_limit limit;
	struct qs_rate safe;	/* what leaves above this is excess; all zeroes if nothing is */
};

static inline bool qs_pace_holds(const struct qs_pace *pace)
{
	return pace->limit.rate.bps;
}

static inline u64 qs_pace_span(const struct qs_pace *pace, u64 duration_ns)
{
	return (duration_ns << (QS_TIME_SHIFT + QS_PACE_SHIFT)) / pace->limit.rate.byte_time;
}

static inline u64 qs_pace_clock(const struct qs_pace *pace, u64 now_ns)
{
	return pace->clock + qs_pace_span(pace, now_ns - pace->since_ns);
}

/* When the clock will show @clock, or 0 if it did before the last change. */
static inline u64 qs_pace_moment_ns(const struct qs_pace *pace, u64 clock)
{
	s64 bytes = (s64)(clock - pace->clock) >> QS_PACE_SHIFT;

	return bytes > 0 ? pace->since_ns + (bytes * pace->limit.rate.byte_time >> QS_TIME_SHIFT) : 0;
}

/* Holds the lane to @bps from now on. @safe_bps is 0 if nothing is excess. A lane that was free needs a full bucket. */
static inline void qs_pace_change(struct qs_pace *pace, u64 bps, u64 safe_bps, u64 burst_ns, u64 now_ns)
{
	u64 elapsed_ns = qs_least(now_ns - pace->since_ns, QS_ROOM_LAG_NS);
	struct qs_rate room;

	if (qs_pace_holds(pace))
		pace->clock = qs_pace_clock(pace, now_ns);
	pace->since_ns = now_ns;
	pace->room_bps = qs_most(bps, pace->room_bps - (pace->room_bps >> 8) * elapsed_ns / (QS_ROOM_LAG_NS >> 8));
	room = (struct qs_rate){ .bps = pace->room_bps };
	pace->earned_memory = qs_queue_memory(&room, QS_VM_QUEUE_MS);
	pace->limit = qs_limit_at(bps, true);
	pace->limit.memory += pace->earned_memory - qs_queue_memory(&pace->limit.rate, QS_VM_QUEUE_MS);
	pace->safe = safe_bps ? qs_rate_of(safe_bps) : (struct qs_rate){};
	pace->burst = qs_pace_span(pace, burst_ns);
}

#endif
