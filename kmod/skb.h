/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * What the module reads from and writes to a packet.
 *
 * Identity reaches the uplink's hook as core/identity.h describes. From there to
 * the qdisc it is in skb->priority, because a tc filter on the uplink runs
 * between them and overwrites tc_index.
 */
#ifndef _QS_SKB_H
#define _QS_SKB_H

#include <linux/bitfield.h>
#include <linux/if_vlan.h>
#include <linux/skbuff.h>

#include "core/headers.h"
#include "core/identity.h"
#include "core/small.h"

/* The lowest four bits stay as the packet had them, because they choose a NIC's traffic class. */
#define QS_PRIORITY_KEPT_MASK GENMASK(3, 0)
#define QS_PRIORITY_OWNER_MASK GENMASK(31, 24)
#define QS_PRIORITY_OWNER 0xd5000000	/* with these: */
#define QS_PRIORITY_TAGGED BIT(22)	/* its DSCP follows its tenant's, and is now: */
#define QS_PRIORITY_DSCP_MASK GENMASK(21, 16)
#define QS_PRIORITY_EXPRESS BIT(21)	/* unless it is TAGGED: it leaves at once */
#define QS_PRIORITY_SLOT_MASK GENMASK(15, 4)

static inline bool qs_skb_has_vm_priority(const struct sk_buff *skb)
{
	return (skb->priority & QS_PRIORITY_OWNER_MASK) == QS_PRIORITY_OWNER;
}

static inline bool qs_skb_is_express(const struct sk_buff *skb)
{
	return (skb->priority & (QS_PRIORITY_OWNER_MASK | QS_PRIORITY_TAGGED | QS_PRIORITY_EXPRESS)) ==
	       (QS_PRIORITY_OWNER | QS_PRIORITY_EXPRESS);
}

/* All of these expect skb->data at the Ethernet header. */
struct qs_wire_size qs_skb_gso_wire_size(const struct sk_buff *skb);

static inline struct qs_wire_size qs_skb_wire_size(const struct sk_buff *skb)
{
	u32 len = skb->len + (skb_vlan_tag_present(skb) ? VLAN_HLEN : 0);

	return skb_is_gso(skb) ? qs_skb_gso_wire_size(skb) :
				 (struct qs_wire_size){ max_t(u32, len, QS_MIN_FRAME_LEN), 1 };
}

static __always_inline bool qs_skb_is_plain(const struct sk_buff *skb)
{
	return skb_headlen(skb) >= QS_ETH_HEADER_LEN + QS_IPV4_HEADER_LEN && qs_frame_is_plain(skb->data);
}

struct qs_frame qs_skb_parse(struct sk_buff *skb);

/* A bridge floods clones, and the other ports must keep the original. */
int qs_skb_unshare(struct sk_buff *skb, u32 len);

static __always_inline int qs_skb_prepare_write(struct sk_buff *skb, const struct qs_frame *frame)
{
	if (unlikely(skb->ip_summed == CHECKSUM_COMPLETE))
		skb->ip_summed = CHECKSUM_NONE;
	return unlikely(skb->cloned) ? qs_skb_unshare(skb, qs_frame_write_len(frame)) : 0;
}

static __always_inline int qs_skb_set_dscp(struct sk_buff *skb, const struct qs_frame *frame, u8 dscp)
{
	int err;

	if (frame->kind == QS_FRAME_MALFORMED)
		return -EINVAL;
	if (frame->kind == QS_FRAME_NOT_IP || frame->dscp == dscp)
		return 0;
	err = qs_skb_prepare_write(skb, frame);
	if (!err)
		qs_frame_set_dscp(skb->data, frame, dscp);
	return err;
}

int qs_skb_retag(struct sk_buff *skb, u8 dscp);
/* Sets ECN's CE. Returns false for a packet whose sender does not heed that. */
bool qs_skb_mark_congested(struct sk_buff *skb);
/* Fills in @headers, which must be all zeroes, for a frame that has parsed. */
void qs_skb_read_headers(const struct sk_buff *skb, const struct qs_frame *frame,
			 struct qs_headers *headers);

/* As qs_flow_hash(), or 0 for a packet that is not taggable. */
u32 qs_skb_flow(const struct sk_buff *skb);

static __always_inline bool qs_skb_note_ip_flow(struct sk_buff *skb, struct qs_small_flows *flows, const u8 *ip,
						u32 readable, enum qs_frame_kind kind, u32 len, u64 now_ns)
{
	struct qs_flow_packet packet = qs_flow_packet_of(ip, readable, kind, len, skb_shinfo(skb)->gso_size);
	u32 hash = qs_flow_hash(ip, readable, kind);

	__skb_set_sw_hash(skb, hash, true);
	return qs_flow_is_small(flows, hash, &packet, now_ns);
}

bool qs_skb_note_any_flow(struct sk_buff *skb, struct qs_small_flows *flows, u64 now_ns);

/* Gives the packet the hash of its flow, and says whether that flow is small. skb->data may be past the MAC header. */
static __always_inline bool qs_skb_note_flow(struct sk_buff *skb, struct qs_small_flows *flows, u64 now_ns)
{
	const u8 *data = skb_mac_header(skb), *ip = data + QS_ETH_HEADER_LEN;
	const u32 readable = QS_IPV4_HEADER_LEN + QS_TCP_READ_LEN;

	if (likely(ip + readable <= skb_tail_pointer(skb) && qs_frame_is_plain(data)))
		return qs_skb_note_ip_flow(skb, flows, ip, readable, QS_FRAME_IPV4, skb->data + skb->len - ip, now_ns);
	return qs_skb_note_any_flow(skb, flows, now_ns);
}

#endif
