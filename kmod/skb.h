/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * What the module reads from and writes to a packet.
 *
 * Identity travels in two steps. From a VM's interface to the uplink's hook it
 * is in skb->tc_index, which bridges, routes, tunnels and fragmentation all
 * keep, and which, unlike skb->mark, no routing rule or firewall looks at. From
 * that hook to the qdisc it is in skb->priority, because a tc filter on the
 * uplink runs between them and overwrites tc_index.
 */
#ifndef _QS_SKB_H
#define _QS_SKB_H

#include <linux/bitfield.h>
#include <linux/skbuff.h>

#include "core/frame.h"

#define QS_SLOT_MASK GENMASK(11, 0)

#define QS_INDEX_FROM_VM 0xa000		/* with the slot */
#define QS_INDEX_FROM_UPLINK 0xb000

#define QS_PRIORITY_OWNER_MASK GENMASK(31, 20)
#define QS_PRIORITY_OWNER 0xd5100000	/* with the slot and these two: */
#define QS_PRIORITY_TAGGED BIT(18)
#define QS_PRIORITY_DSCP_MASK GENMASK(17, 12)

static inline bool qs_skb_has_vm_priority(const struct sk_buff *skb)
{
	return (skb->priority & QS_PRIORITY_OWNER_MASK) == QS_PRIORITY_OWNER;
}

struct qs_wire_size {
	u32 bytes;
	u32 frames;
};

/* All of these expect skb->data at the Ethernet header. */
struct qs_wire_size qs_skb_wire_size(const struct sk_buff *skb);
struct qs_frame qs_skb_parse(struct sk_buff *skb);
int qs_skb_set_dscp(struct sk_buff *skb, const struct qs_frame *frame, u8 dscp);

#endif
