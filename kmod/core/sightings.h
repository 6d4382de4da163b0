/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The addresses that a VM has been seen at. They decide nothing in the kernel: the
 * agent reads them, and the allocator judges them. CPUs race here, and an entry
 * that they tear is an address that nobody sends to.
 */
#ifndef _QS_CORE_SIGHTINGS_H
#define _QS_CORE_SIGHTINGS_H

#include "headers.h"

#define QS_ANNOUNCE_GAP_NS 100000000

/* Returns whether the address is new. The one with the fewest packets makes way for it. */
static __always_inline bool qs_sightings_count(struct qs_sighting *list, u32 length,
					       const struct qs_address *address)
{
	struct qs_sighting *least = list;
	u32 i;

	for (i = 0; i < length; i++) {
		if (qs_address_equals(&list[i].address, address)) {
			list[i].packets++;
			return false;
		}
	}
	for (i = 1; i < length; i++) {
		if (list[i].packets < least->packets)
			least = &list[i];
	}
	least->address = *address;
	least->packets = 1;
	return true;
}

/* A VM that sprays addresses must not keep the agent awake. */
static __always_inline bool qs_sightings_may_announce(struct qs_sightings *sightings, u64 now_ns)
{
	if (now_ns - sightings->announced_ns < QS_ANNOUNCE_GAP_NS)
		return false;
	sightings->announced_ns = now_ns;
	return true;
}

#endif
