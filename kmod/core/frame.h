/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* Reads a frame that a tenant may have made up, and rewrites its DSCP. */
#ifndef _QS_CORE_FRAME_H
#define _QS_CORE_FRAME_H

#include "pacer.h"

#define QS_ETH_HEADER_LEN 14
#define QS_MIN_FRAME_LEN 60
#define QS_VLAN_TAG_LEN 4
#define QS_IPV4_HEADER_LEN 20
#define QS_IPV6_HEADER_LEN 40

/* Switches find a DSCP under two VLAN tags, and Linux gives up at eight. */
#define QS_CLASSIFIED_VLAN_TAGS 2
#define QS_MAX_VLAN_TAGS 8

/* The parser never reads further than this. */
#define QS_FRAME_PARSE_LEN                                        \
	(QS_ETH_HEADER_LEN + QS_MAX_VLAN_TAGS * QS_VLAN_TAG_LEN + \
	 QS_IPV6_HEADER_LEN + 1)

/* 64 kB at TCP's smallest MSS is 1,365. More is a guest burning our CPU. */
#define QS_MAX_SEGMENTS 2048

/* A packet as the frames that it will be on the wire. */
struct qs_wire_size {
	u32 bytes;
	u32 frames;
};

/* @framing is what the link spends on each frame, besides its bytes. */
static inline u32 qs_wire_len(struct qs_wire_size size, u32 framing)
{
	return size.bytes + size.frames * framing;
}

static inline bool qs_is_oversized(struct qs_wire_size size)
{
	return size.frames > QS_MAX_SEGMENTS || size.bytes > QS_MAX_PACKET_LEN;
}

enum qs_frame_kind {
	QS_FRAME_MALFORMED,
	QS_FRAME_NOT_IP,
	QS_FRAME_IPV4,
	QS_FRAME_IPV6,
};

struct qs_frame {
	enum qs_frame_kind kind;
	u32 ip_offset;
	u8 dscp;
	/* A DSCP would put it in its tenant's queue, on its tenant's tree. The
	 * rest is non-IP, flooded to every port, or neighbour discovery.
	 */
	bool taggable;
	/* Of the rest, one that keeps a network working, and carries no data. */
	bool is_control;
};

static inline u16 qs_frame_be16(const u8 *bytes)
{
	u16 word;

	__builtin_memcpy(&word, bytes, sizeof(word));
	return __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? __builtin_bswap16(word) : word;
}

static inline bool qs_frame_is_vlan(u16 type)
{
	return type == 0x8100 || type == 0x88a8;
}

/* ARP, the RARP that announces a migrated VM, and what is for a bridge's own protocols. */
static inline bool qs_frame_is_link_control(const u8 *data, u16 type)
{
	return type == 0x0806 || type == 0x8035 ||
	       (qs_frame_be16(data) == 0x0180 && qs_frame_be16(data + 2) == 0xc200 && !data[4]);
}

/* Of a multicast packet: IPv6's hop-by-hop header, which MLD has, and IGMP, OSPF and VRRP. */
static inline bool qs_frame_is_group_control(u8 protocol)
{
	return protocol == 0 || protocol == 2 || protocol == 89 || protocol == 112;
}

/* Most frames are unicast IPv4 with no options, and have no VLAN tag in them. @data has 15 bytes. */
static __always_inline bool qs_frame_is_plain(const u8 *data)
{
	return qs_frame_be16(data + 12) == 0x0800 && data[QS_ETH_HEADER_LEN] == 0x45 && !(data[0] & 1);
}

static __always_inline struct qs_frame qs_plain_frame(const u8 *data)
{
	return (struct qs_frame){ QS_FRAME_IPV4, QS_ETH_HEADER_LEN, data[QS_ETH_HEADER_LEN + 1] >> 2, true };
}

/* @tags counts the VLAN tags that travel beside @data and not in it. */
static inline struct qs_frame qs_frame_parse(const u8 *data, u32 len, u32 tags)
{
	struct qs_frame frame = { .kind = QS_FRAME_MALFORMED };
	u32 offset = QS_ETH_HEADER_LEN;
	bool discovery = false;
	const u8 *ip;
	u8 protocol;
	u16 type;

	for (;; offset += QS_VLAN_TAG_LEN) {
		if (len < offset)
			return frame;
		type = qs_frame_be16(data + offset - 2);
		if (!qs_frame_is_vlan(type))
			break;
		if (++tags > QS_MAX_VLAN_TAGS)
			return frame;
	}

	ip = data + offset;
	len -= offset;
	if (type == 0x0800) {
		if (len < QS_IPV4_HEADER_LEN || ip[0] >> 4 != 4)
			return frame;
		frame.kind = QS_FRAME_IPV4;
		frame.dscp = ip[1] >> 2;
		protocol = ip[9];
	} else if (type == 0x86dd) {
		if (len < QS_IPV6_HEADER_LEN || ip[0] >> 4 != 6)
			return frame;
		if (ip[6] == 58) { /* ICMPv6: types 133 to 137 are discovery */
			if (len == QS_IPV6_HEADER_LEN)
				return frame;
			discovery = ip[QS_IPV6_HEADER_LEN] >= 133 &&
				    ip[QS_IPV6_HEADER_LEN] <= 137;
		}
		frame.kind = QS_FRAME_IPV6;
		frame.dscp = (qs_frame_be16(ip) >> 6) & 0x3f;
		protocol = ip[6];
	} else {
		frame.kind = QS_FRAME_NOT_IP;
		frame.is_control = qs_frame_is_link_control(data, type);
		return frame;
	}
	frame.ip_offset = offset;
	frame.taggable =
		!(data[0] & 1) && !discovery && tags <= QS_CLASSIFIED_VLAN_TAGS;
	frame.is_control = discovery || (data[0] & 1 && qs_frame_is_group_control(protocol));
	return frame;
}

/* How much of an IP frame qs_frame_set_dscp() needs to be writable. */
static inline u32 qs_frame_write_len(const struct qs_frame *frame)
{
	return frame->ip_offset + QS_IPV4_HEADER_LEN;
}

#define QS_ECN_MASK 3

static inline u8 qs_ip_ecn(const u8 *ip, enum qs_frame_kind kind)
{
	return (kind == QS_FRAME_IPV4 ? ip[1] : ip[1] >> 4) & QS_ECN_MASK;
}

/* Writes the byte of DSCP and ECN. Keeps the IPv4 checksum as right or wrong as it was. */
static __always_inline void qs_ip_set_class(u8 *ip, enum qs_frame_kind kind, u8 class)
{
	u32 sum;

	if (kind == QS_FRAME_IPV6) {
		ip[0] = (ip[0] & 0xf0) | class >> 4;
		ip[1] = (ip[1] & 0x0f) | class << 4;
		return;
	}

	/* One's complement: take the old byte out, put the new one in. */
	sum = (u16)~qs_frame_be16(ip + 10) + (u16)~ip[1] + class;
	ip[1] = class;
	sum = (sum & 0xffff) + (sum >> 16);
	sum = ~(sum + (sum >> 16));
	ip[10] = sum >> 8;
	ip[11] = sum;
}

/* Keeps the ECN bits. */
static __always_inline void qs_frame_set_dscp(u8 *data, const struct qs_frame *frame, u8 dscp)
{
	u8 *ip = data + frame->ip_offset;

	qs_ip_set_class(ip, frame->kind, dscp << 2 | qs_ip_ecn(ip, frame->kind));
}

#endif
