/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The table of addresses that core/steer.h asks about. RTNL guards changes, and packets read under RCU. */
#ifndef _QS_ADDRESSES_H
#define _QS_ADDRESSES_H

#include <linux/hash.h>
#include <linux/netlink.h>
#include <linux/rculist.h>
#include <linux/rtnetlink.h>

#include "core/steer.h"

#define QS_ADDRESS_BUCKET_BITS 15

struct qs_address_node {
	struct hlist_node link;
	struct qs_address_entry entry;
	struct rcu_head rcu;
};

/* All zeroes is an empty one. */
struct qs_addresses {
	u32 count;
	struct hlist_head buckets[1 << QS_ADDRESS_BUCKET_BITS];
};

/* A guest chooses only a few of the keys, so the hash needs no secret. */
static __always_inline u32 qs_address_bucket(u32 scope, const struct qs_address *address)
{
	u64 mix = address->low + (address->high + scope) * GOLDEN_RATIO_64;

	return hash_64(mix ^ mix >> 32, QS_ADDRESS_BUCKET_BITS);
}

static __always_inline struct qs_address_node *
qs_addresses_find(const struct qs_addresses *table, u32 scope, const struct qs_address *address)
{
	struct qs_address_node *node;

	hlist_for_each_entry_rcu(node, &table->buckets[qs_address_bucket(scope, address)], link,
				 lockdep_rtnl_is_held()) {
		if (node->entry.scope == scope && qs_address_equals(&node->entry.address, address))
			return node;
	}
	return NULL;
}

static __always_inline u32 qs_role_of(const struct qs_addresses *table, u32 scope,
				      const struct qs_address *address)
{
	const struct qs_address_node *node = qs_addresses_find(table, scope, address);

	return node ? READ_ONCE(node->entry.role) : QS_ROLE_NONE;
}

/* All of the changes are made, or none. */
int qs_addresses_set(struct qs_addresses *table, const struct qs_address_entry *entries,
		     u32 count, struct netlink_ext_ack *extack);
void qs_addresses_clear(struct qs_addresses *table);

#endif
