/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * CoDel (RFC 8289), for one flow. Once its packets have waited longer than a target for
 * a whole interval, one is signalled by a mark or a drop. Further signals come closer
 * together, as one over the square root of their number, until the wait is short again.
 *
 * Unlike the RFC's, it never signals two packets running. Queues have their own limits for
 * a flood, and those drop a GSO packet whole, where this would drop it segment by segment.
 */
#ifndef _QS_CORE_CODEL_H
#define _QS_CORE_CODEL_H

#include "pacer.h"

/* Times here are in ticks of 1,024 ns, and wrap. */
#define QS_TICK_SHIFT 10
#define QS_TICKS_IN_MS (1000000 >> QS_TICK_SHIFT)

#define QS_CODEL_TARGET (5 * QS_TICKS_IN_MS)
#define QS_CODEL_INTERVAL (100 * QS_TICKS_IN_MS)
#define QS_CODEL_MAX_TARGET (1000 * QS_TICKS_IN_MS)
/* Behind a slow limiter, the target allows for three full frames. */
#define QS_CODEL_TARGET_BYTES (3 * 1514)

enum qs_codel_state {
	QS_CODEL_SHORT,
	QS_CODEL_LONG,
	QS_CODEL_SIGNALLED,	/* long, and the last packet was signalled */
};

/* All zeroes is a new flow. */
struct qs_codel {
	u32 due;	/* when the next signal is */
	u16 count;
	u8 state;
};

static inline u32 qs_ticks(u64 ns)
{
	return ns >> QS_TICK_SHIFT;
}

static inline u32 qs_codel_target(const struct qs_rate *rate)
{
	u64 ticks = qs_rate_time_ns(rate, QS_CODEL_TARGET_BYTES) >> QS_TICK_SHIFT;

	if (ticks < QS_CODEL_TARGET)
		return QS_CODEL_TARGET;
	return ticks < QS_CODEL_MAX_TARGET ? ticks : QS_CODEL_MAX_TARGET;
}

/* Sixteen times the square root, by Newton's method from above. */
static inline u32 qs_codel_root(u16 count)
{
	u32 square = count << 8, root = 1 << 12, next;

	while ((next = (root + square / root) / 2) < root)
		root = next;
	return root;
}

/* For each packet that leaves after a wait of under the target, or with little behind it. */
static inline void qs_codel_rest(struct qs_codel *codel)
{
	codel->state = QS_CODEL_SHORT;
}

/* For each other packet: whether to signal by it. */
static inline bool qs_codel_signals(struct qs_codel *codel, u32 target, u32 now)
{
	u32 interval = 2 * target > QS_CODEL_INTERVAL ? 2 * target : QS_CODEL_INTERVAL;

	if (codel->state == QS_CODEL_SHORT) {
		/* A queue that is soon long again goes on from half the pace that last shortened it. */
		codel->count = now - codel->due < 16 * interval ? codel->count / 2 : 0;
		codel->due = now + interval;
		codel->state = QS_CODEL_LONG;
		return false;
	}
	if (codel->state == QS_CODEL_SIGNALLED) {
		codel->state = QS_CODEL_LONG;
		return false;
	}
	if ((s32)(now - codel->due) < 0)
		return false;
	codel->count += codel->count < 0xffff;
	codel->due = now + 16 * interval / qs_codel_root(codel->count);
	codel->state = QS_CODEL_SIGNALLED;
	return true;
}

#endif
