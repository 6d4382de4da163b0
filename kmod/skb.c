// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/tcp.h>
#include <linux/udp.h>

#include "skb.h"

/* The headers that each segment of a GSO packet will repeat. */
static u32 repeated_len(const struct sk_buff *skb)
{
	unsigned int type = skb_shinfo(skb)->gso_type;
	const struct tcphdr *tcp;
	struct tcphdr copy;
	int offset;

	if (skb->encapsulation)
		offset = skb_inner_transport_offset(skb);
	else if (skb_transport_header_was_set(skb))
		offset = skb_transport_offset(skb);
	else
		offset = 0;
	/* A guest can leave the offset unset. Charge it the usual headers. */
	if (offset < ETH_HLEN + QS_IPV4_HEADER_LEN || offset >= skb->len)
		return ETH_HLEN + QS_IPV6_HEADER_LEN + sizeof(copy);

	if (type & SKB_GSO_UDP_L4)
		return offset + sizeof(struct udphdr);
	if (!(type & (SKB_GSO_TCPV4 | SKB_GSO_TCPV6)))
		return offset;
	tcp = skb_header_pointer(skb, offset, sizeof(copy), &copy);
	return offset + (tcp ? max_t(u32, __tcp_hdrlen(tcp), sizeof(copy)) : 0);
}

/* Counts segments from gso_size, since gso_segs may be a guest's word. */
struct qs_wire_size qs_skb_gso_wire_size(const struct sk_buff *skb)
{
	u32 tag = skb_vlan_tag_present(skb) ? VLAN_HLEN : 0;
	u32 mss = skb_shinfo(skb)->gso_size, headers, frames;

	headers = min(repeated_len(skb), skb->len - 1);
	frames = mss == GSO_BY_FRAGS ? skb_shinfo(skb)->gso_segs ?: 1 :
				       DIV_ROUND_UP(skb->len - headers, mss);
	return (struct qs_wire_size){
		min_t(u64, skb->len + tag + (u64)(frames - 1) * (headers + tag),
		      U32_MAX),
		frames
	};
}

struct qs_frame qs_skb_parse(struct sk_buff *skb)
{
	u32 tags = skb_vlan_tag_present(skb);
	struct qs_frame frame = qs_frame_parse(skb->data, skb_headlen(skb), tags);

	/* Pulling copies, so it waits until the headers prove to be in pages. */
	if (unlikely(frame.kind == QS_FRAME_MALFORMED) && !skb_shared(skb) &&
	    pskb_may_pull(skb, min_t(u32, skb->len, QS_FRAME_PARSE_LEN)))
		frame = qs_frame_parse(skb->data, skb_headlen(skb), tags);
	return frame;
}

int qs_skb_unshare(struct sk_buff *skb, u32 len)
{
	return skb_ensure_writable(skb, len);
}

int qs_skb_retag(struct sk_buff *skb, u8 dscp)
{
	struct qs_frame frame = qs_skb_parse(skb);

	return qs_skb_set_dscp(skb, &frame, dscp);
}

bool qs_skb_mark_congested(struct sk_buff *skb)
{
	struct qs_frame frame = qs_skb_parse(skb);

	if ((frame.kind != QS_FRAME_IPV4 && frame.kind != QS_FRAME_IPV6) ||
	    !qs_ip_ecn(skb->data + frame.ip_offset, frame.kind) ||
	    qs_skb_prepare_write(skb, &frame))
		return false;
	qs_ip_set_class(skb->data + frame.ip_offset, frame.kind, frame.dscp << 2 | QS_ECN_MASK);
	return true;
}

void qs_skb_read_headers(const struct sk_buff *skb, const struct qs_frame *frame,
			 struct qs_headers *headers)
{
	u8 copy[QS_IP_READ_LEN];
	const u8 *ip = skb->data + frame->ip_offset;

	headers->to_mac = qs_mac_at(skb->data);
	headers->from_mac = qs_mac_at(skb->data + QS_MAC_LEN);
	if (frame->kind == QS_FRAME_NOT_IP)
		return;
	if (frame->ip_offset + sizeof(copy) > skb_headlen(skb)) {
		memset(copy, 0, sizeof(copy));
		if (skb_copy_bits(skb, frame->ip_offset, copy,
				  min_t(u32, sizeof(copy), skb->len - frame->ip_offset)))
			return;
		ip = copy;
	}
	qs_headers_read_ip(headers, ip, frame);
}

static noinline u32 flow_of_any(const struct sk_buff *skb)
{
	u32 len = min_t(u32, skb->len, QS_FRAME_PARSE_LEN);
	u8 copy[QS_FRAME_PARSE_LEN];
	const u8 *data = skb_header_pointer(skb, 0, len, copy);
	struct qs_frame frame;

	if (!data)
		return 0;
	frame = qs_frame_parse(data, len, skb_vlan_tag_present(skb));
	return frame.taggable ? qs_flow_hash(data + frame.ip_offset, len - frame.ip_offset, frame.kind) : 0;
}

u32 qs_skb_flow(const struct sk_buff *skb)
{
	const u32 len = QS_IPV4_HEADER_LEN + 4;

	if (likely(skb_headlen(skb) >= QS_ETH_HEADER_LEN + len && qs_frame_is_plain(skb->data)))
		return qs_flow_hash(skb->data + QS_ETH_HEADER_LEN, len, QS_FRAME_IPV4);
	return flow_of_any(skb);
}

bool qs_skb_note_any_flow(struct sk_buff *skb, struct qs_small_flows *flows, u64 now_ns)
{
	u32 len = skb->len - skb_mac_offset(skb), readable = min_t(u32, len, QS_FRAME_PARSE_LEN);
	u8 copy[QS_FRAME_PARSE_LEN];
	const u8 *data = skb_header_pointer(skb, skb_mac_offset(skb), readable, copy);
	struct qs_frame frame = {};

	if (data)
		frame = qs_frame_parse(data, readable, skb_vlan_tag_present(skb));
	if (frame.taggable)
		return qs_skb_note_ip_flow(skb, flows, data + frame.ip_offset, readable - frame.ip_offset,
					   frame.kind, len - frame.ip_offset, now_ns);
	__skb_set_sw_hash(skb, 0, true);
	return false;
}
