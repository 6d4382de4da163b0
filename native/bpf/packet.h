/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* What the programs read from and write to a packet. */
#ifndef _QS_BPF_PACKET_H
#define _QS_BPF_PACKET_H

#include "maps.h"

/* Ethernet, IPv4 and TCP with timestamps, for a GSO packet that gives no count. */
#define USUAL_HEADERS 66

#define PLAIN_LEN (QS_ETH_HEADER_LEN + QS_IPV4_HEADER_LEN + 4)

static __always_inline struct qs_wire_size wire_size(const struct __sk_buff *skb)
{
	u32 mss = skb->gso_size, frames = 1, bytes;

	if (mss)
		frames = skb->gso_segs ?: (skb->len + mss - 1 - USUAL_HEADERS) / mss ?: 1;
	/* On ingress, older kernels have not worked out wire_len. */
	bytes = skb->wire_len < skb->len ? skb->len + (frames - 1) * USUAL_HEADERS : skb->wire_len;
	bytes += skb->vlan_present ? frames * QS_VLAN_TAG_LEN : 0;
	return (struct qs_wire_size){ bytes < QS_MIN_FRAME_LEN ? QS_MIN_FRAME_LEN : bytes, frames };
}

/* A function that is not static can take only numbers. */
static __always_inline u64 packed(struct qs_wire_size size)
{
	return (u64)size.bytes << 32 | size.frames;
}

/* Most frames are plain IPv4, up to their ports, and are read and written in place. NULL for the rest. */
static __always_inline u8 *plain_ipv4(const struct __sk_buff *skb)
{
	u8 *data = (u8 *)(long)skb->data;

	if (data + PLAIN_LEN > (u8 *)(long)skb->data_end)
		return NULL;
	return qs_frame_is_plain(data) ? data : NULL;
}

static __always_inline u32 plain_hash(const u8 *plain)
{
	return qs_flow_hash(plain + QS_ETH_HEADER_LEN, PLAIN_LEN - QS_ETH_HEADER_LEN, QS_FRAME_IPV4);
}

/*
 * Reads from 1 to sizeof(@to) bytes. Linux 6.1's verifier forgets the bounds of a
 * number that the compiler has copied, so they are set here, on the very register.
 */
#define load_up_to(skb, offset, to, wanted) ({					\
	u64 bounded = wanted;							\
										\
	asm volatile("if %0 >= 1 goto +1\n%0 = 1\nif %0 <= %1 goto +1\n%0 = %1"	\
		     : "+r"(bounded) : "i"(sizeof(to)));			\
	bpf_skb_load_bytes(skb, offset, to, bounded);				\
})

static __always_inline struct qs_frame parse(struct __sk_buff *skb)
{
	u8 data[QS_FRAME_PARSE_LEN], *plain = plain_ipv4(skb);
	u64 len = skb->len;

	if (plain)
		return qs_plain_frame(plain);
	__builtin_memset(data, 0, sizeof(data));
	if (len > QS_FRAME_PARSE_LEN)
		len = QS_FRAME_PARSE_LEN;
	if (len < QS_ETH_HEADER_LEN || load_up_to(skb, 0, data, len))
		return (struct qs_frame){ .kind = QS_FRAME_MALFORMED };
	return qs_frame_parse(data, len, !!skb->vlan_present);
}

static __always_inline long set_dscp(struct __sk_buff *skb, const struct qs_frame *frame, u8 dscp)
{
	u8 ip[QS_IPV4_HEADER_LEN], *plain = plain_ipv4(skb);

	if (frame->kind == QS_FRAME_MALFORMED)
		return -1;
	if (frame->kind == QS_FRAME_NOT_IP || frame->dscp == dscp)
		return 0;
	if (plain) {
		qs_frame_set_dscp(plain, &(struct qs_frame){ .kind = QS_FRAME_IPV4, .ip_offset = QS_ETH_HEADER_LEN }, dscp);
		return 0;
	}
	if (bpf_skb_load_bytes(skb, frame->ip_offset, ip, sizeof(ip)))
		return -1;
	qs_frame_set_dscp(ip, &(struct qs_frame){ .kind = frame->kind }, dscp);
	return bpf_skb_store_bytes(skb, frame->ip_offset, ip, sizeof(ip), BPF_F_RECOMPUTE_CSUM);
}

/* tc always has the Ethernet header in the linear part. */
static __always_inline void read_macs(const struct __sk_buff *skb, struct qs_address *to,
				      struct qs_address *from)
{
	u8 *data = (u8 *)(long)skb->data;

	*to = *from = (struct qs_address){};
	if (data + QS_ETH_HEADER_LEN > (u8 *)(long)skb->data_end)
		return;
	*to = qs_mac_at(data);
	*from = qs_mac_at(data + QS_MAC_LEN);
}

/* Fills in @headers, which must be all zeroes, for a frame that has parsed. */
static __always_inline void read_headers(struct __sk_buff *skb, const struct qs_frame *frame,
					 struct qs_headers *headers)
{
	u8 ip[QS_IP_READ_LEN] __attribute__((aligned(8))) = {};
	u64 len = skb->len - frame->ip_offset;

	read_macs(skb, &headers->to_mac, &headers->from_mac);
	if (frame->kind == QS_FRAME_NOT_IP)
		return;
	if (len >= QS_IPV4_HEADER_LEN && !load_up_to(skb, frame->ip_offset, ip, len))
		qs_headers_read_ip(headers, ip, frame);
}

/* As read_headers(), for a caller that needs only the MACs and the destination IP. */
static __always_inline void read_addresses(struct __sk_buff *skb, const struct qs_frame *frame,
					   struct qs_headers *headers)
{
	u8 *plain = plain_ipv4(skb);

	if (!plain)
		return read_headers(skb, frame, headers);
	read_macs(skb, &headers->to_mac, &headers->from_mac);
	headers->to = qs_ipv4_at(plain + QS_ETH_HEADER_LEN + 16);
}

#endif
