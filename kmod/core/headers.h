/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The addresses and ports of a frame, in the form that the table of addresses has. */
#ifndef _QS_CORE_HEADERS_H
#define _QS_CORE_HEADERS_H

#include "../uapi/qshare.h"
#include "frame.h"

#define QS_MAC_LEN 6
#define QS_PROTOCOL_TCP 6
#define QS_PROTOCOL_UDP 17

/* The longest IPv4 header, and the ports after it. */
#define QS_IP_READ_LEN 64

struct qs_headers {
	struct qs_address to_mac, from_mac;
	/* The rest is all zeroes unless the frame is IP. */
	struct qs_address to, from;
	u16 to_port, from_port;
	u8 protocol;
	u8 dscp;
	bool has_ports;
};

static __always_inline struct qs_address qs_mac_at(const u8 *bytes)
{
	u32 first;
	u16 last;

	__builtin_memcpy(&first, bytes, sizeof(first));
	__builtin_memcpy(&last, bytes + sizeof(first), sizeof(last));
	return (struct qs_address){ ~0ULL, first | (u64)last << 32 };
}

static __always_inline struct qs_address qs_ipv4_at(const u8 *bytes)
{
	u32 word;

	__builtin_memcpy(&word, bytes, sizeof(word));
	return (struct qs_address){ 0, 0xffff0000 | (u64)word << 32 };
}

/* One that would pass for IPv4 or for a MAC reads as the unspecified address. */
static __always_inline struct qs_address qs_ipv6_at(const u8 *bytes)
{
	struct qs_address address;

	__builtin_memcpy(&address, bytes, sizeof(address));
	return address.high + 1 > 1 ? address : (struct qs_address){};
}

static __always_inline bool qs_address_equals(const struct qs_address *one,
					      const struct qs_address *other)
{
	return one->low == other->low && one->high == other->high;
}

static __always_inline bool qs_prefix_has(const struct qs_prefix *prefix,
					  const struct qs_address *address)
{
	return !(((address->high ^ prefix->address.high) & prefix->mask.high) |
		 ((address->low ^ prefix->address.low) & prefix->mask.low));
}

/* @ip has QS_IP_READ_LEN bytes from the IP header on, with zeroes past the frame's end. */
static __always_inline void qs_headers_read_ip(struct qs_headers *headers, const u8 *ip,
					       const struct qs_frame *frame)
{
	bool four = frame->kind == QS_FRAME_IPV4;
	u32 ports = four ? (ip[0] & 15) * 4 : QS_IPV6_HEADER_LEN;

	headers->from = four ? qs_ipv4_at(ip + 12) : qs_ipv6_at(ip + 8);
	headers->to = four ? qs_ipv4_at(ip + 16) : qs_ipv6_at(ip + 24);
	headers->protocol = four ? ip[9] : ip[6];
	headers->dscp = frame->dscp;
	if (headers->protocol != QS_PROTOCOL_TCP && headers->protocol != QS_PROTOCOL_UDP)
		return;
	if (four && qs_frame_be16(ip + 6) & 0x1fff)
		return; /* only the first fragment has them */
	headers->has_ports = true;
	headers->from_port = qs_frame_be16(ip + ports);
	headers->to_port = qs_frame_be16(ip + ports + 2);
}

#endif
