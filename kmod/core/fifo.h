/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* An intrusive singly linked queue. All zeroes is an empty one. */
#ifndef _QS_CORE_FIFO_H
#define _QS_CORE_FIFO_H

#include "types.h"

struct qs_link {
	struct qs_link *next;
};

struct qs_fifo {
	struct qs_link *head, *tail;
};

static inline void qs_fifo_push(struct qs_fifo *fifo, struct qs_link *link)
{
	link->next = NULL;
	if (fifo->head)
		fifo->tail->next = link;
	else
		fifo->head = link;
	fifo->tail = link;
}

static inline struct qs_link *qs_fifo_pop(struct qs_fifo *fifo)
{
	struct qs_link *link = fifo->head;

	if (link)
		fifo->head = link->next;
	return link;
}

/* Linear in the position of @link, which must be in @fifo. */
static inline void qs_fifo_remove(struct qs_fifo *fifo, struct qs_link *link)
{
	struct qs_link *before = fifo->head;

	if (before == link) {
		fifo->head = link->next;
		return;
	}
	while (before->next != link)
		before = before->next;
	before->next = link->next;
	if (fifo->tail == link)
		fifo->tail = before;
}

#endif
