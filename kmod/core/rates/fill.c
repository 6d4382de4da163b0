// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "fill.h"

/* Each pass satisfies more parties. A few are enough, and stopping early gives a level that is a little low. */
#define MOST_PASSES 16

u64 qs_fill(const struct qs_party *parties, u32 count, u64 room_bps)
{
	u64 level = 0;
	u32 pass, i;

	for (pass = 0; pass < MOST_PASSES; pass++) {
		u64 left_bps = room_bps, wanting_bps = 0, next;

		for (i = 0; i < count; i++) {
			if (parties[i].demand_bps <= qs_at_level(parties[i].weight_bps, level))
				left_bps -= qs_least(parties[i].demand_bps, left_bps);
			else
				wanting_bps += parties[i].weight_bps;
		}
		if (!wanting_bps)
			return QS_FREE;
		next = qs_level_of(left_bps, wanting_bps);
		if (next <= level)
			break;
		level = next;
	}
	return level;
}
