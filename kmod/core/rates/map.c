// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "map.h"

struct qs_map qs_map_of(const struct qs_rate_map *head)
{
	struct qs_map map = { .head = head, .peers = (const struct qs_peer *)(head + 1) };

	map.ports = (const struct qs_port *)(map.peers + head->peer_count);
	map.places = (const struct qs_place *)(map.ports + head->port_count);
	map.weights = (const struct qs_weight *)(map.places + head->place_count);
	return map;
}

/* Peers, ports and weights each begin with the id that they are sorted by. */
static u64 id_at(const void *records, size_t size, u32 index)
{
	return *(const u64 *)((const u8 *)records + index * size);
}

/* Gives @count if there is none. */
static u32 find_id(const void *records, size_t size, u32 count, u64 id)
{
	u32 low = 0, high = count;

	while (low < high) {
		u32 middle = (low + high) / 2;

		if (id_at(records, size, middle) < id)
			low = middle + 1;
		else
			high = middle;
	}
	return low < count && id_at(records, size, low) == id ? low : count;
}

static bool is_sorted(const void *records, size_t size, u32 count)
{
	u32 i;

	for (i = 1; i < count; i++) {
		if (id_at(records, size, i - 1) >= id_at(records, size, i))
			return false;
	}
	return true;
}

u32 qs_map_peer(const struct qs_map *map, u64 id)
{
	u32 index = find_id(map->peers, sizeof(*map->peers), map->head->peer_count, id);

	return index < map->head->peer_count ? index : QS_NO_INDEX;
}

u32 qs_map_port(const struct qs_map *map, u64 id)
{
	u32 index = find_id(map->ports, sizeof(*map->ports), map->head->port_count, id);

	return index < map->head->port_count ? index : QS_NO_INDEX;
}

u32 qs_map_weight(const struct qs_map *map, const struct qs_port *port, u64 tenant)
{
	u32 index = find_id(map->weights + port->first_weight, sizeof(*map->weights), port->weight_count, tenant);

	return index < port->weight_count ? index : 0;
}

u32 qs_port_rank(const struct qs_port *port, u32 peer)
{
	u32 rank;

	qs_for_each_index(rank, port->arbiters) {
		if (port->arbiters[rank] == peer)
			return rank;
	}
	return QS_MAX_ARBITERS;
}

bool qs_maps_align(const struct qs_map *one, const struct qs_map *other)
{
	u32 i;

	if (one->head->self != other->head->self || one->head->peer_count != other->head->peer_count ||
	    one->head->port_count != other->head->port_count)
		return false;
	for (i = 0; i < one->head->peer_count; i++) {
		if (one->peers[i].id != other->peers[i].id)
			return false;
	}
	for (i = 0; i < one->head->port_count; i++) {
		if (one->ports[i].id != other->ports[i].id ||
		    __builtin_memcmp(one->ports[i].arbiters, other->ports[i].arbiters, sizeof(one->ports[i].arbiters)))
			return false;
	}
	return true;
}

static bool is_rate(u64 bps)
{
	return bps >= QS_MIN_RATE_BPS && bps <= QS_MAX_RATE_BPS;
}

static const char *fault_of_weights(const struct qs_map *map, const struct qs_port *port)
{
	const struct qs_weight *weights;
	u32 i;

	if ((u64)port->first_weight + port->weight_count > map->head->weight_count)
		return "a port's weights lie outside the map";
	weights = map->weights + port->first_weight;
	if (!port->weight_count || weights[0].tenant != QS_BEST_EFFORT_ID)
		return "a port has no weight for best effort";
	if (!is_sorted(weights, sizeof(*weights), port->weight_count))
		return "a port's weights are not in the order of their tenants";
	for (i = 0; i < port->weight_count; i++) {
		if (!is_rate(weights[i].bps))
			return "a weight is out of range";
	}
	return NULL;
}

static const char *fault_of_ports(const struct qs_map *map)
{
	u32 arbitrated = 0, i, rank;

	for (i = 0; i < map->head->port_count; i++) {
		const struct qs_port *port = &map->ports[i];
		const char *fault;

		if (!is_rate(port->speed_bps) || port->safe_bps > QS_MAX_RATE_BPS || port->quiet_bps > QS_MAX_RATE_BPS)
			return "a port's speed is out of range";
		qs_for_each_index(rank, port->arbiters) {
			if (port->arbiters[rank] >= map->head->peer_count)
				return "a port's arbiter is not among the peers";
		}
		if (qs_port_rank(port, map->head->self) == QS_MAX_ARBITERS)
			continue;
		if (++arbitrated > QS_MAX_ARBITRATED)
			return "this host is an arbiter of too many ports";
		fault = fault_of_weights(map, port);
		if (fault)
			return fault;
	}
	return NULL;
}

const char *qs_rate_map_fault(const struct qs_rate_map *head, size_t len)
{
	struct qs_map map;
	u32 i, hop;

	if (len < sizeof(*head))
		return "the map is shorter than its header";
	if (head->peer_count > QS_MAX_PEERS || head->port_count > QS_MAX_PORTS ||
	    head->place_count > QS_MAX_PLACES - QS_STRANGE_PLACES || head->weight_count > QS_MAX_WEIGHTS)
		return "the map has too many peers, ports, places or weights";
	if (len != sizeof(*head) + head->peer_count * sizeof(*map.peers) + head->port_count * sizeof(*map.ports) +
			   head->place_count * sizeof(*map.places) + head->weight_count * sizeof(*map.weights))
		return "the map's length does not match its header";
	map = qs_map_of(head);
	if (head->self >= head->peer_count)
		return "this host is not among the peers";
	if (head->outside_place >= QS_STRANGE_PLACES + head->place_count)
		return "the outside is not among the places";
	if (!is_sorted(map.peers, sizeof(*map.peers), head->peer_count) ||
	    !is_sorted(map.ports, sizeof(*map.ports), head->port_count))
		return "the peers or the ports are not in the order of their ids";
	for (i = 0; i < QS_MAX_UPLINKS; i++) {
		if (head->link_bps[i] && !is_rate(head->link_bps[i]))
			return "a link's speed is out of range";
	}
	for (i = 0; i < head->place_count; i++) {
		qs_for_each_index(hop, map.places[i].ports) {
			if (map.places[i].ports[hop] >= head->port_count)
				return "a place's port is not among the ports";
		}
	}
	return fault_of_ports(&map);
}
