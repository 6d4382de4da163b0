// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The sending side. A port is open here while its arbiter asks for claims, and while this host
 * sends enough to have to speak first, which is so only for a port that nobody can meter.
 */

#include "state.h"

/* The rank of the first arbiter that is asking, or QS_MAX_ARBITERS. */
static u32 asking_rank(const struct qs_crossing *crossing, u64 now_ns)
{
	u32 rank = 0;

	while (rank < QS_MAX_ARBITERS && now_ns >= crossing->asked_until_ns[rank])
		rank++;
	return rank;
}

/* What holds while no arbiter has spoken. */
static struct qs_grants_head silence_at(const struct qs_controller *controller, u32 port)
{
	const struct qs_port *terms = &controller->map.ports[port];

	return (struct qs_grants_head){ .level = QS_FREE, .slack_bps = terms->quiet_bps,
					.pace_ns = qs_period_at(controller, terms->speed_bps) };
}

static struct qs_crossing *open_crossing(struct qs_controller *controller, u32 port)
{
	struct qs_claimant *claimant = &controller->claimant;
	struct qs_crossing *crossing = &claimant->crossings[port];

	if (!crossing->is_open) {
		crossing->is_open = true;
		crossing->told = silence_at(controller, port);
		claimant->open_ports[claimant->open_count++] = port;
		claimant->places_are_stale = true;
	}
	return crossing;
}

/* Tells the packet path which places lie beyond open ports, and beyond ports that nobody meters. */
static void publish_places(struct qs_controller *controller)
{
	struct qs_claimant *claimant = &controller->claimant;
	struct qs_traffic *traffic = controller->terms.traffic;
	const struct qs_map *map = &controller->map;
	u64 strangers[QS_STRANGE_WORDS] = {};
	u32 any = 0, i, j;

	for (i = 0; i < claimant->open_count; i++) {
		for (j = 0; j < QS_STRANGE_WORDS; j++)
			strangers[j] |= claimant->crossings[claimant->open_ports[i]].told.strangers[j];
	}
	for (i = 0; i < QS_STRANGE_PLACES + map->head->place_count; i++) {
		u8 flags = 0;

		if (i < QS_STRANGE_PLACES) {
			flags = strangers[i / 64] >> i % 64 & 1 ? QS_PLACE_WATCHED : 0;
		} else {
			const struct qs_place *place = &map->places[i - QS_STRANGE_PLACES];

			qs_for_each_index(j, place->ports) {
				flags |= claimant->crossings[place->ports[j]].is_open ? QS_PLACE_WATCHED : 0;
				flags |= qs_is_metered(controller, place->ports[j]) ? 0 : QS_PLACE_UNMETERED;
			}
		}
		qs_write(&traffic->places[i], flags);
		any |= flags;
	}
	qs_write(&traffic->needs_places, any);
	claimant->places_are_stale = false;
}

void qs_claimant_prepare(struct qs_controller *controller)
{
	struct qs_traffic *traffic = controller->terms.traffic;
	const struct qs_map *map = &controller->map;
	u64 quiet_bps = QS_FREE;
	u32 i, hop;

	for (i = 0; i < map->head->place_count; i++) {
		qs_for_each_index(hop, map->places[i].ports) {
			u32 port = map->places[i].ports[hop];

			if (!qs_is_metered(controller, port))
				quiet_bps = qs_least(quiet_bps, qs_most(map->ports[port].quiet_bps, QS_MIN_RATE_BPS));
		}
	}
	qs_gauge_set(controller, &traffic->departures, quiet_bps == QS_FREE ? 0 : quiet_bps);
	for (i = QS_STRANGE_PLACES + map->head->place_count; i < QS_MAX_PLACES; i++)
		qs_write(&traffic->places[i], 0);
	controller->claimant.watches_unmetered = false;
	publish_places(controller);
}

