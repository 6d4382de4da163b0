/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* A binary min-heap. Keys may wrap. Its owner gives it room for all that it will hold. */
#ifndef _QS_CORE_HEAP_H
#define _QS_CORE_HEAP_H

#include "types.h"

struct qs_heap_node {
	u32 index;
};

struct qs_heap_entry {
	u64 key;
	struct qs_heap_node *node;
};

struct qs_heap {
	u32 count;
	struct qs_heap_entry *entries;
};

static inline bool qs_earlier(u64 a, u64 b)
{
	return (s64)(a - b) < 0;
}

void qs_heap_insert(struct qs_heap *heap, struct qs_heap_node *node, u64 key);
void qs_heap_update(struct qs_heap *heap, struct qs_heap_node *node, u64 key);
void qs_heap_remove(struct qs_heap *heap, struct qs_heap_node *node);

static inline const struct qs_heap_entry *qs_heap_top(const struct qs_heap *heap)
{
	return heap->count ? &heap->entries[0] : NULL;
}

#endif
