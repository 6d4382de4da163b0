/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Applies kmod/core/rates/traffic.h to packets that leave, and finds their lanes on the board.
 *
 * TCP would keep the queue of a lane's own class full. So while the thread finds its queue long,
 * a small part of what joins it is dropped, or marked with ECN. That part is fixed, and so are the
 * resends. Each flow then keeps about thirty packets in the queue.
 */
#ifndef _QS_BPF_LANES_H
#define _QS_BPF_LANES_H

#include "steering.h"

#define NO_LANE QS_MAX_RATE_LANES
#define SPARED_FOR_EACH_DROP 400

static __always_inline struct qs_board *this_board(void)
{
	return bpf_map_lookup_elem(&qs_board, &(u32){ 0 });
}

/* NULL for NO_LANE. */
static __always_inline struct qs_lane *lane_at(struct qs_board *board, u64 index)
{
	if (!board || index >= QS_MAX_RATE_LANES)
		return NULL;
	/* Older verifiers must see the pointer checked before the addition, and the bound on the very register. */
	barrier_var(board);
	barrier_var(index);
	return &board->lanes[index % QS_MAX_RATE_LANES];
}

/* QS_MAX_UPLINKS if it is none of the host's links. */
static __always_inline u32 link_of(const struct qs_board *board, u32 ifindex)
{
	u32 link = 0;

	while (link < QS_MAX_UPLINKS && board->links[link].ifindex != ifindex)
		link++;
	return link;
}

static __always_inline u32 with_framing(struct qs_wire_size size, u32 framing)
{
	return size.bytes + size.frames * framing;
}

static __always_inline void count_on_gauge(struct qs_board *board, struct qs_gauge *gauge, u32 len)
{
	if (qs_gauge_count(gauge, len) && qs_gauge_is_high(gauge, bpf_ktime_get_ns()) &&
	    qs_read(&board->sleeps) && qs_swap(&board->sleeps, 1, 0))
		bpf_ringbuf_output(&qs_feedback, &len, sizeof(len), 0);
}

__noinline u32 qs_place_by_headers(struct __sk_buff *skb)
{
	struct qs_policy *policy = this_policy();
	struct qs_board *board = this_board();
	struct qs_frame frame = parse(skb);
	struct qs_headers headers = {};

	read_addresses(skb, &frame, &headers);
	if (!board || !policy)
		return qs_place_of_stranger(&headers.to_mac);
	return qs_place_ahead(&board->traffic, NULL, policy, &headers);
}

/* Most packets are for a known MAC, and need no more reading. */
static __always_inline u32 place_of(struct __sk_buff *skb)
{
	struct qs_address to_mac, from_mac;

	read_macs(skb, &to_mac, &from_mac);
	return qs_role_of(NULL, QS_SCOPE_PLACES, &to_mac) ?: qs_place_by_headers(skb);
}

/* The index of the lane, which is made if it is missing and @may_make. A full set gives NO_LANE. */
__noinline u32 qs_find_lane(u64 key, u32 may_make)
{
	u64 first = (key * 0x9e3779b97f4a7c15ULL >> 32) * QS_LANES_IN_SET % QS_MAX_RATE_LANES, *keys;
	struct qs_board *board = this_board();
	u32 i;

	if (!board)
		return NO_LANE;
	keys = &board->keys[first];
	for (i = 0; i < QS_LANES_IN_SET; i++) {
		if (qs_read(&keys[i]) == key)
			return first + i;
	}
	for (i = 0; may_make && i < QS_LANES_IN_SET; i++) {
		if (!qs_read(&keys[i]) && qs_swap(&keys[i], 0, key))
			qs_add(&board->made_lanes, 1);
		if (qs_read(&keys[i]) == key)
			return first + i;
	}
	if (may_make)
		qs_add(&board->laneless_packets, 1);
	return NO_LANE;
}

/* Counts a packet that is about to be queued, and gives the index of its lane. */
__noinline u32 qs_lane_ahead(struct __sk_buff *skb, u32 slot, u32 is_limited)
{
	struct qs_board *board = this_board();
	u64 place = place_of(skb);
	u8 flags;

	/* Linux 6.1's verifier must see the bound on the very register, so this is not qs_traffic_place(). */
	barrier_var(place);
	if (!board || place >= QS_MAX_PLACES)
		return NO_LANE;
	flags = qs_read(&board->traffic.places[place]);
	if (is_limited && flags & QS_PLACE_UNMETERED)
		count_on_gauge(board, &board->traffic.departures, with_framing(wire_size(skb), board->links[0].framing));
	if (!(flags & QS_PLACE_WATCHED) && !board->has_classes)
		return NO_LANE;
	return qs_find_lane(qs_lane_key(slot, place), flags & QS_PLACE_WATCHED);
}

static __always_inline bool may_have_lane(const struct qs_board *board, bool is_limited)
{
	if (!is_limited)
		return qs_traffic_needs_places(&board->traffic) && !qs_read(&board->sleeps);
	return qs_traffic_needs_places(&board->traffic) || qs_read(&board->has_classes);
}

/* The thread divides what leaves a home between its lanes, by what each has offered to it. */
__noinline int qs_count_offer(u32 lane_index, u32 class, u32 len)
{
	struct qs_board *board = this_board();
	struct qs_lane *lane = lane_at(board, lane_index);
	u64 home = class - QS_FIRST_HOME;

	barrier_var(home);
	if (!board || (!lane && qs_read(&board->sleeps)))
		return 0;
	if (home >= QS_HOMES) {
		if (lane)
			qs_add(&lane->own_bytes, len);
		return 0;
	}
	qs_add(&board->home_bytes[home], len);
	if (lane)
		qs_add(&lane->home_bytes, len);
	return 0;
}

/* For a packet that would join the lane's own class. A short one is spared, since its flow may have none to follow it. */
static __always_inline bool is_dropped_early(struct __sk_buff *skb, struct qs_lane *lane, u32 len)
{
	if (!qs_read(&lane->has_long_queue) || len < QS_FULL_PACKET_LEN)
		return false;
	if (qs_read(&lane->spared_bytes) > 0) {
		qs_add(&lane->spared_bytes, -(s64)len);
		return false;
	}
	qs_write(&lane->spared_bytes, (s64)len * SPARED_FOR_EACH_DROP);
	return !bpf_skb_ecn_set_ce(skb);
}

#endif
