// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * How an arbiter divides its port. It fills it twice over, by the law of fill.h: first with the tenants, weighted
 * by their reservations, and then each tenant's share with that tenant's lanes, weighted by their guarantees.
 */

#include "state.h"

/* An arbiter lends all but this part of the port, so that a queue which has formed there drains. */
#define SPARE_PART 128
/* With QS_MAP_OVERFILLS it lends this part more than the port. */
#define OVERFILL_PART 32

/* What senders have put in the port's queue before they were held is taken back over so many paces. */
#define DRAIN_PACES 16
/* A queue stands once it has lasted between so many paces and twice that. */
#define STANDING_PACES 8

/* A sender that no rate holds cannot say that it is hungry, so it is left this part more than it is seen to send. */
#define MARGIN_PART 8

/* The least slack, as a part of the port. */
#define SLACK_PART 32

/* A sender that has a port to itself stays free unless this part of it goes to traffic that nobody claims. */
#define CROWDED_PART 8

/* A port counts as full once its senders leave less than this part of it. */
#define FULL_PART 8

/* Seats a tenant at the desk, unless it has a seat, and gives that. */
static u32 seat(struct qs_controller *controller, const struct qs_port *port, u64 tenant)
{
	u32 index = port->first_weight + qs_map_weight(&controller->map, port, tenant);
	struct qs_desk *desk = &controller->desk;

	if (!desk->contender_of_weight[index]) {
		desk->contenders[desk->count] = (struct qs_contender){ .weight = &controller->map.weights[index] };
		desk->tenants[desk->count] = (struct qs_party){ .weight_bps = controller->map.weights[index].bps };
		desk->contender_of_weight[index] = ++desk->count;
	}
	return desk->contender_of_weight[index] - 1;
}

static u64 cap_of(const struct qs_contender *contender)
{
	return contender->weight->flags & QS_WEIGHT_IS_CAP ? qs_at_level(contender->weight->bps, QS_GUARANTEED_LEVEL) :
							     QS_FREE;
}

/* Groups the claims by tenant and by host. Best effort has the first seat, and demands @unclaimed_bps besides its claims. */
static void gather(struct qs_controller *controller, struct qs_arbiter *arbiter, u64 unclaimed_bps)
{
	const struct qs_port *port = qs_port_of(controller, arbiter);
	struct qs_desk *desk = &controller->desk;
	u32 i;

	desk->count = 0;
	desk->tenants[seat(controller, port, QS_BEST_EFFORT_ID)].demand_bps = unclaimed_bps;
	for (i = 0; i < arbiter->listed_count; i++)
		arbiter->petitioners[arbiter->listed_peers[i]].first_claim = 0;
	for (i = 1; i <= arbiter->claim_count; i++) {
		struct qs_held_claim *held = &arbiter->claims[i];
		u32 tenant = seat(controller, port, held->claim.tenant);
		u64 *demand_bps = &desk->tenants[tenant].demand_bps;

		*demand_bps = qs_sum_of_rates(*demand_bps, held->claim.hungry_weight_bps ? QS_FREE : held->claim.calm_bps);
		*demand_bps = qs_least(*demand_bps, cap_of(&desk->contenders[tenant]));
		desk->contenders[tenant].unheld_bps += held->claim.unheld_bps;
		held->tenant = tenant;
		held->next_of_tenant = desk->contenders[tenant].first_claim;
		desk->contenders[tenant].first_claim = i;
		held->next_of_peer = arbiter->petitioners[held->peer].first_claim;
		arbiter->petitioners[held->peer].first_claim = i;
	}
	for (i = 0; i < desk->count; i++)
		desk->contender_of_weight[desk->contenders[i].weight - controller->map.weights] = 0;
}

/* The second filling. */
static void divide_share(struct qs_desk *desk, const struct qs_arbiter *arbiter, struct qs_contender *contender)
{
	u32 count = 0, i;

	for (i = contender->first_claim; i; i = arbiter->claims[i].next_of_tenant) {
		const struct qs_claim *claim = &arbiter->claims[i].claim;

		if (claim->hungry_weight_bps)
			desk->lanes[count++] = (struct qs_party){ claim->hungry_weight_bps, QS_FREE };
		if (claim->calm_bps)
			desk->lanes[count++] = (struct qs_party){ claim->calm_weight_bps ?: 1, claim->calm_bps };
	}
	contender->level = contender->share_bps == QS_FREE ? QS_FREE :
							     qs_fill(desk->lanes, count, qs_within_range(contender->share_bps));
}

