// SPDX-License-Identifier: GPL-2.0 OR MIT
/* The side that divides a port. It sleeps until the port is busy, and then asks every peer for claims and answers them. */

#include "state.h"

/* A message, with its headers, and the part of the port that messages may take. */
#define MESSAGE_BYTES 176
#define FEEDBACK_PART 256

/* A grant that has moved by a smaller part is not sent ahead of time. */
#define NEWS_PART 128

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
	const struct qs_port *port = qs_port_of(controller, arbiter);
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
			if (i != head->self || !qs_is_metered(controller, arbiter->port))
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
	arbiter->is_contended = false;
	arbiter->announced_ns = 0;
	arbiter->contended_ns = 0;
	arbiter->decided_ns = now_ns;
	arbiter->backlog = (struct qs_backlog){};
	if (qs_is_metered(controller, arbiter->port))
		qs_meter_start(controller, now_ns);
}

/* Tells the hosts that have been claiming to stop. */
static void rest(struct qs_controller *controller, struct qs_arbiter *arbiter, u64 now_ns)
{
	u32 i;

	if (arbiter->is_awake && qs_is_metered(controller, arbiter->port))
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
	const struct qs_port *port = qs_port_of(controller, arbiter);
	u64 pace_ns = arbiter->verdict.pace_ns, refresh_ns;
	s64 sent_bytes;

	if (arbiter->is_awake && now_ns - arbiter->decided_ns < (arbiter->has_news ? pace_ns / 4 : pace_ns - pace_ns / 4))
		return true;
	qs_petitions_sweep(arbiter, now_ns);
	pace_ns = pace_of(controller, arbiter);
	refresh_ns = qs_most(qs_refresh_at(pace_ns),
			     qs_least(time_for_messages(controller, port, controller->map.head->peer_count),
				      QS_LONGEST_LEASE_NS / 4));
	if (qs_is_metered(controller, arbiter->port))
		arbiter->busy_ns = qs_most(arbiter->busy_ns, qs_meter_busy_ns(controller));
	if (!arbiter->busy_ns || now_ns > arbiter->busy_ns + qs_most(refresh_ns, 2 * QS_PACES_TO_REPEAT * pace_ns)) {
		rest(controller, arbiter, now_ns);
		return false;
	}
	if (!arbiter->is_awake)
		wake(controller, arbiter, now_ns);
	arbiter->verdict.pace_ns = pace_ns;
	sent_bytes = qs_petitions_count_bytes(arbiter, now_ns);
	if (qs_is_metered(controller, arbiter->port)) {
		qs_meter_read(controller, arbiter, sent_bytes, now_ns);
		__builtin_memcpy(arbiter->verdict.strangers, controller->meter.strangers, sizeof(arbiter->verdict.strangers));
	}
	qs_divide_port(controller, arbiter, sent_bytes, now_ns);
	if (arbiter->is_contended) {
		arbiter->busy_ns = now_ns;
		arbiter->contended_ns = arbiter->contended_ns ?: now_ns;
	}
	arbiter->decided_ns = now_ns;
	arbiter->has_news = false;
	tell_peers(controller, arbiter, refresh_ns, now_ns);
	return true;
}
