/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * How much a lane may queue, and in packets of what length. CoDel keeps the queue of a flow
 * that heeds it far shorter, so these limits are for floods and bursts.
 *
 * A VM can always queue QS_VM_MEMORY and QS_VM_QUEUE_MS of its guarantee. One that is not
 * limited can queue QS_BURST_QUEUE_MS of the link, while all queues together are under
 * QS_POOL_MEMORY. Past that, a held lane can queue only QS_LANE_MEMORY, because a VM may
 * have hundreds. Queues are measured by the memory they pin, which is about twice their
 * length in full frames.
 *
 * Behind a slow limiter QS_VM_MEMORY would be over a second, and TCP delivers nothing
 * while a retransmission waits that out. Such a lane holds QS_LIMITED_QUEUE_MS, or the
 * segments of one GSO packet if that is more. The packet that is leaving comes on top.
 *
 * A VM's held lanes also have one room between them, which is what a single lane would have at
 * the sum of their rates. Once that is full, a lane can queue only QS_VM_QUEUE_MS of its own
 * rate, or QS_LANE_MEMORY. At QS_MOST_ROOMS times the room it loses the latter too.
 *
 * The parts of a lane that hold over QS_LONG_MEMORY divide these amounts between them.
 */
#ifndef _QS_CORE_ROOM_H
#define _QS_CORE_ROOM_H

#include "codel.h"

#define QS_LIMITED_QUEUE_MS 600
#define QS_GSO_MEMORY (112 << 10)
#define QS_VM_MEMORY (256 << 10)
#define QS_LANE_MEMORY (16 << 10)
#define QS_LONG_MEMORY (16 << 10)
#define QS_VM_QUEUE_MS 40
#define QS_BURST_QUEUE_MS 10
#define QS_MAX_QUEUE_MEMORY (16 << 20)
#define QS_POOL_MEMORY (32 << 20)
#define QS_MOST_ROOMS 4

/* No packet should keep a link or a limiter busy for longer than this. */
#define QS_PACKET_MS 2
#define QS_MIN_PACKET_LEN 1514

/* A rate, and what follows from it for the queue behind it. */
struct qs_limit {
	struct qs_rate rate;
	u32 max_len;
	u32 memory;
	u32 target;	/* CoDel's */
};

static inline u32 qs_clamp(u64 value, u32 least, u32 most)
{
	return value < least ? least : value > most ? most : value;
}

static inline u32 qs_queue_memory(const struct qs_rate *rate, u32 ms)
{
	return qs_clamp(qs_rate_bytes(rate, ms), 0, QS_MAX_QUEUE_MEMORY);
}

static inline u32 qs_max_len_at(const struct qs_rate *rate)
{
	return qs_clamp(qs_rate_bytes(rate, QS_PACKET_MS), QS_MIN_PACKET_LEN, QS_MAX_PACKET_LEN);
}

static inline struct qs_limit qs_limit_at(u64 bps, bool limited)
{
	struct qs_rate rate = qs_rate_of(bps);
	u32 least = qs_clamp(qs_queue_memory(&rate, QS_LIMITED_QUEUE_MS), QS_GSO_MEMORY, QS_VM_MEMORY);

	return (struct qs_limit){
		.rate = rate,
		.max_len = qs_max_len_at(&rate),
		.memory = (limited ? least : QS_VM_MEMORY) + qs_queue_memory(&rate, QS_VM_QUEUE_MS),
		.target = qs_codel_target(&rate),
	};
}

#endif
