// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "flows.h"

/* Flows share their lane's overflow queue when this many neighbours are all taken. */
#define PROBES 8

static struct qs_flow *find_flow(struct qs_flows *flows, u32 hash)
{
	struct qs_flow *spare = NULL;
	u32 i;

	if (flows->overflow.owner && flows->overflow.hash == hash)
		return &flows->overflow;
	for (i = 0; i < PROBES; i++) {
		struct qs_flow *flow = &flows->table[(hash + i) % QS_FLOWS];

		if (flow->owner == flows && flow->hash == hash)
			return flow;
		if (!flow->owner && !flows->packets)
			return flow;
		if (!flow->owner && !spare)
			spare = flow;
	}
	return spare ? spare : &flows->overflow;
}

static void unlist(struct qs_flows *flows, struct qs_fifo *list)
{
	struct qs_flow *flow = container_of(qs_fifo_pop(list), struct qs_flow, link);

	flow->owner = NULL;
	flow->emptied_at = flows->served;
}

struct qs_flow *qs_flows_push(struct qs_flows *flows, struct qs_packet *packet,
			      u32 hash, u32 quantum)
{
	struct qs_flow *flow = find_flow(flows, hash);

	if (!flow->owner) {
		/* Nobody goes first twice running, or bulk flows could starve. */
		bool again = flow->hash == hash &&
			     flow->emptied_at == flows->served;

		qs_fifo_push(again ? &flows->bulk : &flows->woken, &flow->link);
		if (flow->hash != hash)
			flow->codel = (struct qs_codel){};
		flow->owner = flows;
		flow->hash = hash;
		flow->deficit = quantum;
	}
	qs_fifo_push(&flow->packets, &packet->link);
	flow->memory += packet->memory;
	flows->memory += packet->memory;
	flows->packets++;
	return flow;
}

struct qs_packet *qs_flows_take_whole(struct qs_flows *flows, struct qs_flow *flow)
{
	struct qs_packet *packet = qs_packet_at(qs_fifo_pop(&flow->packets));

	flow->memory -= packet->memory;
	flows->memory -= packet->memory;
	flows->packets--;
	return packet;
}

static struct qs_packet *take_segment(struct qs_flows *flows, struct qs_flow *flow)
{
	struct qs_packet *packet = qs_packet_at(flow->segments);

	flow->segments = packet->link.next;
	flows->segments_memory -= packet->memory;
	flows->memory -= packet->memory;
	flows->packets--;
	return packet;
}

/* An empty lane may be freed, so it keeps nothing of the table. */
static inline void unlist_if_empty(struct qs_flows *flows)
{
	while (!flows->packets && (flows->woken.head || flows->bulk.head))
		unlist(flows, flows->woken.head ? &flows->woken : &flows->bulk);
}

u32 qs_flows_put_segments(struct qs_flows *flows, struct qs_flow *flow, struct qs_link *segments)
{
	u32 memory = 0;

	for (flow->segments = segments; segments; segments = segments->next) {
		memory += qs_packet_at(segments)->memory;
		flows->packets++;
	}
	flows->segments_memory += memory;
	flows->memory += memory;
	unlist_if_empty(flows);
	return memory;
}

static struct qs_fifo *next_list(struct qs_flows *flows, u32 quantum)
{
	if (flows->woken.head && (!flows->bulk.head || flows->woken_lead < (s32)quantum))
		return &flows->woken;
	return &flows->bulk;
}

static void count_lead(struct qs_flows *flows, const struct qs_fifo *list, u32 len)
{
	if (list == &flows->bulk)
		flows->woken_lead = flows->woken_lead > (s32)len ? flows->woken_lead - len : 0;
	else if (flows->bulk.head)
		flows->woken_lead += len;
}

struct qs_flow *qs_flows_next(struct qs_flows *flows, u32 quantum)
{
	for (;;) {
		struct qs_fifo *list = next_list(flows, quantum);
		struct qs_flow *flow = container_of(list->head, struct qs_flow, link);

		if (flow->deficit <= 0) {
			flow->deficit += quantum;
			qs_fifo_push(&flows->bulk, qs_fifo_pop(list));
		} else if (qs_flow_is_empty(flow)) {
			unlist(flows, list); /* shedding has emptied it */
		} else {
			return flow;
		}
	}
}

struct qs_packet *qs_flows_pop(struct qs_flows *flows, struct qs_flow *flow)
{
	struct qs_fifo *list = flows->woken.head == &flow->link ? &flows->woken : &flows->bulk;
	struct qs_packet *packet = flow->segments ? take_segment(flows, flow) :
						    qs_flows_take_whole(flows, flow);

	flow->deficit -= packet->len;
	flows->served++;
	count_lead(flows, list, packet->len);
	if (qs_flow_is_empty(flow))
		unlist(flows, list);
	unlist_if_empty(flows);
	return packet;
}

static void drain_flow(struct qs_flows *flows, struct qs_flow *flow, struct qs_fifo *packets)
{
	while (!qs_flow_is_empty(flow))
		qs_fifo_push(packets, &(flow->segments ? take_segment(flows, flow) :
							 qs_flows_take_whole(flows, flow))->link);
	unlist_if_empty(flows);
}

void qs_flows_merge(struct qs_flows *to, struct qs_flows *from, u32 quantum)
{
	while (from->packets) {
		struct qs_flow *older = qs_flows_next(from, quantum), *newer;
		struct qs_fifo packets = {};
		u32 hash = older->hash;

		drain_flow(from, older, &packets);
		newer = find_flow(to, hash);
		if (newer->owner)
			drain_flow(to, newer, &packets);
		while (packets.head)
			qs_flows_push(to, qs_packet_at(qs_fifo_pop(&packets)), hash, quantum);
	}
}

/*
 * Takes the oldest packet of the fattest flow. In a flood that is @suspect,
 * the flow that grew last, and the search is skipped.
 */
struct qs_packet *qs_flows_shed(struct qs_flows *flows, struct qs_flow *suspect)
{
	struct qs_flow *fattest = suspect;
	u32 i;

	if (suspect->memory <= (flows->memory - flows->segments_memory) / 2) {
		if (flows->overflow.memory > fattest->memory)
			fattest = &flows->overflow;
		for (i = 0; i < QS_FLOWS; i++) {
			struct qs_flow *flow = &flows->table[i];

			if (flow->owner == flows && flow->memory > fattest->memory)
				fattest = flow;
		}
	}
	return qs_flows_take_whole(flows, fattest);
}
