/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The UDP datagrams of rate controllers. They need no socket, and pass none of the host's IP firewall. */
#ifndef _QS_DATAGRAM_H
#define _QS_DATAGRAM_H

#include <linux/skbuff.h>

#include "uapi/rates.h"

/* Where a controller's message is in a packet. */
struct qs_datagram {
	u32 offset, len;
	u8 dscp;
};

/* NULL if there is no memory, or if one address is IPv4 and the other is not. */
struct sk_buff *qs_datagram_make(const struct qs_peer *from, const struct qs_peer *to, u8 dscp,
				 const void *bytes, u32 len);

/* Takes what qs_datagram_make() gave. It needs bottom halves off, and may run a qdisc. */
void qs_datagram_send(struct net *net, struct sk_buff *skb);

/* Whether a packet in NetFilter's PRE_ROUTING is a controller's datagram to this address and port. */
bool qs_datagram_read(const struct sk_buff *skb, u8 family, const struct qs_address *address,
		      u16 port, struct qs_datagram *datagram);

#endif
