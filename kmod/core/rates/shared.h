/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The memory that the packet path and the rate controller share. No lock guards it. All zeroes is no controller. */
#ifndef _QS_CORE_RATES_SHARED_H
#define _QS_CORE_RATES_SHARED_H

#include "../../uapi/rates.h"
#include "../types.h"

/* Tells when traffic is above a rate, and reads the clock only once for each step of bytes. */
struct qs_gauge {
	u64 bytes;
	u64 mark_bytes, mark_ns;
	u64 high_ns;			/* when it was last too fast */
	u64 step_bytes, step_ns;	/* the controller's: so much in so little time is too fast */
};

/* Packets for the place take lanes. */
#define QS_PLACE_WATCHED 1
/* A port that no host can meter is on the way, so a limited sender's packets count on the gauge of departures. */
#define QS_PLACE_UNMETERED 2

struct qs_traffic {
	struct qs_gauge arrivals[QS_MAX_UPLINKS];	/* all that comes by each link */
	struct qs_gauge departures;
	u64 stranger_bytes[QS_STRANGE_PLACES];		/* what has arrived for unknown addresses */

	/* The controller writes the rest. */
	u32 needs_places, counts_strangers, outside_place, pad;
	u8 places[QS_MAX_PLACES];
};

/* Counts a packet. If it returns true, ask qs_gauge_is_high(). */
static __always_inline bool qs_gauge_count(struct qs_gauge *gauge, u32 len)
{
	u64 step_bytes = qs_read(&gauge->step_bytes);

	if (!step_bytes)
		return false;
	qs_add(&gauge->bytes, len);
	return qs_read(&gauge->bytes) - qs_read(&gauge->mark_bytes) >= step_bytes;
}

/* If it returns true and the controller sleeps, run the controller at once. */
static __always_inline bool qs_gauge_is_high(struct qs_gauge *gauge, u64 now_ns)
{
	u64 bytes = qs_read(&gauge->bytes), counted = bytes - qs_read(&gauge->mark_bytes);
	u64 elapsed_ns = qs_least(now_ns - qs_read(&gauge->mark_ns), 1ULL << 32);

	qs_write(&gauge->mark_bytes, bytes);
	qs_write(&gauge->mark_ns, now_ns);
	if (elapsed_ns * qs_read(&gauge->step_bytes) >= counted * qs_read(&gauge->step_ns))
		return false;
	qs_write(&gauge->high_ns, now_ns);
	return true;
}

static __always_inline bool qs_traffic_needs_places(const struct qs_traffic *traffic)
{
	return qs_read(&traffic->needs_places);
}

static __always_inline bool qs_traffic_counts_strangers(const struct qs_traffic *traffic)
{
	return qs_read(&traffic->counts_strangers);
}

/* QS_PLACE_WATCHED and QS_PLACE_UNMETERED. */
static __always_inline u8 qs_traffic_place(const struct qs_traffic *traffic, u32 place)
{
	return place < QS_MAX_PLACES ? qs_read(&traffic->places[place]) : 0;
}

#endif
