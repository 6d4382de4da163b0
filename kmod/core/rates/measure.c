// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * What a lane sends. A period holds only a GSO packet or two, so a rate is taken over a window
 * of several packets. A window is cut short when the lane surges or falls silent, since every
 * period that its ports do not know of that is a period of overload, or of waste.
 */

#include "state.h"

#define WINDOW_BYTES (2 * QS_PERIOD_BYTES - 4096)
#define LONGEST_WINDOW_PACES 16

/* More than one GSO packet. */
#define SURGE_BYTES (QS_PERIOD_BYTES * 3 / 4)

static bool is_window_over(const struct qs_rate_lane *lane, u64 pace_ns, u64 now_ns)
{
	u64 elapsed_ns = now_ns - lane->window_ns;

	if (elapsed_ns < pace_ns - pace_ns / 4)
		return false;
	return lane->window_bytes >= WINDOW_BYTES || elapsed_ns >= LONGEST_WINDOW_PACES * pace_ns ||
	       now_ns - lane->active_ns >= qs_time_for(QS_PERIOD_BYTES, lane->sending_bps);
}

static void end_window(struct qs_rate_lane *lane, u64 bps, u64 now_ns)
{
	lane->sending_bps = bps;
	lane->window_bytes = 0;
	lane->window_ns = now_ns;
}

u64 qs_lane_measure(struct qs_rate_lane *lane, u64 period_ns, u64 pace_ns, u64 now_ns)
{
	u64 bytes = lane->sent_bytes - qs_least(lane->seen_bytes, lane->sent_bytes);
	bool is_new = !lane->seen_ns;
	u64 latest_bps = qs_rate_over(bytes, is_new ? period_ns : qs_most(now_ns - lane->seen_ns, period_ns));

	if (bytes || lane->is_waiting || is_new)
		lane->active_ns = now_ns;
	lane->seen_bytes = lane->sent_bytes;
	lane->seen_ns = now_ns;
	lane->window_bytes += bytes;
	if (is_new || (bytes >= SURGE_BYTES && latest_bps > 3 * lane->sending_bps))
		end_window(lane, latest_bps, now_ns);
	else if (is_window_over(lane, pace_ns, now_ns))
		end_window(lane, qs_rate_over(lane->window_bytes, now_ns - lane->window_ns), now_ns);
	return bytes;
}
