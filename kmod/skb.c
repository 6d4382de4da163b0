// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/tcp.h>
#include <linux/udp.h>

#include "core/pairs.h"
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

int qs_skb_set_dscp(struct sk_buff *skb, const struct qs_frame *frame, u8 dscp)
{
	int err;

	if (frame->kind == QS_FRAME_MALFORMED)
		return -EINVAL;
	if (frame->kind == QS_FRAME_NOT_IP || frame->dscp == dscp)
		return 0;

	/* A bridge floods clones, and the other ports must keep the original. */
	err = skb_ensure_writable(skb, qs_frame_write_len(frame));
	if (err)
		return err;
	qs_frame_set_dscp(skb->data, frame, dscp);
	if (skb->ip_summed == CHECKSUM_COMPLETE)
		skb->ip_summed = CHECKSUM_NONE;
	return 0;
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

u32 qs_skb_flow(const struct sk_buff *skb, int offset, bool *marked)
{
	u32 len = min_t(u32, skb->len - offset, QS_FRAME_PARSE_LEN);
	u8 copy[QS_FRAME_PARSE_LEN];
	const u8 *data = skb_header_pointer(skb, offset, len, copy);
	struct qs_frame frame;

	if (!data)
		return 0;
	frame = qs_frame_parse(data, len, skb_vlan_tag_present(skb));
	if (!frame.taggable)
		return 0;
	*marked = qs_pair_is_marked(data + frame.ip_offset, frame.kind);
	return qs_flow_hash(data + frame.ip_offset, len - frame.ip_offset, frame.kind);
}