void qs_claimant_hear(struct qs_controller *controller, u32 peer, u32 port, const struct qs_message *message,
		      u64 now_ns)
{
	u32 rank = qs_port_rank(&controller->map.ports[port], peer), i;
	const struct qs_message_head *head = &message->head;
	struct qs_claimant *claimant = &controller->claimant;
	struct qs_crossing *crossing = &claimant->crossings[port];

	if (rank == QS_MAX_ARBITERS || (!head->lease_ns && !crossing->is_open))
		return;
	open_crossing(controller, port)->asked_until_ns[rank] = now_ns + head->lease_ns;
	if (rank > asking_rank(crossing, now_ns))
		return;
	if (__builtin_memcmp(crossing->told.strangers, head->grants.strangers, sizeof(head->grants.strangers)))
		claimant->places_are_stale = true;
	if (claimant->places_are_stale || (crossing->first_stake && crossing->told.level != head->grants.level))
		controller->has_news = true;
	crossing->told = head->grants;
	crossing->told.pace_ns = qs_least(crossing->told.pace_ns, QS_LONGEST_PACE_NS);
	for (i = 0; i < head->count; i++) {
		const struct qs_grant *grant = &message->grants[i];
		struct qs_stake *stake = qs_stake_find(claimant, port, grant->tenant);

		if (!stake)
			continue;
		if (stake->share_bps != grant->share_bps || stake->level != grant->level)
			controller->has_news = true;
		stake->share_bps = grant->share_bps;
		stake->level = grant->level;
		stake->granted_until_ns = now_ns + head->lease_ns;
	}
}

/* Opens the unmetered ports while this host sends enough across them to matter. */
static void follow_departures(struct qs_controller *controller, u64 now_ns)
{
	const struct qs_gauge *gauge = &controller->terms.traffic->departures;
	u64 high_ns = qs_read(&gauge->high_ns), life_ns = qs_refresh_at(controller->period_ns) + qs_read(&gauge->step_ns);
	struct qs_claimant *claimant = &controller->claimant;
	bool was_watching = claimant->watches_unmetered;
	u32 port;

	claimant->watches_unmetered = high_ns && now_ns < high_ns + life_ns;
	if (was_watching || !claimant->watches_unmetered)
		return;
	for (port = 0; port < controller->map.head->port_count; port++) {
		if (!qs_is_metered(controller, port))
			open_crossing(controller, port);
	}
}

/* Forgets what has lapsed, closes the ports that nobody needs, and clears the others' claims for this run. */
static void review_crossings(struct qs_controller *controller, u64 now_ns)
{
	struct qs_claimant *claimant = &controller->claimant;
	struct qs_stake *stake;
	u32 kept = 0, i;

	for (i = 0; i < claimant->open_count; i++) {
		u32 port = claimant->open_ports[i];
		struct qs_crossing *crossing = &claimant->crossings[port];
		bool is_asked = asking_rank(crossing, now_ns) < QS_MAX_ARBITERS;

		if (!is_asked && (qs_is_metered(controller, port) || !claimant->watches_unmetered)) {
			while (crossing->first_stake)
				qs_stake_remove(claimant, &crossing->first_stake);
			crossing->is_open = false;
			claimant->places_are_stale = true;
			continue;
		}
		if (!is_asked)
			crossing->told = silence_at(controller, port);
		crossing->sending_bps = 0;
		qs_for_each_stake(stake, claimant, crossing) {
			stake->claim = (struct qs_claim){ .tenant = stake->claim.tenant };
			stake->peak_level = 0;
			if (!is_asked)
				stake->granted_until_ns = 0;
		}
		claimant->open_ports[kept++] = port;
	}
	claimant->open_count = kept;
}

static bool is_empty(const struct qs_claim *claim)
{
	return !claim->hungry_weight_bps && !claim->calm_bps;
}

