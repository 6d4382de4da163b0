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
#include <linux/skbuff.h>

#include "core/frame.h"
#include "core/identity.h"

#define QS_PRIORITY_OWNER_MASK GENMASK(31, 20)
#define QS_PRIORITY_OWNER 0xd5100000	/* with the slot and these two: */
#define QS_PRIORITY_TAGGED BIT(18)
#define QS_PRIORITY_DSCP_MASK GENMASK(17, 12)

static inline bool qs_skb_has_vm_priority(const struct sk_buff *skb)
{
	return (skb->priority & QS_PRIORITY_OWNER_MASK) == QS_PRIORITY_OWNER;
}

/* All of these expect skb->data at the Ethernet header. */
struct qs_wire_size qs_skb_wire_size(const struct sk_buff *skb);
struct qs_frame qs_skb_parse(struct sk_buff *skb);
int qs_skb_set_dscp(struct sk_buff *skb, const struct qs_frame *frame, u8 dscp);

/* The packet's pair, or 0. Its Ethernet header is at @offset, which may be negative. */
u32 qs_skb_pair(const struct sk_buff *skb, int offset, bool *marked);

#endif
