// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The side that divides a port. It sleeps until the port is busy, and then asks every peer for claims.
 *
 * It fills the port twice over, by the law of fill.h: first with the tenants, weighted by their
 * reservations, and then each tenant's share with that tenant's lanes, weighted by their guarantees.
 */

#include "state.h"

/* It lends all but this part of the port, so that a queue which has formed there drains. */
#define SPARE_PART 128
/* With QS_MAP_OVERFILLS it lends this part more than the port. */
#define OVERFILL_PART 32

/* What senders have put in the port's queue before they were held is taken back over so many paces. */
#define DRAIN_PACES 16
#define MOST_QUEUE_PACES 4
/* A queue stands once it has lasted between so many paces and twice that. */
#define STANDING_PACES 8

/* A full port hides how much more an agentless sender offers, so it is left this part more than arrives. */
#define UNCLAIMED_MARGIN_PART 8

/* A message, with its headers, and the part of the port that messages may take. */
#define MESSAGE_BYTES 176
#define FEEDBACK_PART 256

/* A grant that has moved by a smaller part is not sent ahead of time. */
#define NEWS_PART 128

/* The least slack, as a part of the port. */
#define SLACK_PART 32

/* A sender that has a port to itself stays free unless this part of it goes to traffic that nobody claims. */
#define CROWDED_PART 8

static const struct qs_port *port_of(const struct qs_controller *controller, const struct qs_arbiter *arbiter)
{
	return &controller->map.ports[arbiter->port];
}

static bool is_metered(const struct qs_controller *controller, const struct qs_arbiter *arbiter)
{
	return port_of(controller, arbiter)->flags & QS_PORT_METERED;
}

static struct qs_arbiter *arbiter_of(struct qs_controller *controller, u32 port)
{
	u32 i;

	for (i = 0; i < controller->arbiter_count; i++) {
		if (controller->arbiters[i].port == port)
			return &controller->arbiters[i];
	}
	return NULL;
}

/* Drops the hosts whose lease is over, and the claims that are theirs or of an earlier round. */
static void sweep(struct qs_arbiter *arbiter, u64 now_ns)
{
	u32 kept = 0, i;

	for (i = 0; i < arbiter->listed_count; i++) {
		struct qs_petitioner *petitioner = &arbiter->petitioners[arbiter->listed_peers[i]];

		petitioner->is_listed = now_ns < petitioner->until_ns;
		if (petitioner->is_listed)
			arbiter->listed_peers[kept++] = arbiter->listed_peers[i];
	}
	arbiter->listed_count = kept;
	kept = 0;
	for (i = 1; i <= arbiter->claim_count; i++) {
		const struct qs_petitioner *petitioner = &arbiter->petitioners[arbiter->claims[i].peer];

		if (petitioner->is_listed && petitioner->said.round == arbiter->claims[i].round)
			arbiter->claims[++kept] = arbiter->claims[i];
	}
	arbiter->claim_count = kept;
}

static u64 within_range(u64 bps)
{
	return qs_least(bps, QS_MAX_RATE_BPS);
}

void qs_arbiter_hear(struct qs_controller *controller, u32 peer, u32 port, const struct qs_message *message,
		     u64 now_ns)
{
	struct qs_arbiter *arbiter = arbiter_of(controller, port);
	const struct qs_claims_head *said = &message->head.claims;
	struct qs_petitioner *petitioner;
	u32 i;

	if (!arbiter)
		return;
	petitioner = &arbiter->petitioners[peer];
	if (!is_metered(controller, arbiter) && said->is_loud)
		arbiter->busy_ns = now_ns;
	if (!petitioner->is_listed) {
		arbiter->listed_peers[arbiter->listed_count++] = peer;
		petitioner->counted_bytes = said->sent_bytes -
					    qs_least(said->sent_bytes - petitioner->said.sent_bytes,
						     qs_bytes_in(within_range(said->link_bps), MOST_QUEUE_PACES * arbiter->verdict.pace_ns));
	}
	*petitioner = (struct qs_petitioner){ *said, now_ns, now_ns + message->head.lease_ns, petitioner->counted_bytes,
					      .is_listed = true, .awaits_answer = true };
	if (arbiter->claim_count + message->head.count > QS_MAX_CLAIMS)
		sweep(arbiter, now_ns);
	for (i = 0; i < message->head.count && arbiter->claim_count < QS_MAX_CLAIMS; i++) {
		const struct qs_claim *claim = &message->claims[i];

		arbiter->claims[++arbiter->claim_count] = (struct qs_held_claim){
			.claim = { claim->tenant, within_range(claim->hungry_weight_bps), within_range(claim->calm_bps),
				   within_range(claim->calm_weight_bps) },
			.round = said->round,
			.peer = peer,
		};
	}
	controller->counters.lost_claims += message->head.count - i;
	arbiter->has_news = true;
	controller->has_news = true;
}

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
	const struct qs_port *port = port_of(controller, arbiter);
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
							     qs_fill(desk->lanes, count, within_range(contender->share_bps));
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
		load.sending_bps += within_range(petitioner->said.sending_bps);
		load.most_bps += within_range(petitioner->said.link_bps);
		load.senders++;
	}
	return load;
}

