/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * A tenant or a VM has one part for each shard, and that shard's lock guards it.
 * An uplink's parts are made and freed with its qdisc, under RTNL.
 */
#ifndef _QS_PARTS_H
#define _QS_PARTS_H

#include <linux/cache.h>

#include "shard.h"

struct qs_parts {
	void *by_uplink[QS_MAX_UPLINKS];
};

/* Different CPUs write neighbouring parts. */
#define QS_PART_STRIDE(type) L1_CACHE_ALIGN(sizeof(type))

#define qs_part(parts, shard, type) \
	((type *)((parts)->by_uplink[(shard)->uplink_index] + (shard)->index * QS_PART_STRIDE(type)))

/* They start as all zeroes. */
int qs_parts_alloc(struct qs_parts *parts, const struct qs_uplink *uplink, size_t stride);
/* It does nothing if there are none. */
void qs_parts_free(struct qs_parts *parts, const struct qs_uplink *uplink);

void qs_parts_uninit(void);

#endif