static bool has_moved(struct qs_claimant *claimant, struct qs_crossing *crossing)
{
	struct qs_stake *stake;
	u64 moved_bps = 0;

	qs_for_each_stake(stake, claimant, crossing) {
		if (stake->claim.hungry_weight_bps != stake->claimed.hungry_weight_bps)
			return true;
		moved_bps += qs_distance(stake->claim.calm_bps, stake->claimed.calm_bps);
	}
	return qs_most(moved_bps, qs_distance(crossing->sending_bps, crossing->claimed_bps)) > crossing->told.slack_bps;
}

/* Arbiters that come before the one in use are told too, so that one which returns takes over again. */
static void send_to_arbiters(struct qs_controller *controller, u32 port, u64 now_ns)
{
	u32 last = asking_rank(&controller->claimant.crossings[port], now_ns), rank;
	const struct qs_port *terms = &controller->map.ports[port];

	qs_for_each_index(rank, terms->arbiters) {
		if (rank <= last)
			qs_feedback_send(controller, terms->arbiters[rank], now_ns);
	}
	controller->outgoing.head.count = 0;
}

static void send_claims(struct qs_controller *controller, u32 port, bool is_loud, u64 pace_ns, u64 now_ns)
{
	struct qs_claimant *claimant = &controller->claimant;
	struct qs_crossing *crossing = &claimant->crossings[port];
	struct qs_message *message = qs_feedback_begin(controller, QS_CLAIMS, port,
						       qs_most(qs_refresh_at(pace_ns), QS_PACES_TO_REFRESH * pace_ns));
	u16 *link = &crossing->first_stake;

	message->head.claims = (struct qs_claims_head){ crossing->sent_bytes, crossing->sending_bps,
							controller->link_bps, ++crossing->round, is_loud };
	while (*link) {
		struct qs_stake *stake = &claimant->stakes[*link];

		if (is_empty(&stake->claim)) {
			qs_stake_remove(claimant, link);
			continue;
		}
		if (stake->claim.calm_bps)
			stake->claim.calm_weight_bps = qs_level_of(stake->claim.calm_bps, stake->peak_level);
		if (qs_feedback_is_full(message))
			send_to_arbiters(controller, port, now_ns);
		message->claims[message->head.count++] = stake->claim;
		stake->claimed = stake->claim;
		link = &stake->next_at_port;
	}
	send_to_arbiters(controller, port, now_ns);
	crossing->claimed_ns = now_ns;
	crossing->claimed_bps = crossing->sending_bps;
}

static void claim_if_due(struct qs_controller *controller, u32 port, u64 now_ns)
{
	struct qs_crossing *crossing = &controller->claimant.crossings[port];
	u64 pace_ns = qs_most(crossing->told.pace_ns, controller->period_ns), since_ns = now_ns - crossing->claimed_ns;
	bool is_loud = crossing->sending_bps > controller->map.ports[port].quiet_bps;

	/* Runs come a little early or late, so a pace is over when most of it is. */
	if (!crossing->first_stake || since_ns < pace_ns - pace_ns / 4 ||
	    (!is_loud && asking_rank(crossing, now_ns) == QS_MAX_ARBITERS))
		return;
	if (since_ns >= qs_least(QS_PACES_TO_REPEAT * pace_ns, qs_refresh_at(pace_ns)) || has_moved(&controller->claimant, crossing))
		send_claims(controller, port, is_loud, pace_ns, now_ns);
}

bool qs_claimant_run(struct qs_controller *controller, struct qs_rate_lane *const *lanes, u32 count, u64 now_ns)
{
	struct qs_claimant *claimant = &controller->claimant;
	u32 i;

	follow_departures(controller, now_ns);
	review_crossings(controller, now_ns);
	if (claimant->places_are_stale)
		publish_places(controller);
	controller->counters.held_lanes = 0;
	for (i = 0; i < count; i++)
		qs_lane_run(controller, lanes[i], now_ns);
	for (i = 0; i < claimant->open_count; i++)
		claim_if_due(controller, claimant->open_ports[i], now_ns);
	return claimant->open_count;
}
