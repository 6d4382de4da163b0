/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The hash of a packet's flow. A VM's packet gets it before any tunnel hides the addresses, and
 * takes it to the uplink in skb->hash. Bonds, tunnels and routes choose a path by that hash too.
 *
 * A VM can make its flows collide, which hurts only itself. So the hash needs no key, and
 * costs a tenth of what the kernel's flow dissector does.
 */
#ifndef _QS_CORE_FLOW_HASH_H
#define _QS_CORE_FLOW_HASH_H

#include "frame.h"

/* Where the ports are in a packet that is TCP or UDP and no fragment, and otherwise 0. */
static __always_inline u32 qs_ports_offset(const u8 *ip, enum qs_frame_kind kind)
{
	bool four = kind == QS_FRAME_IPV4;
	u32 protocol = ip[four ? 9 : 6];

	if ((protocol != 6 && protocol != 17) || (four && (ip[6] & 0x3f || ip[7])))
		return 0;
	return four ? (ip[0] & 15) * 4 : QS_IPV6_HEADER_LEN;
}

static __always_inline u64 qs_hash_word(u64 mix, const u8 *bytes)
{
	u32 word;

	__builtin_memcpy(&word, bytes, sizeof(word));
	mix = (mix ^ word) * 0x9e3779b97f4a7c15ULL;
	return mix ^ mix >> 29;
}

/* @len is what can be read from @ip on, which is at least the whole fixed header. */
static __always_inline u32 qs_flow_hash(const u8 *ip, u32 len, enum qs_frame_kind kind)
{
	bool four = kind == QS_FRAME_IPV4;
	u32 at = four ? 12 : 8, end = four ? QS_IPV4_HEADER_LEN : QS_IPV6_HEADER_LEN;
	u32 ports = qs_ports_offset(ip, kind);
	u64 mix = (u64)ip[four ? 9 : 6] << 32;

	for (; at < end; at += 4)
		mix = qs_hash_word(mix, ip + at);
	if (ports && ports + 4 <= len)
		mix = qs_hash_word(mix, ip + ports);
	return mix * 0x9e3779b97f4a7c15ULL >> 32;
}

#endif
