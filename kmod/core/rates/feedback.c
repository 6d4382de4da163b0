// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "state.h"

#define SIGNED_FROM offsetof(struct qs_message_head, from)

/* After such a silence a peer's order may start lower, as it does when its clock was set back. */
#define ORDER_LIFE_NS 1000000000ULL

static u32 length_of(const struct qs_message_head *head)
{
	return sizeof(*head) +
	       head->count * (head->kind == QS_CLAIMS ? sizeof(struct qs_claim) : sizeof(struct qs_grant));
}

static u64 signature_of(const struct qs_controller *controller, u32 peer, const struct qs_message *message)
{
	return controller->terms.ops->sign(controller->terms.context, &controller->map.peers[peer],
					   (const u8 *)message + SIGNED_FROM,
					   length_of(&message->head) - SIGNED_FROM);
}

struct qs_message *qs_feedback_begin(struct qs_controller *controller, enum qs_message_kind kind,
				     u32 port, u64 lease_ns)
{
	struct qs_message_head *head = &controller->outgoing.head;
	const struct qs_map *map = &controller->map;

	__builtin_memset(head, 0, sizeof(*head));
	__builtin_memcpy(head->magic, QS_FEEDBACK_MAGIC, sizeof(head->magic));
	head->from = map->peers[map->head->self].id;
	head->port = map->ports[port].id;
	head->lease_ns = qs_least(lease_ns, QS_LONGEST_LEASE_NS);
	head->kind = kind;
	return &controller->outgoing;
}

bool qs_feedback_is_full(const struct qs_message *message)
{
	return message->head.count ==
	       (message->head.kind == QS_CLAIMS ? QS_ENTRIES_OF(struct qs_claim) : QS_ENTRIES_OF(struct qs_grant));
}

void qs_feedback_send(struct qs_controller *controller, u32 peer, u64 now_ns)
{
	struct qs_message *message = &controller->outgoing;
	const struct qs_map *map = &controller->map;

	/* A host may be the arbiter of a trunk that it sends across. */
	if (peer == map->head->self) {
		controller->act_on(controller, peer, message, now_ns);
		return;
	}
	controller->order = qs_most(controller->order + 1, controller->terms.epoch_ns + now_ns);
	message->head.to = map->peers[peer].id;
	message->head.order = controller->order;
	message->head.signature = signature_of(controller, peer, message);
	controller->terms.ops->send(controller->terms.context, &map->peers[peer], message,
				    length_of(&message->head));
	controller->counters.sent_messages++;
}

bool qs_feedback_take(struct qs_controller *controller, const void *bytes, u32 len, u64 now_ns)
{
	const struct qs_message *message = bytes;
	const struct qs_message_head *head = bytes;
	const struct qs_map *map = &controller->map;
	struct qs_hearing *hearing;
	u32 peer;

	if (len < sizeof(*head) || len > QS_MAX_FEEDBACK_LEN ||
	    __builtin_memcmp(head->magic, QS_FEEDBACK_MAGIC, sizeof(head->magic)) || head->pad ||
	    (head->kind != QS_CLAIMS && head->kind != QS_GRANTS) || len != length_of(head) ||
	    head->lease_ns > QS_LONGEST_LEASE_NS || head->to != map->peers[map->head->self].id)
		return false;
	peer = qs_map_peer(map, head->from);
	if (peer == QS_NO_INDEX)
		return false;
	hearing = &controller->hearings[peer];
	if ((head->order <= hearing->order && now_ns < hearing->until_ns) ||
	    head->signature != signature_of(controller, peer, message))
		return false;
	*hearing = (struct qs_hearing){ head->order, now_ns + ORDER_LIFE_NS };
	controller->act_on(controller, peer, message, now_ns);
	return true;
}