/* What a port's senders have said, taken together. */
struct load {
	u64 sending_bps;
	u64 most_bps;	/* that their links would let them send */
	u32 senders;
};

static struct load load_of(const struct qs_arbiter *arbiter)
{
	struct load load = {};
	u32 i;

	for (i = 0; i < arbiter->listed_count; i++) {
		const struct qs_petitioner *petitioner = &arbiter->petitioners[arbiter->listed_peers[i]];

		if (!petitioner->first_claim)
			continue;
		load.sending_bps += qs_within_range(petitioner->said.sending_bps);
		load.most_bps += qs_within_range(petitioner->said.link_bps);
		load.senders++;
	}
	return load;
}

/* Gives the rate that takes back a standing queue. One that empties now and then is only packets that came together. */
static u64 drain_bps_of(struct qs_backlog *backlog, s64 gained_bytes, u64 speed_bps, u64 pace_ns, u64 now_ns)
{
	backlog->bytes = qs_least(qs_bytes_after(backlog->bytes, gained_bytes),
				  qs_bytes_in(speed_bps, QS_MOST_QUEUE_PACES * pace_ns));
	if (now_ns - backlog->span_ns >= STANDING_PACES * pace_ns)
		*backlog = (struct qs_backlog){ backlog->bytes, backlog->bytes, backlog->least_bytes, now_ns };
	backlog->least_bytes = qs_least(backlog->least_bytes, backlog->bytes);
	return qs_rate_over(qs_least(backlog->least_bytes, backlog->earlier_least_bytes), DRAIN_PACES * pace_ns);
}

/* No tenant is held under its reservation. */
static u64 fill_with_tenants(const struct qs_party *tenants, u32 count, u64 room_bps)
{
	return qs_most(qs_fill(tenants, count, room_bps), QS_GUARANTEED_LEVEL);
}

/* For a port with room for every demand: the level at which the tenant that is furthest ahead could take all the rest. */
static u64 fill_with_slack(struct qs_desk *desk, u64 room_bps)
{
	u64 highest = 0;
	u32 leader = 0, i;

	for (i = 0; i < desk->count; i++) {
		u64 level = qs_level_of(qs_within_range(desk->tenants[i].demand_bps), desk->tenants[i].weight_bps);

		if (level > highest) {
			highest = level;
			leader = i;
		}
	}
	desk->tenants[leader].demand_bps = QS_FREE;
	return fill_with_tenants(desk->tenants, desk->count, room_bps);
}

/* What the arbiter lends. @drain_bps is kept back for a standing queue, and @unclaimed_bps for what no claim explains. */
static u64 room_bps_of(const struct qs_controller *controller, u64 speed_bps, u64 drain_bps, u64 unclaimed_bps)
{
	u64 room_bps = controller->map.head->flags & QS_MAP_OVERFILLS ?
			       speed_bps + speed_bps / OVERFILL_PART :
			       speed_bps - qs_least(speed_bps, speed_bps / SPARE_PART + drain_bps);

	return room_bps - qs_least(room_bps, unclaimed_bps + unclaimed_bps / MARGIN_PART);
}

/*
 * The part of each grant that the reserved queues could carry, if traffic that nobody knows of took the rest of the port.
 * What is above it is marked, for the other tenants' sake. Marking can reorder, so a tenant that is alone is spared it.
 */
