// SPDX-License-Identifier: GPL-2.0 OR MIT

#include "heap.h"

static void put(struct qs_heap *heap, u32 index, struct qs_heap_entry entry)
{
	heap->entries[index] = entry;
	entry.node->index = index;
}

/* Moves the hole at @index up or down until @entry belongs in it. */
static void settle(struct qs_heap *heap, u32 index, struct qs_heap_entry entry)
{
	const struct qs_heap_entry *entries = heap->entries;
	u32 child;

	while (index && qs_earlier(entry.key, entries[(index - 1) / 2].key)) {
		put(heap, index, entries[(index - 1) / 2]);
		index = (index - 1) / 2;
	}
	while ((child = 2 * index + 1) < heap->count) {
		if (child + 1 < heap->count &&
		    qs_earlier(entries[child + 1].key, entries[child].key))
			child++;
		if (!qs_earlier(entries[child].key, entry.key))
			break;
		put(heap, index, entries[child]);
		index = child;
	}
	put(heap, index, entry);
}

void qs_heap_insert(struct qs_heap *heap, struct qs_heap_node *node, u64 key)
{
	settle(heap, heap->count++, (struct qs_heap_entry){ key, node });
}

void qs_heap_update(struct qs_heap *heap, struct qs_heap_node *node, u64 key)
{
	settle(heap, node->index, (struct qs_heap_entry){ key, node });
}

void qs_heap_remove(struct qs_heap *heap, struct qs_heap_node *node)
{
	if (node->index != --heap->count)
		settle(heap, node->index, heap->entries[heap->count]);
}
