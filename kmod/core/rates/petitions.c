// SPDX-License-Identifier: GPL-2.0 OR MIT
/* An arbiter's record of what the hosts have claimed. */

#include "state.h"

static struct qs_arbiter *arbiter_of(struct qs_controller *controller, u32 port)
{
	u32 i;

	for (i = 0; i < controller->arbiter_count; i++) {
		if (controller->arbiters[i].port == port)
			return &controller->arbiters[i];
	}
	return NULL;
}

void qs_petitions_sweep(struct qs_arbiter *arbiter, u64 now_ns)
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

void qs_petitions_hear(struct qs_controller *controller, u32 peer, u32 port, const struct qs_message *message,
		     u64 now_ns)
{
	struct qs_arbiter *arbiter = arbiter_of(controller, port);
	const struct qs_claims_head *said = &message->head.claims;
	struct qs_petitioner *petitioner;
	u32 i;

	if (!arbiter)
		return;
	petitioner = &arbiter->petitioners[peer];
	if (!qs_is_metered(controller, arbiter->port) && said->is_loud)
		arbiter->busy_ns = now_ns;
	if (!petitioner->is_listed) {
		arbiter->listed_peers[arbiter->listed_count++] = peer;
		petitioner->counted_bytes = said->sent_bytes -
					    qs_least(said->sent_bytes - petitioner->said.sent_bytes,
						     qs_bytes_in(qs_within_range(said->link_bps), QS_MOST_QUEUE_PACES * arbiter->verdict.pace_ns));
	}
	*petitioner = (struct qs_petitioner){ *said, now_ns, now_ns + message->head.lease_ns, petitioner->counted_bytes,
					      .is_listed = true, .awaits_answer = true };
	if (arbiter->claim_count + message->head.count > QS_MAX_CLAIMS)
		qs_petitions_sweep(arbiter, now_ns);
	for (i = 0; i < message->head.count && arbiter->claim_count < QS_MAX_CLAIMS; i++) {
		const struct qs_claim *claim = &message->claims[i];

		arbiter->claims[++arbiter->claim_count] = (struct qs_held_claim){
			.claim = { claim->tenant, qs_within_range(claim->hungry_weight_bps), qs_within_range(claim->calm_bps),
				   qs_within_range(claim->unheld_bps), qs_within_range(claim->calm_weight_bps) },
			.round = said->round,
			.peer = peer,
		};
	}
	controller->counters.lost_claims += message->head.count - i;
	arbiter->has_news = true;
	controller->has_news = true;
}

/*
 * Each host is taken to have kept its rate since it last
 * spoke, and its count of bytes puts that right, so errors do not add up.
 */
s64 qs_petitions_count_bytes(struct qs_arbiter *arbiter, u64 now_ns)
{
	s64 total = 0;
	u32 i;

	for (i = 0; i < arbiter->listed_count; i++) {
		struct qs_petitioner *petitioner = &arbiter->petitioners[arbiter->listed_peers[i]];
		u64 before = petitioner->counted_bytes;

		petitioner->counted_bytes = petitioner->said.sent_bytes +
					    qs_bytes_in(qs_within_range(petitioner->said.sending_bps), now_ns - petitioner->heard_ns);
		/* Any more is from a host that has begun its count anew. */
		if (qs_distance(petitioner->counted_bytes, before) <=
		    qs_bytes_in(qs_within_range(petitioner->said.link_bps), QS_LONGEST_LEASE_NS))
			total += (s64)(petitioner->counted_bytes - before);
	}
	return total;
}
