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

static struct qs_packet *pop_packet(struct qs_flows *flows, struct qs_flow *flow)
{
	struct qs_packet *packet =
		container_of(qs_fifo_pop(&flow->packets), struct qs_packet, link);

	flow->memory -= packet->memory;
	flows->memory -= packet->memory;
	flows->packets--;
	return packet;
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

struct qs_packet *qs_flows_pop(struct qs_flows *flows, u32 quantum)
{
	struct qs_packet *packet = NULL;

	while (!packet) {
		struct qs_fifo *list = next_list(flows, quantum);
		struct qs_flow *flow =
			container_of(list->head, struct qs_flow, link);

		if (flow->deficit <= 0) {
			flow->deficit += quantum;
			qs_fifo_push(&flows->bulk, qs_fifo_pop(list));
			continue;
		}
		/* Shedding can leave a listed flow empty. */
		if (flow->packets.head) {
			packet = pop_packet(flows, flow);
			flow->deficit -= packet->len;
			flows->served++;
			count_lead(flows, list, packet->len);
		}
		if (!flow->packets.head)
			unlist(flows, list);
	}
	/* An empty lane may be freed, so it keeps nothing of the table. */
	while (!flows->packets && (flows->woken.head || flows->bulk.head))
		unlist(flows, flows->woken.head ? &flows->woken : &flows->bulk);
	return packet;
}

/*
 * Takes the oldest packet of the fattest flow. In a flood that is @suspect,
 * the flow that grew last, and the search is skipped.
 */
struct qs_packet *qs_flows_shed(struct qs_flows *flows, struct qs_flow *suspect)
{
	struct qs_flow *fattest = suspect;
	u32 i;

	if (suspect->memory <= flows->memory / 2) {
		if (flows->overflow.memory > fattest->memory)
			fattest = &flows->overflow;
		for (i = 0; i < QS_FLOWS; i++) {
			struct qs_flow *flow = &flows->table[i];

			if (flow->owner == flows && flow->memory > fattest->memory)
				fattest = flow;
		}
	}
	return pop_packet(flows, fattest);
}
