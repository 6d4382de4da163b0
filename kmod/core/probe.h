/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Rate allocation, after ElasticSwitch: how far above its guarantee a pair may go.
 * It takes a step at each feedback, and is never under the guarantee.
 *
 * Congestion cuts the rate. Otherwise a pair that uses its rate gains in proportion
 * to its guarantee, which divides spare bandwidth by weight. It also gains in
 * proportion to its rate, more the longer it has seen no congestion, so that an
 * idle link is filled in a fraction of a second. The conservative law adds:
 *
 *   headroom       a cut halves its excess
 *   hold-increase  it rests after congestion, longer for a smaller guarantee
 *   rate-caution   it gains more slowly the further it is above its guarantee
 *
 * Where a pair's excess is marked, the rates of many pairs are settled together, by
 * the agent. Such a pair simply has its ceiling, for as long as it has feedback.
 */
#ifndef _QS_CORE_PROBE_H
#define _QS_CORE_PROBE_H

#include "../uapi/qshare.h"
#include "types.h"

#define QS_PROBE_MAX_STEP_MS 100
#define QS_PROBE_HOLD_MS 40	/* for each halving from link to guarantee */
#define QS_PROBE_GAIN_MS 800	/* to gain one guarantee */
#define QS_PROBE_FASTEST 8	/* of its rate, in a second */
#define QS_PROBE_DECAY_MS 400	/* for a rate that goes unused */

/* What a lane may save up of its guarantee, as a limiter may. */
#define QS_WITHIN_BURST_NS 20000000

/* All zeroes is a pair that has never seen congestion. */
struct qs_probe {
	u64 rate_bps;
	u64 stepped_ns;
	u64 congested_ns;
};

/* Per second. */
static inline u64 qs_probe_gain(u64 rate, u64 guarantee, u64 link_bps,
				u64 calm_ms, bool conservative)
{
	u64 weighted = guarantee * 1000 / QS_PROBE_GAIN_MS;
	u64 tenths, hold_ms = 0, halved;

	for (halved = link_bps; conservative && halved > guarantee; halved /= 2)
		hold_ms += QS_PROBE_HOLD_MS;
	if (calm_ms < hold_ms)
		return 0;
	if (conservative)
		weighted /= 2 * qs_least(rate / guarantee, 8);
	/* A quarter of the rate after a second, and sixteen times that after two. */
	tenths = qs_least(calm_ms / 100, 30);
	return weighted + qs_least(rate * (tenths * tenths * tenths * tenths) / 40000,
				   rate * QS_PROBE_FASTEST);
}

static inline u64 qs_probe_step(struct qs_probe *probe,
				const struct qs_lane_terms *terms, u32 probing,
				u64 link_bps, u64 now_ns)
{
	u64 step_ms = qs_least((now_ns - probe->stepped_ns) / 1000000, QS_PROBE_MAX_STEP_MS);
	u64 guarantee = terms->guarantee_bps, sent = terms->sent_bps;
	bool conservative = probing == QS_PROBING_CONSERVATIVE;
	u64 rate = qs_most(probe->rate_bps, guarantee);

	if (probing == QS_PROBING_OFF || terms->feedback == QS_FEEDBACK_NONE) {
		rate = guarantee;
	} else if (probing == QS_PROBING_EXCESS) {
		rate = link_bps * terms->ceiling / QS_WHOLE_LINK;
	} else if (terms->feedback == QS_FEEDBACK_CONGESTED) {
		rate = conservative ? (guarantee + qs_least(rate, sent)) / 2 : rate * 95 / 100;
		probe->congested_ns = now_ns;
	} else if (sent >= rate * 3 / 4) {
		rate += qs_probe_gain(rate, guarantee, link_bps,
				      (now_ns - probe->congested_ns) / 1000000,
				      conservative) * step_ms / 1000;
	} else {
		rate -= (rate - sent * 4 / 3) * step_ms / QS_PROBE_DECAY_MS;
	}
	if (terms->ceiling && probing != QS_PROBING_EXCESS)
		rate = qs_least(rate, guarantee * terms->ceiling / 100);
	probe->stepped_ns = now_ns;
	probe->rate_bps = qs_most(guarantee, qs_least(rate, link_bps));
	return probe->rate_bps;
}

#endif
