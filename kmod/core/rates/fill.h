/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The law of rate control: weighted max-min fairness, by filling.
 *
 * A level is a rate for each unit of weight. At a level, each party gets its weight times
 * that level, or its demand if that is less. The level of a port is the one that just fills it.
 */
#ifndef _QS_CORE_RATES_FILL_H
#define _QS_CORE_RATES_FILL_H

#include "controller.h"

/* Levels are fixed point, and QS_FREE is one that holds nobody back. */
#define QS_LEVEL_SHIFT 16
#define QS_WHOLE_LEVEL (1ULL << QS_LEVEL_SHIFT)

/* The level of a guarantee. That counts frames, and the wire spends a 64th more on full ones. */
#define QS_GUARANTEED_LEVEL (QS_WHOLE_LEVEL + QS_WHOLE_LEVEL / 64)

struct qs_party {
	u64 weight_bps;
	u64 demand_bps;	/* QS_FREE for one that takes all it can get */
};

static inline u64 qs_at_level(u64 weight_bps, u64 level)
{
	u64 product;

	if (level == QS_FREE || __builtin_mul_overflow(weight_bps, level, &product))
		return QS_FREE;
	return product >> QS_LEVEL_SHIFT;
}

/* The level at which @weight_bps gets @bps. */
static inline u64 qs_level_of(u64 bps, u64 weight_bps)
{
	return (bps << QS_LEVEL_SHIFT) / (weight_bps ?: 1);
}

static inline u64 qs_sum_of_rates(u64 one_bps, u64 other_bps)
{
	return one_bps > QS_FREE - other_bps ? QS_FREE : one_bps + other_bps;
}

/* QS_FREE if there is room for every demand. */
u64 qs_fill(const struct qs_party *parties, u32 count, u64 room_bps);

#endif
