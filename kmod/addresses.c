// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/slab.h>

#include "addresses.h"

static struct qs_address_node *node_of(struct qs_addresses *table,
				       const struct qs_address_entry *entry)
{
	return qs_addresses_find(table, entry->scope, &entry->address);
}

static void remove_node(struct qs_addresses *table, struct qs_address_node *node)
{
	hlist_del_rcu(&node->link);
	kfree_rcu(node, rcu);
	table->count--;
}

/* A node with no role answers as a missing one does, so adding it changes nothing yet. */
static int add_blank_node(struct qs_addresses *table, const struct qs_address_entry *entry,
			  struct netlink_ext_ack *extack)
{
	struct qs_address_node *node;

	if (table->count == QS_MAX_ADDRESSES) {
		NL_SET_ERR_MSG(extack, "the host has its limit of "
			       __stringify(QS_MAX_ADDRESSES) " addresses");
		return -ENOSPC;
	}
	node = kzalloc(sizeof(*node), GFP_KERNEL);
	if (!node)
		return -ENOMEM;
	node->entry.address = entry->address;
	node->entry.scope = entry->scope;
	hlist_add_head_rcu(&node->link,
			   &table->buckets[qs_address_bucket(entry->scope, &entry->address)]);
	table->count++;
	return 0;
}

int qs_addresses_set(struct qs_addresses *table, const struct qs_address_entry *entries,
		     u32 count, struct netlink_ext_ack *extack)
{
	struct qs_address_node *node;
	int err = 0;
	u32 i;

	ASSERT_RTNL();
	for (i = 0; i < count && !err; i++) {
		if (entries[i].role && !node_of(table, &entries[i]))
			err = add_blank_node(table, &entries[i], extack);
	}
	for (i = 0; i < count && !err; i++) {
		node = node_of(table, &entries[i]);
		if (node)
			WRITE_ONCE(node->entry.role, entries[i].role);
	}
	for (i = 0; i < count; i++) {
		node = node_of(table, &entries[i]);
		if (node && !node->entry.role)
			remove_node(table, node);
	}
	return err;
}

void qs_addresses_clear(struct qs_addresses *table)
{
	struct qs_address_node *node;
	struct hlist_node *next;
	u32 bucket;

	for (bucket = 0; table->count && bucket < ARRAY_SIZE(table->buckets); bucket++) {
		hlist_for_each_entry_safe(node, next, &table->buckets[bucket], link)
			remove_node(table, node);
	}
}
