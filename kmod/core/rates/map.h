/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* Reads the map that uapi/rates.h describes. */
#ifndef _QS_CORE_RATES_MAP_H
#define _QS_CORE_RATES_MAP_H

#include "controller.h"

struct qs_map {
	const struct qs_rate_map *head;
	const struct qs_peer *peers;
	const struct qs_port *ports;
	const struct qs_place *places;
	const struct qs_weight *weights;
};

/* Goes through a list of indexes that ends at QS_NO_INDEX unless it is full. */
#define qs_for_each_index(i, list) \
	for ((i) = 0; (i) < sizeof(list) / sizeof((list)[0]) && (list)[i] != QS_NO_INDEX; (i)++)

struct qs_map qs_map_of(const struct qs_rate_map *head);

/* The index for an id, or QS_NO_INDEX. */
u32 qs_map_peer(const struct qs_map *map, u64 id);
u32 qs_map_port(const struct qs_map *map, u64 id);

/* The index among the port's weights of the tenant's, or else of best effort's. */
u32 qs_map_weight(const struct qs_map *map, const struct qs_port *port, u64 tenant);

/* Where the peer stands among the port's arbiters, or QS_MAX_ARBITERS if it is not one. */
u32 qs_port_rank(const struct qs_port *port, u32 peer);

/* Whether an index means the same peer or port in both, and each port has the same arbiters. */
bool qs_maps_align(const struct qs_map *one, const struct qs_map *other);

#endif
