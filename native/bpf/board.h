/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The board is the memory that the programs share with the rate controller's thread, which
 * native/rates/ has. It is one map that the thread maps. No lock guards it, and all zeroes is no controller.
 */
#ifndef _QS_BPF_BOARD_H
#define _QS_BPF_BOARD_H

#include "../../kmod/core/marker.h"
#include "../../kmod/core/rates/controller.h"

/* A lane's key picks a set of so many lanes, and the lane is any one of them. */
#define QS_LANES_IN_SET 8

/* A sender's home is the HTB class for its packets that take no other: its VM's or its tenant's. */
#define QS_FIRST_HOME 0x1000
#define QS_HOMES 0x2000

/* Never 0, which marks a lane that is not in use. */
#define qs_lane_key(slot, place) (1ULL << 32 | (u64)(slot) << 16 | (place))
#define qs_slot_in(key) ((u16)((key) >> 16))
#define qs_place_in(key) ((u16)(key))

/* A program makes a lane by writing its key. The thread zeroes the lane, and then its key. */
struct qs_lane {
	/* The programs'. */
	u64 home_bytes, own_bytes;	/* that have been offered to its home, and to its own class */
	s64 spared_bytes;		/* that may still join a long queue before the next is dropped */
	u64 room;			/* as excess.h has it */
	struct qs_marker marker;

	u64 drops;			/* of its own class: the thread adds them, and a program moves them to its VM's */

	/* The thread's, which hold only under the lease. */
	u64 held_bps;			/* 0 while it is free */
	u64 safe_bps;			/* 0 unless what it sends above this is excess */
	u32 queue_bytes;		/* that its own class holds, or 0 if it has none */
	u16 own_class;			/* a minor number, or 0 for none */
	bool splits, has_long_queue;	/* of its own class */
};

struct qs_board_link {
	u32 ifindex, framing;
};

struct qs_board {
	/* The thread's. */
	struct qs_address address;	/* where other controllers reach this one */
	u64 udp_port;
	u64 lease_ns;			/* until when */
	u64 has_classes;		/* some lane has its own, whether or not its place is still watched */
	struct qs_board_link links[QS_MAX_UPLINKS];

	u64 sleeps;			/* the program that clears it wakes the thread */
	u64 made_lanes;
	u64 laneless_packets;	/* that found no room for their lane */
	u64 shed_datagrams;
	struct qs_traffic traffic;
	u64 home_bytes[QS_HOMES];	/* all that is offered to each, while the controller is awake */
	u64 keys[QS_MAX_RATE_LANES];
	struct qs_lane lanes[QS_MAX_RATE_LANES];
};

/* Where a datagram says that it comes from. */
struct qs_source {
	struct qs_address address;
	u32 udp_port, dscp;
};

/* An entry of the ring that wakes the thread. A shorter entry only wakes it. */
struct qs_datagram {
	struct qs_source source;
	u32 len, is_trusted;
	u8 bytes[QS_MAX_FEEDBACK_LEN];
};

#endif
