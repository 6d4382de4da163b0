/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The packet path's part in rate control. While no port is busy it only keeps gauges, which
 * wake the controller. The controller then names places whose packets must be counted in lanes.
 *
 * Lengths are of the wire, with each frame's framing. The includer defines qs_role_of(), as for steer.h.
 */
#ifndef _QS_CORE_RATES_TRAFFIC_H
#define _QS_CORE_RATES_TRAFFIC_H

#include "../steer.h"
#include "shared.h"

static __always_inline u32 qs_place_of_stranger(const struct qs_address *address)
{
	const u64 odd = 0x9e3779b97f4a7c15ULL;
	u64 mix = (address->high * odd ^ address->low) * odd;

	return ((mix ^ mix >> 32) * odd >> 32) % QS_STRANGE_PLACES;
}

/*
 * For a packet that leaves by an uplink, if qs_traffic_needs_places(). @headers are its outermost,
 * with all but the MACs zeroes for a frame that is not IP. A switch goes by the MAC, unless it routes.
 */
static __always_inline u32 qs_place_ahead(const struct qs_traffic *traffic,
					  const struct qs_addresses *table,
					  const struct qs_policy *policy,
					  const struct qs_headers *headers)
{
	u32 place = qs_role_of(table, QS_SCOPE_PLACES, &headers->to_mac);

	if (place)
		return place;
	if (!qs_role_is_router(qs_role_of(table, QS_SCOPE_HOST, &headers->to_mac)))
		return qs_place_of_stranger(&headers->to_mac);
	place = qs_role_of(table, QS_SCOPE_PLACES, &headers->to);
	if (!place && qs_steer_is_outside(policy, &headers->to))
		place = qs_read(&traffic->outside_place);
	return place ?: qs_place_of_stranger(&headers->to);
}

/* For a packet that arrives by an uplink, if qs_traffic_counts_strangers(). */
static __always_inline void qs_count_if_stranger(struct qs_traffic *traffic,
						 const struct qs_addresses *table,
						 const struct qs_headers *headers, u32 len)
{
	if (!qs_role_of(table, QS_SCOPE_PLACES, &headers->to_mac))
		qs_add(&traffic->stranger_bytes[qs_place_of_stranger(&headers->to_mac)], len);
	else if (qs_role_is_router(qs_role_of(table, QS_SCOPE_HOST, &headers->from_mac)) &&
		 !qs_role_of(table, QS_SCOPE_PLACES, &headers->to))
		qs_add(&traffic->stranger_bytes[qs_place_of_stranger(&headers->to)], len);
}

#endif
