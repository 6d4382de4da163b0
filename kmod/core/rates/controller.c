// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "state.h"

/* Hands out the parts of a controller's memory in turn. With no memory, it only adds them up. */
struct layout {
	u8 *memory;
	size_t size;
};

static void *allot(struct layout *layout, size_t count, size_t size)
{
	void *part = layout->memory ? layout->memory + layout->size : NULL;

	layout->size += (count * size + 7) & ~(size_t)7;
	return part;
}

static u32 arbitrated_count(const struct qs_map *map)
{
	u32 count = 0, i;

	for (i = 0; i < map->head->port_count; i++)
		count += qs_port_rank(&map->ports[i], map->head->self) < QS_MAX_ARBITERS;
	return count;
}

static size_t lay_out(void *memory, const struct qs_rate_map *head)
{
	struct layout layout = { memory };
	struct qs_map map = qs_map_of(head);
	u32 arbiter_count = arbitrated_count(&map), i;
	struct qs_controller *controller = allot(&layout, 1, sizeof(*controller));
	struct qs_hearing *hearings = allot(&layout, head->peer_count, sizeof(*hearings));
	struct qs_crossing *crossings = allot(&layout, head->port_count, sizeof(*crossings));
	u16 *open_ports = allot(&layout, head->port_count, sizeof(*open_ports));
	struct qs_arbiter *arbiters = allot(&layout, arbiter_count, sizeof(*arbiters));
	struct qs_petitioner *petitioners = allot(&layout, arbiter_count * head->peer_count, sizeof(*petitioners));
	u16 *listed_peers = allot(&layout, arbiter_count * head->peer_count, sizeof(*listed_peers));

	if (!controller)
		return layout.size;
	controller->hearings = hearings;
	controller->claimant.crossings = crossings;
	controller->claimant.open_ports = open_ports;
	controller->arbiters = arbiters;
	for (i = 0; i < head->port_count; i++) {
		u32 nth = controller->arbiter_count;

		if (qs_port_rank(&map.ports[i], head->self) == QS_MAX_ARBITERS)
			continue;
		arbiters[nth].port = i;
		arbiters[nth].petitioners = petitioners + nth * head->peer_count;
		arbiters[nth].listed_peers = listed_peers + nth * head->peer_count;
		controller->arbiter_count++;
	}
	return layout.size;
}

size_t qs_controller_size(const struct qs_rate_map *map)
{
	return lay_out(NULL, map);
}

static void adopt_map(struct qs_controller *controller, const struct qs_rate_map *head)
{
	const struct qs_port *downlink = NULL;
	u32 i;

	controller->map = qs_map_of(head);
	controller->link_bps = 0;
	for (i = 0; i < QS_MAX_UPLINKS; i++)
		controller->link_bps += head->link_bps[i];
	controller->link_bps = qs_least(controller->link_bps, QS_MAX_RATE_BPS);
	controller->period_ns = qs_period_at(controller, controller->link_bps);
	for (i = 0; i < controller->arbiter_count; i++) {
		const struct qs_port *port = &controller->map.ports[controller->arbiters[i].port];

		if (port->flags & QS_PORT_METERED)
			downlink = port;
	}
	qs_write(&controller->terms.traffic->outside_place, head->outside_place);
	qs_meter_prepare(controller, downlink);
	qs_claimant_prepare(controller);
}

static void act_on(struct qs_controller *controller, u32 peer, const struct qs_message *message, u64 now_ns)
{
	u32 port = qs_map_port(&controller->map, message->head.port);

	/* An arbiter tells all its peers of a port, and some have no way across it. */
	if (port == QS_NO_INDEX)
		return;
	if (message->head.kind == QS_CLAIMS)
		qs_petitions_hear(controller, peer, port, message, now_ns);
	else
		qs_claimant_hear(controller, peer, port, message, now_ns);
}

struct qs_controller *qs_controller_init(void *memory, const struct qs_rate_map *map,
					 const struct qs_controller_terms *terms)
{
	struct qs_controller *controller = memory;

	lay_out(memory, map);
	controller->terms = *terms;
	controller->act_on = act_on;
	qs_meter_stop(controller);
	adopt_map(controller, map);
	return controller;
}

bool qs_controller_remap(struct qs_controller *controller, const struct qs_rate_map *head)
{
	struct qs_map map = qs_map_of(head);

	if (!qs_maps_align(&controller->map, &map))
		return false;
	adopt_map(controller, head);
	return true;
}

/* News is seen to at once, but only twice in a period. */
static u64 hurry_ns(const struct qs_controller *controller, u64 now_ns)
{
	return qs_most(now_ns, controller->hurried_ns + controller->period_ns / 2);
}

u64 qs_controller_hear(struct qs_controller *controller, const void *bytes, u32 len, u64 now_ns)
{
	if (!qs_feedback_take(controller, bytes, len, now_ns)) {
		controller->counters.refused_messages++;
		return 0;
	}
	controller->counters.heard_messages++;
	return controller->has_news ? hurry_ns(controller, now_ns) : 0;
}

u64 qs_controller_run(struct qs_controller *controller, struct qs_rate_lane *const *lanes, u32 count,
		      u64 now_ns)
{
	bool is_awake;
	u32 i;

	if (controller->has_news)
		controller->hurried_ns = now_ns;
	controller->period_ns = qs_most(qs_period_at(controller, controller->link_bps),
					qs_least(count * controller->terms.lane_period_ns, QS_LONGEST_PACE_NS));
	is_awake = qs_claimant_run(controller, lanes, count, now_ns);
	controller->has_news = false;
	for (i = 0; i < controller->arbiter_count; i++)
		is_awake |= qs_arbiter_run(controller, &controller->arbiters[i], now_ns);
	/* One of its own arbiters has something for its own claimant. */
	if (controller->has_news)
		return hurry_ns(controller, now_ns + 1);
	return is_awake ? now_ns + controller->period_ns : 0;
}

u64 qs_controller_burst_ns(const struct qs_controller *controller)
{
	return 2 * qs_period_at(controller, controller->link_bps);
}

const struct qs_controller_counters *qs_controller_counters(const struct qs_controller *controller)
{
	return &controller->counters;
}
