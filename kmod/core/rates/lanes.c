// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * A lane's rate, and its part in its tenant's claims. A lane is hungry at the port whose grant it waits
 * for. At any other it is calm, and claims only what it sends, so what it cannot use there goes to others.
 */

#include "state.h"

/* A lane that has sent nothing for this long is spent. */
#define LANE_LIFE_NS (500 * QS_MS)

/* Ports whose grants are within this part of the lowest all hold the lane back. */
#define TIE_PART 16

static bool leads_to_stranger(const struct qs_crossing *crossing, u32 place)
{
	return crossing->told.strangers[place / 64] >> place % 64 & 1;
}

/* An open port that a lane crosses, and what that grants it. */
struct hop {
	struct qs_crossing *crossing;
	struct qs_stake *stake;
	u64 rate_bps;
	u32 port;
};

/* A strange place, as a multicast group is, can lie beyond many ports. It answers to the first of them. */
#define MOST_HOPS 16

static u32 find_hops(struct qs_controller *controller, u32 place, struct hop *hops)
{
	struct qs_claimant *claimant = &controller->claimant;
	const struct qs_place *known;
	u32 count = 0, i;

	if (place < QS_STRANGE_PLACES) {
		for (i = 0; i < claimant->open_count && count < MOST_HOPS; i++) {
			if (leads_to_stranger(&claimant->crossings[claimant->open_ports[i]], place))
				hops[count++].port = claimant->open_ports[i];
		}
	} else if (place - QS_STRANGE_PLACES < controller->map.head->place_count) {
		known = &controller->map.places[place - QS_STRANGE_PLACES];
		qs_for_each_index(i, known->ports) {
			if (claimant->crossings[known->ports[i]].is_open)
				hops[count++].port = known->ports[i];
		}
	}
	for (i = 0; i < count; i++)
		hops[i].crossing = &claimant->crossings[hops[i].port];
	return count;
}

static bool is_granted(const struct hop *hop, u64 now_ns)
{
	return hop->stake && now_ns < hop->stake->granted_until_ns;
}

static u64 granted_bps(const struct qs_rate_lane *lane, const struct hop *hop, u64 now_ns)
{
	if (!is_granted(hop, now_ns))
		return qs_at_level(lane->guarantee_bps, hop->crossing->told.level);
	return qs_least(hop->stake->share_bps, qs_at_level(lane->guarantee_bps, hop->stake->level));
}

/* A port has made no room for a lane that it has yet to hear of, so only that lane's guarantee is safe there. */
static void set_rate(struct qs_rate_lane *lane, const struct hop *hops, u32 count, u64 now_ns)
{
	u64 rate_bps = lane->may_borrow ? QS_FREE : qs_at_level(lane->guarantee_bps, QS_GUARANTEED_LEVEL);
	u64 safe_bps = QS_FREE;
	u32 i;

	for (i = 0; i < count; i++) {
		rate_bps = qs_least(rate_bps, hops[i].rate_bps);
		if (hops[i].rate_bps == QS_FREE)
			continue;
		safe_bps = qs_least(safe_bps, is_granted(&hops[i], now_ns) ?
						      qs_at_level(hops[i].rate_bps, hops[i].crossing->told.safe_part) :
						      lane->guarantee_bps);
	}
	if (!lane->is_limited)
		rate_bps = QS_FREE;
	else if (rate_bps != QS_FREE)
		rate_bps = qs_within_range(rate_bps);
	lane->rate_bps = qs_most(rate_bps, QS_MIN_RATE_BPS);
	lane->safe_bps = rate_bps != QS_FREE && safe_bps < rate_bps ? qs_most(safe_bps, QS_MIN_RATE_BPS) : QS_FREE;
}

static bool is_hungry(const struct qs_controller *controller, const struct qs_rate_lane *lane)
{
	return lane->is_waiting && lane->rate_bps < controller->link_bps;
}

static void add_to_claim(struct qs_controller *controller, const struct qs_rate_lane *lane, const struct hop *hop)
{
	struct qs_stake *stake = hop->stake ?: qs_stake_add(&controller->claimant, hop->port, lane->tenant);

	if (!stake) {
		controller->counters.lost_claims++;
	} else if (is_hungry(controller, lane) && hop->rate_bps <= lane->rate_bps + lane->rate_bps / TIE_PART) {
		stake->claim.hungry_weight_bps += lane->guarantee_bps;
	} else {
		stake->claim.calm_bps += lane->sending_bps;
		stake->claim.unheld_bps += lane->is_limited ? 0 : lane->sending_bps;
		stake->peak_level = qs_most(stake->peak_level, qs_level_of(lane->sending_bps, lane->guarantee_bps));
	}
}

void qs_lane_run(struct qs_controller *controller, struct qs_rate_lane *lane, u64 now_ns)
{
	struct hop hops[MOST_HOPS];
	u32 count = find_hops(controller, lane->place, hops), i;
	u64 pace_ns = controller->period_ns, bytes;

	for (i = 0; i < count; i++) {
		hops[i].stake = qs_stake_find(&controller->claimant, hops[i].port, lane->tenant);
		hops[i].rate_bps = granted_bps(lane, &hops[i], now_ns);
		pace_ns = qs_most(pace_ns, hops[i].crossing->told.pace_ns);
	}
	set_rate(lane, hops, count, now_ns);
	bytes = qs_lane_measure(lane, controller->period_ns, pace_ns, now_ns);
	lane->is_spent = !count || now_ns - lane->active_ns > LANE_LIFE_NS;
	controller->counters.held_lanes += lane->rate_bps < controller->link_bps;
	for (i = 0; i < count; i++) {
		hops[i].crossing->sent_bytes += bytes;
		hops[i].crossing->sending_bps += is_hungry(controller, lane) ? lane->rate_bps : lane->sending_bps;
		if (lane->sending_bps || lane->is_waiting)
			add_to_claim(controller, lane, &hops[i]);
	}
}