static u64 safe_part_of(const struct qs_desk *desk, const struct qs_port *port, u64 level, bool is_crowded)
{
	u32 tenant_count = desk->count - 1;
	u64 safe_level;

	/* Unclaimed traffic may be a dead agent's guarantees, which are in the reserved queues too. */
	if (is_crowded && port->flags & QS_PORT_HAS_CLASSES && level != QS_FREE)
		return qs_level_of(QS_GUARANTEED_LEVEL, level);
	if (port->flags & QS_PORT_METERED || port->safe_bps >= port->speed_bps || level == QS_FREE || tenant_count < 2)
		return QS_WHOLE_LEVEL;
	safe_level = fill_with_tenants(desk->tenants + 1, tenant_count, port->safe_bps);
	return safe_level < level ? qs_level_of(qs_within_range(safe_level), level) : QS_WHOLE_LEVEL;
}

/* Gives each tenant its share at the verdict's level, and notes what dedicated tenants send above theirs. */
static void hand_out_shares(struct qs_desk *desk, struct qs_arbiter *arbiter)
{
	u32 i;

	arbiter->backlog.aside_bps = 0;
	for (i = 0; i < desk->count; i++) {
		struct qs_contender *contender = &desk->contenders[i];

		contender->share_bps = qs_least(qs_at_level(contender->weight->bps, arbiter->verdict.level),
						cap_of(contender));
		divide_share(desk, arbiter, contender);
		if (contender->unheld_bps > contender->share_bps)
			arbiter->backlog.aside_bps = qs_within_range(arbiter->backlog.aside_bps + contender->unheld_bps -
								     contender->share_bps);
	}
}

void qs_divide_port(struct qs_controller *controller, struct qs_arbiter *arbiter, s64 sent_bytes, u64 now_ns)
{
	const struct qs_port *port = qs_port_of(controller, arbiter);
	bool metered = port->flags & QS_PORT_METERED, has_classes = port->flags & QS_PORT_HAS_CLASSES;
	u64 speed_bps = metered ? controller->meter.speed_bps : port->speed_bps;
	u64 unclaimed_bps = metered ? controller->meter.unclaimed_bps : 0, room_bps, drain_bps;
	bool is_crowded = unclaimed_bps >= speed_bps / CROWDED_PART;
	struct qs_grants_head *verdict = &arbiter->verdict;
	struct qs_desk *desk = &controller->desk;
	struct load load;

	/* A switch with classes keeps what nobody claims to the share of best effort. In one queue it has its way. */
	gather(controller, arbiter, has_classes ? unclaimed_bps : 0);
	if (has_classes)
		desk->tenants[0].demand_bps = qs_sum_of_rates(desk->tenants[0].demand_bps,
							      (unclaimed_bps + desk->contenders[0].unheld_bps) / MARGIN_PART);
	load = load_of(arbiter);
	drain_bps = drain_bps_of(&arbiter->backlog,
				 sent_bytes - qs_bytes_in(speed_bps + arbiter->backlog.aside_bps, now_ns - arbiter->decided_ns),
				 speed_bps, verdict->pace_ns, now_ns);
	room_bps = room_bps_of(controller, speed_bps, drain_bps, has_classes ? 0 : unclaimed_bps);

	/* A port that its senders cannot overload holds nobody back, however full it is. */
	if (load.most_bps <= speed_bps && !is_crowded) {
		room_bps = 2 * speed_bps;
		verdict->level = QS_FREE;
		verdict->slack_bps = load.most_bps ? speed_bps : 0;
		arbiter->backlog = (struct qs_backlog){};
	} else {
		verdict->level = fill_with_tenants(desk->tenants, desk->count, room_bps);
		verdict->slack_bps = speed_bps / SLACK_PART;
		if (verdict->level == QS_FREE && room_bps > load.sending_bps)
			verdict->slack_bps += (room_bps - load.sending_bps) / (load.senders + 1);
	}
	arbiter->is_contended = verdict->level != QS_FREE;

	/* Lanes with no grant are marked into two classes, and the queue at a full port would reorder them. */
	if (load.sending_bps > speed_bps - speed_bps / FULL_PART)
		arbiter->full_until_ns = now_ns + qs_refresh_at(verdict->pace_ns);
	if (has_classes && !arbiter->is_contended && now_ns < arbiter->full_until_ns)
		verdict->level = fill_with_slack(desk, room_bps);
	verdict->safe_part = safe_part_of(desk, port, verdict->level, is_crowded);
	hand_out_shares(desk, arbiter);
}
