/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * What rate control takes from an uplink's ingress: a count of all that arrives, and the datagrams
 * of other controllers, which thus pass no firewall.
 *
 * Only the thread can tell a forged datagram, so each source has a budget. A source is trusted once
 * the thread has accepted a datagram from it, and then has a large budget of its own. All others
 * share a few small ones. A flood can thus delay a peer's first message, but not the rest.
 */
#ifndef _QS_BPF_ARRIVALS_H
#define _QS_BPF_ARRIVALS_H

#include "lanes.h"

#define UDP_HEADER_LEN 8
#define MAGIC_LEN 4
#define LONGEST_FEEDBACK_FRAME (QS_FRAME_PARSE_LEN + QS_IP_READ_LEN + QS_MAX_FEEDBACK_LEN)

#define TRUSTED_GAP_NS 50000
#define UNTRUSTED_GAP_NS 10000000
#define BURST_DATAGRAMS 64

__noinline int qs_count_stranger(struct __sk_buff *skb, u32 len)
{
	struct qs_board *board = this_board();
	struct qs_frame frame = parse(skb);
	struct qs_headers headers = {};

	if (!board || frame.kind == QS_FRAME_MALFORMED)
		return 0;
	read_addresses(skb, &frame, &headers);
	qs_count_if_stranger(&board->traffic, NULL, &headers, len);
	return 0;
}

static __always_inline void count_arrival(struct __sk_buff *skb, struct qs_board *board)
{
	u64 link = link_of(board, skb->ifindex);
	u32 len;

	barrier_var(link);
	if (link >= QS_MAX_UPLINKS)
		return;
	len = with_framing(wire_size(skb), board->links[link].framing);
	count_on_gauge(board, &board->traffic.arrivals[link], len);
	if (qs_traffic_counts_strangers(&board->traffic))
		qs_count_stranger(skb, len);
}

static __always_inline bool is_within_budget(const struct qs_source *source, bool *is_trusted)
{
	u64 *bucket = bpf_map_lookup_elem(&qs_trusted, source), now_ns = bpf_ktime_get_ns();
	u64 gap_ns = bucket ? TRUSTED_GAP_NS : UNTRUSTED_GAP_NS;
	u32 shared = qs_place_of_stranger(&source->address) % QS_UNTRUSTED_BUDGETS;

	*is_trusted = bucket;
	if (!bucket)
		bucket = bpf_map_lookup_elem(&qs_untrusted, &shared);
	return bucket && qs_bucket_admit(bucket, gap_ns, 0, BURST_DATAGRAMS * gap_ns, now_ns);
}

static __always_inline bool pass_to_thread(struct __sk_buff *skb, const struct qs_source *source, u32 offset,
					   u32 len)
{
	struct qs_datagram *datagram;
	bool is_trusted;

	if (!is_within_budget(source, &is_trusted))
		return false;
	datagram = bpf_ringbuf_reserve(&qs_feedback, sizeof(*datagram), 0);
	if (!datagram)
		return false;
	datagram->source = *source;
	datagram->is_trusted = is_trusted;
	datagram->len = load_up_to(skb, offset, datagram->bytes, len) ? 0 : len;
	bpf_ringbuf_submit(datagram, 0);
	return true;
}

/* Whether the packet is for the controller, and so for nobody else. */
__noinline int qs_take_feedback(struct __sk_buff *skb)
{
	u8 start[UDP_HEADER_LEN + MAGIC_LEN] __attribute__((aligned(4))), first;
	struct qs_board *board = this_board();
	struct qs_frame frame = parse(skb);
	struct qs_headers headers = {};
	struct qs_source source;
	u32 udp, len;

	if (!board || !frame.taggable)
		return false;
	read_headers(skb, &frame, &headers);
	if (headers.protocol != QS_PROTOCOL_UDP || !headers.has_ports || headers.to_port != board->udp_port ||
	    !qs_address_equals(&headers.to, &board->address) || bpf_skb_load_bytes(skb, frame.ip_offset, &first, 1))
		return false;
	udp = frame.ip_offset + (frame.kind == QS_FRAME_IPV4 ? (first & 15) * 4 : QS_IPV6_HEADER_LEN);
	if (bpf_skb_load_bytes(skb, udp, start, sizeof(start)))
		return false;
	len = qs_frame_be16(start + 4) - UDP_HEADER_LEN;
	if (len < MAGIC_LEN || *(u32 *)(start + UDP_HEADER_LEN) != *(const u32 *)QS_FEEDBACK_MAGIC)
		return false;
	source = (struct qs_source){ headers.from, headers.from_port, frame.dscp };
	if (len > QS_MAX_FEEDBACK_LEN || !pass_to_thread(skb, &source, udp + UDP_HEADER_LEN, len))
		qs_add(&board->shed_datagrams, 1);
	return true;
}

static __always_inline bool may_be_feedback(const struct __sk_buff *skb, const struct qs_board *board)
{
	u8 *plain = plain_ipv4(skb);

	if (!plain)
		return skb->len <= LONGEST_FEEDBACK_FRAME;
	return plain[QS_ETH_HEADER_LEN + 9] == QS_PROTOCOL_UDP &&
	       qs_frame_be16(plain + PLAIN_LEN - 2) == board->udp_port;
}

#endif
