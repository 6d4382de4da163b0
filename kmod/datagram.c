// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/netfilter.h>
#include <linux/udp.h>
#include <net/dsfield.h>
#include <net/ip.h>
#include <net/ip6_checksum.h>
#include <net/ip6_route.h>
#include <net/route.h>

#include "core/headers.h"
#include "core/rates/controller.h"
#include "datagram.h"

#define MAGIC_LEN (sizeof(QS_FEEDBACK_MAGIC) - 1)

static struct in6_addr in6_of(const struct qs_address *address)
{
	struct in6_addr in6;

	memcpy(&in6, address, sizeof(in6));
	return in6;
}

/* These two return the checksum of the datagram, whose own bytes have @sum. */
static __sum16 push_ipv4(struct sk_buff *skb, __be32 from, __be32 to, u8 dscp, __wsum sum)
{
	u32 len = skb->len;
	struct iphdr *ip = skb_push(skb, sizeof(*ip));

	*ip = (struct iphdr){
		.version = 4, .ihl = sizeof(*ip) / 4, .tos = dscp << 2, .tot_len = htons(skb->len),
		.frag_off = htons(IP_DF), .ttl = IPDEFTTL, .protocol = IPPROTO_UDP,
	};
	ip->saddr = from;
	ip->daddr = to;
	ip_send_check(ip);
	skb->protocol = htons(ETH_P_IP);
	return csum_tcpudp_magic(from, to, len, IPPROTO_UDP, sum);
}

static __sum16 push_ipv6(struct sk_buff *skb, const struct in6_addr *from, const struct in6_addr *to,
			 u8 dscp, __wsum sum)
{
	u32 len = skb->len;
	struct ipv6hdr *ip = skb_push(skb, sizeof(*ip));

	ip6_flow_hdr(ip, dscp << 2, 0);
	ip->payload_len = htons(len);
	ip->nexthdr = IPPROTO_UDP;
	ip->hop_limit = IPDEFTTL;
	ip->saddr = *from;
	ip->daddr = *to;
	skb->protocol = htons(ETH_P_IPV6);
	return csum_ipv6_magic(from, to, len, IPPROTO_UDP, sum);
}

struct sk_buff *qs_datagram_make(const struct qs_peer *from, const struct qs_peer *to, u8 dscp,
				 const void *bytes, u32 len)
{
	const u32 headroom = LL_MAX_HEADER + sizeof(struct ipv6hdr) + sizeof(struct udphdr);
	struct in6_addr source = in6_of(&from->address), target = in6_of(&to->address);
	bool is_ipv4 = ipv6_addr_v4mapped(&source);
	struct sk_buff *skb;
	struct udphdr *udp;
	__sum16 check;
	__wsum sum;

	if (is_ipv4 != ipv6_addr_v4mapped(&target))
		return NULL;
	skb = alloc_skb(headroom + len, GFP_ATOMIC | __GFP_NOWARN);
	if (!skb)
		return NULL;
	skb_reserve(skb, headroom);
	skb_put_data(skb, bytes, len);
	udp = skb_push(skb, sizeof(*udp));
	skb_reset_transport_header(skb);
	*udp = (struct udphdr){ .source = htons(from->udp_port), .dest = htons(to->udp_port), .len = htons(skb->len) };
	sum = csum_partial(udp, skb->len, 0);
	check = is_ipv4 ? push_ipv4(skb, source.s6_addr32[3], target.s6_addr32[3], dscp, sum) :
			  push_ipv6(skb, &source, &target, dscp, sum);
	udp->check = check ?: CSUM_MANGLED_0;
	skb_reset_network_header(skb);
	skb->priority = QS_PROBE_PRIORITY | dscp << QS_PROBE_DSCP_SHIFT;
	return skb;
}

/* These two give NULL where there is no route. */
static struct dst_entry *route_ipv4(struct net *net, const struct sk_buff *skb)
{
	struct flowi4 flow = { .saddr = ip_hdr(skb)->saddr, .daddr = ip_hdr(skb)->daddr };
	struct rtable *route = __ip_route_output_key(net, &flow);

	return IS_ERR(route) ? NULL : &route->dst;
}

static struct dst_entry *route_ipv6(struct net *net, const struct sk_buff *skb)
{
#if IS_ENABLED(CONFIG_IPV6)
	struct flowi6 flow = { .saddr = ipv6_hdr(skb)->saddr, .daddr = ipv6_hdr(skb)->daddr };
	struct dst_entry *dst = ipv6_mod_enabled() ? ip6_route_output(net, NULL, &flow) : NULL;

	if (dst && !dst->error)
		return dst;
	dst_release(dst);
#endif
	return NULL;
}

void qs_datagram_send(struct net *net, struct sk_buff *skb)
{
	bool is_ipv4 = skb->protocol == htons(ETH_P_IP);
	struct neighbour *next_hop = NULL;
	struct dst_entry *dst;

	rcu_read_lock();
	dst = is_ipv4 ? route_ipv4(net, skb) : route_ipv6(net, skb);
	if (dst) {
		skb_dst_set(skb, dst);
		skb->dev = READ_ONCE(dst->dev);
		if (!skb_cow_head(skb, LL_RESERVED_SPACE(skb->dev)))
			next_hop = dst_neigh_lookup(dst, is_ipv4 ? (void *)&ip_hdr(skb)->daddr : &ipv6_hdr(skb)->daddr);
	}
	if (next_hop) {
		neigh_output(next_hop, skb, false);
		neigh_release(next_hop);
	} else {
		kfree_skb_reason(skb, SKB_DROP_REASON_IP_OUTNOROUTES);
	}
	rcu_read_unlock();
}

/* The length of the IP header, or 0 unless the packet is a whole UDP datagram to @address. */
static u32 read_ip(const struct sk_buff *skb, u8 family, const struct qs_address *address, u8 *dscp)
{
	const struct ipv6hdr *six = ipv6_hdr(skb);
	const struct iphdr *four = ip_hdr(skb);
	struct qs_address to;

	if (family == NFPROTO_IPV4) {
		if (four->protocol != IPPROTO_UDP || ip_is_fragment(four))
			return 0;
		to = qs_ipv4_at((const u8 *)&four->daddr);
		*dscp = ipv4_get_dsfield(four) >> 2;
	} else {
		if (six->nexthdr != IPPROTO_UDP)
			return 0;
		to = qs_ipv6_at(six->daddr.s6_addr);
		*dscp = ipv6_get_dsfield(six) >> 2;
	}
	if (!qs_address_equals(&to, address))
		return 0;
	return family == NFPROTO_IPV4 ? four->ihl * 4 : sizeof(*six);
}

bool qs_datagram_read(const struct sk_buff *skb, u8 family, const struct qs_address *address,
		      u16 port, struct qs_datagram *datagram)
{
	u32 ip_len = read_ip(skb, family, address, &datagram->dscp);
	u32 offset = skb_network_offset(skb) + ip_len;
	struct {
		struct udphdr udp;
		u8 magic[MAGIC_LEN];
	} start;

	if (!ip_len || skb_copy_bits(skb, offset, &start, sizeof(start)) ||
	    start.udp.dest != htons(port) || memcmp(start.magic, QS_FEEDBACK_MAGIC, MAGIC_LEN))
		return false;
	datagram->offset = offset + sizeof(start.udp);
	datagram->len = skb->len - datagram->offset;
	return true;
}