/*
 * What the hosts have sent since the last decision. Each is taken to have kept its rate since it last
 * spoke, and its count of bytes puts that right, so errors do not add up.
 */
static s64 count_bytes(struct qs_arbiter *arbiter, u64 now_ns)
{
	s64 total = 0;
	u32 i;

	for (i = 0; i < arbiter->listed_count; i++) {
		struct qs_petitioner *petitioner = &arbiter->petitioners[arbiter->listed_peers[i]];
		u64 before = petitioner->counted_bytes;

		petitioner->counted_bytes = petitioner->said.sent_bytes +
					    qs_bytes_in(within_range(petitioner->said.sending_bps), now_ns - petitioner->heard_ns);
		/* Any more is from a host that has begun its count anew. */
		if (qs_distance(petitioner->counted_bytes, before) <=
		    qs_bytes_in(within_range(petitioner->said.link_bps), QS_LONGEST_LEASE_NS))
			total += (s64)(petitioner->counted_bytes - before);
	}
	return total;
}

/* Gives the rate that takes back a standing queue. One that empties now and then is only packets that came together. */
static u64 drain_bps_of(struct qs_backlog *backlog, s64 gained_bytes, u64 speed_bps, u64 pace_ns, u64 now_ns)
{
	backlog->bytes = qs_least(qs_bytes_after(backlog->bytes, gained_bytes),
				  qs_bytes_in(speed_bps, MOST_QUEUE_PACES * pace_ns));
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

static void decide(struct qs_controller *controller, struct qs_arbiter *arbiter, s64 sent_bytes, u64 now_ns)
{
	const struct qs_port *port = port_of(controller, arbiter);
	bool metered = port->flags & QS_PORT_METERED, has_classes = port->flags & QS_PORT_HAS_CLASSES;
	u64 speed_bps = metered ? controller->meter.speed_bps : port->speed_bps;
	u64 unclaimed_bps = metered ? controller->meter.unclaimed_bps : 0, room_bps, drain_bps, safe_level;
	struct qs_grants_head *verdict = &arbiter->verdict;
	struct qs_desk *desk = &controller->desk;
	struct load load;
	u32 i;

	/* A switch with classes keeps what nobody claims to the share of best effort. In one queue it has its way. */
	gather(controller, arbiter, has_classes ? unclaimed_bps : 0);
	load = load_of(arbiter);
	drain_bps = drain_bps_of(&arbiter->backlog, sent_bytes - qs_bytes_in(speed_bps, now_ns - arbiter->decided_ns),
				 speed_bps, verdict->pace_ns, now_ns);
	if (controller->map.head->flags & QS_MAP_OVERFILLS)
		room_bps = speed_bps + speed_bps / OVERFILL_PART;
	else
		room_bps = speed_bps - qs_least(speed_bps, speed_bps / SPARE_PART + drain_bps);
	if (!has_classes)
		room_bps -= qs_least(room_bps, unclaimed_bps + unclaimed_bps / UNCLAIMED_MARGIN_PART);

	if (load.most_bps <= speed_bps && unclaimed_bps < speed_bps / CROWDED_PART) {
		verdict->level = QS_FREE;
		verdict->slack_bps = load.most_bps ? speed_bps : 0;
		arbiter->backlog = (struct qs_backlog){};
	} else {
		verdict->level = fill_with_tenants(desk->tenants, desk->count, room_bps);
		verdict->slack_bps = speed_bps / SLACK_PART;
		if (verdict->level == QS_FREE && room_bps > load.sending_bps)
			verdict->slack_bps += (room_bps - load.sending_bps) / (load.senders + 1);
	}
	safe_level = metered || port->safe_bps >= speed_bps ? QS_FREE :
		     fill_with_tenants(desk->tenants + 1, desk->count - 1, port->safe_bps);
	verdict->safe_part = safe_level < verdict->level && verdict->level != QS_FREE ?
				     qs_level_of(within_range(safe_level), verdict->level) : QS_WHOLE_LEVEL;
	for (i = 0; i < desk->count; i++) {
		struct qs_contender *contender = &desk->contenders[i];

		contender->share_bps = qs_least(qs_at_level(contender->weight->bps, verdict->level), cap_of(contender));
		divide_share(desk, arbiter, contender);
	}
}

static bool differs(u64 one, u64 other)
{
	return qs_distance(one, other) > qs_least(one, other) / NEWS_PART;
}

static struct qs_grant grant_for(const struct qs_desk *desk, const struct qs_held_claim *held)
{
	const struct qs_contender *contender = &desk->contenders[held->tenant];

	return (struct qs_grant){ held->claim.tenant, contender->share_bps, contender->level };
}

static bool is_due_grants(const struct qs_desk *desk, const struct qs_arbiter *arbiter, u32 peer)
{
	const struct qs_petitioner *petitioner = &arbiter->petitioners[peer];
	u32 i;

	for (i = petitioner->first_claim; i; i = arbiter->claims[i].next_of_peer) {
		struct qs_grant grant = grant_for(desk, &arbiter->claims[i]);

		if (differs(grant.share_bps, arbiter->claims[i].granted.share_bps) ||
		    differs(grant.level, arbiter->claims[i].granted.level))
			return true;
	}
	return petitioner->awaits_answer;
}

static void send_grants(struct qs_controller *controller, struct qs_arbiter *arbiter, u32 peer, u64 lease_ns,
			u64 now_ns)
{
	struct qs_message *message = qs_feedback_begin(controller, QS_GRANTS, arbiter->port, lease_ns);
	struct qs_petitioner *petitioner = &arbiter->petitioners[peer];
	u32 i;

	message->head.grants = arbiter->verdict;
	for (i = petitioner->is_listed ? petitioner->first_claim : 0; i; i = arbiter->claims[i].next_of_peer) {
		if (qs_feedback_is_full(message)) {
			qs_feedback_send(controller, peer, now_ns);
			message->head.count = 0;
		}
		arbiter->claims[i].granted = grant_for(&controller->desk, &arbiter->claims[i]);
		message->grants[message->head.count++] = arbiter->claims[i].granted;
	}
	qs_feedback_send(controller, peer, now_ns);
	petitioner->awaits_answer = false;
}

/* The time in which so many messages take only a small part of the port, and of a CPU. */
static u64 time_for_messages(const struct qs_controller *controller, const struct qs_port *port, u32 count)
{
	return count * qs_most(qs_time_for(MESSAGE_BYTES * FEEDBACK_PART, port->speed_bps),
			       controller->terms.least_period_ns / 4);
}

static u64 pace_of(const struct qs_controller *controller, const struct qs_arbiter *arbiter)
{
	const struct qs_port *port = port_of(controller, arbiter);
	u64 pace_ns = qs_most(qs_period_at(controller, port->speed_bps), controller->period_ns);

	pace_ns = qs_most(pace_ns, time_for_messages(controller, port, arbiter->listed_count));
	pace_ns = qs_most(pace_ns, arbiter->claim_count * controller->terms.lane_period_ns);
	return qs_least(pace_ns, QS_LONGEST_PACE_NS);
}

static void tell_peers(struct qs_controller *controller, struct qs_arbiter *arbiter, u64 refresh_ns, u64 now_ns)
{
	const struct qs_rate_map *head = controller->map.head;
	u64 since_ns = now_ns - arbiter->announced_ns, gap_ns = 2 * refresh_ns;
	bool has_new_strangers = false;
	u32 i;

	for (i = 0; i < QS_STRANGE_WORDS; i++)
		has_new_strangers |= (arbiter->verdict.strangers[i] & ~arbiter->announced.strangers[i]) != 0;
	/* A host that has missed the word floods the port, so it is repeated often at first. */
	if (arbiter->contended_ns)
		gap_ns = qs_least(gap_ns, now_ns - arbiter->contended_ns);
	if (!arbiter->announced_ns || since_ns >= qs_most(has_new_strangers ? 0 : gap_ns / 2, refresh_ns / QS_PACES_TO_REFRESH)) {
		for (i = 0; i < head->peer_count; i++) {
			if (i != head->self || !is_metered(controller, arbiter))
				send_grants(controller, arbiter, i, 4 * refresh_ns, now_ns);
		}
		arbiter->announced_ns = now_ns;
		arbiter->announced = arbiter->verdict;
	}
	for (i = 0; i < arbiter->listed_count; i++) {
		if (is_due_grants(&controller->desk, arbiter, arbiter->listed_peers[i]))
			send_grants(controller, arbiter, arbiter->listed_peers[i], 4 * refresh_ns, now_ns);
	}
}

static void wake(struct qs_controller *controller, struct qs_arbiter *arbiter, u64 now_ns)
{
	arbiter->is_awake = true;
	arbiter->has_news = true;
	arbiter->verdict.level = QS_FREE;
	arbiter->announced_ns = 0;
	arbiter->contended_ns = 0;
	arbiter->decided_ns = now_ns;
	arbiter->backlog = (struct qs_backlog){};
	if (is_metered(controller, arbiter))
		qs_meter_start(controller, now_ns);
}

/* Tells the hosts that have been claiming to stop. */
static void rest(struct qs_controller *controller, struct qs_arbiter *arbiter, u64 now_ns)
{
	u32 i;

	if (arbiter->is_awake && is_metered(controller, arbiter))
		qs_meter_stop(controller);
	arbiter->is_awake = false;
	arbiter->verdict = (struct qs_grants_head){ .level = QS_FREE };
	for (i = 0; i < arbiter->listed_count; i++) {
		arbiter->petitioners[arbiter->listed_peers[i]].is_listed = false;
		send_grants(controller, arbiter, arbiter->listed_peers[i], 0, now_ns);
	}
	arbiter->listed_count = 0;
	arbiter->claim_count = 0;
}

bool qs_arbiter_run(struct qs_controller *controller, struct qs_arbiter *arbiter, u64 now_ns)
{
	const struct qs_port *port = port_of(controller, arbiter);
	u64 pace_ns = arbiter->verdict.pace_ns, refresh_ns;
	s64 sent_bytes;

	if (arbiter->is_awake && now_ns - arbiter->decided_ns < (arbiter->has_news ? pace_ns / 4 : pace_ns - pace_ns / 4))
		return true;
	sweep(arbiter, now_ns);
	pace_ns = pace_of(controller, arbiter);
	refresh_ns = qs_most(qs_refresh_at(pace_ns),
			     qs_least(time_for_messages(controller, port, controller->map.head->peer_count),
				      QS_LONGEST_LEASE_NS / 4));
	if (is_metered(controller, arbiter))
		arbiter->busy_ns = qs_most(arbiter->busy_ns, qs_meter_busy_ns(controller));
	if (!arbiter->busy_ns || now_ns > arbiter->busy_ns + qs_most(refresh_ns, 2 * QS_PACES_TO_REPEAT * pace_ns)) {
		rest(controller, arbiter, now_ns);
		return false;
	}
	if (!arbiter->is_awake)
		wake(controller, arbiter, now_ns);
	arbiter->verdict.pace_ns = pace_ns;
	sent_bytes = count_bytes(arbiter, now_ns);
	if (is_metered(controller, arbiter)) {
		qs_meter_read(controller, sent_bytes, &arbiter->verdict, now_ns);
		__builtin_memcpy(arbiter->verdict.strangers, controller->meter.strangers, sizeof(arbiter->verdict.strangers));
	}
	decide(controller, arbiter, sent_bytes, now_ns);
	if (arbiter->verdict.level != QS_FREE) {
		arbiter->busy_ns = now_ns;
		arbiter->contended_ns = arbiter->contended_ns ?: now_ns;
	}
	arbiter->decided_ns = now_ns;
	arbiter->has_news = false;
	tell_peers(controller, arbiter, refresh_ns, now_ns);
	return true;
}
