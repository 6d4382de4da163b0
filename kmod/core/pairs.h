/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Whom a shared VM talks to. A pair is a source and a destination address, known
 * by a hash that both hosts work out alike. Each VM has a table for each
 * direction, of fixed size, so one that sprays addresses fills only its own.
 *
 * On the sending host the id is taken before any tunnel hides the addresses, and
 * travels to the uplink in skb->hash. Bonds, tunnels and routes choose a path by that
 * hash too. So every VM's packets get it, and a rebinding moves no flow.
 */
#ifndef _QS_CORE_PAIRS_H
#define _QS_CORE_PAIRS_H

#include "../uapi/qshare.h"
#include "frame.h"

#define QS_PAIR_BITS 22
#define QS_PAIR_MASK ((1U << QS_PAIR_BITS) - 1)
#define QS_PAIR_PROBES 8
/* All of a VM's best effort to the gateways counts as this pair. No two addresses have it. */
#define QS_PAIR_OUTWARD QS_PAIR_MASK

/* A pair is forgotten after this many ticks of 2^30 ns without a packet. */
#define QS_PAIR_TICK_SHIFT 30
#define QS_PAIR_LIFE 10

/* What a VM may send beyond its quiet rate before the agent is woken. */
#define QS_QUIET_BURST_BYTES (64 << 10)
#define QS_WAKE_GAP_NS 100000000
/* A VM that has sent excess this recently is reported as one that has a backlog is. */
#define QS_LATELY_NS 40000000

struct qs_pairs {
	struct qs_pair sending[QS_MAX_PAIRS], receiving[QS_MAX_PAIRS];
};

/* @ip is the whole fixed header. Never 0, which stands for traffic of no pair, nor QS_PAIR_OUTWARD. */
static __always_inline u32 qs_pair_id(const u8 *ip, enum qs_frame_kind kind)
{
	u32 at = kind == QS_FRAME_IPV4 ? 12 : 8;
	u32 end = kind == QS_FRAME_IPV4 ? QS_IPV4_HEADER_LEN : QS_IPV6_HEADER_LEN;
	u64 mix = 0;
	u32 id;

#pragma GCC unroll 4
	for (; at < end; at += 2) {
		mix = (mix ^ qs_frame_be16(ip + at)) * 0x9e3779b97f4a7c15ULL;
		mix ^= mix >> 29;
	}
	id = mix >> 32 & QS_PAIR_MASK;
	return id && id != QS_PAIR_OUTWARD ? id : 1;
}

static inline bool qs_pair_is_marked(const u8 *ip, enum qs_frame_kind kind)
{
	return qs_ip_ecn(ip, kind) == QS_ECN_MASK;
}

/* A bond looks only at a hash's lowest bits, so the flow's are stirred into them. */
static inline u32 qs_pair_stir(u32 hash)
{
	return ((hash >> QS_PAIR_BITS) * 0x9e3779b1) >> (32 - QS_PAIR_BITS);
}

static inline u32 qs_pair_hash(u32 flow_hash, u32 id)
{
	return (flow_hash & ~QS_PAIR_MASK) | (id ^ qs_pair_stir(flow_hash));
}

static inline u32 qs_pair_in(u32 hash)
{
	return (hash & QS_PAIR_MASK) ^ qs_pair_stir(hash);
}

/* The pair's own bits go into the flow's, which would otherwise tell only ports apart. */
static inline u32 qs_outward_hash(u32 hash)
{
	return qs_pair_hash(hash * 0x9e3779b1, QS_PAIR_OUTWARD);
}

/* Where the ports are in a packet that is TCP or UDP and no fragment, and otherwise 0. */
static __always_inline u32 qs_ports_offset(const u8 *ip, enum qs_frame_kind kind)
{
	bool four = kind == QS_FRAME_IPV4;
	u32 protocol = ip[four ? 9 : 6];

	if ((protocol != 6 && protocol != 17) || (four && (ip[6] & 0x3f || ip[7])))
		return 0;
	return four ? (ip[0] & 15) * 4 : QS_IPV6_HEADER_LEN;
}

/*
 * A hash of the protocol and ports. @len is what can be read from @ip on. A VM can make
 * its flows collide, which hurts only itself, so this needs no key, and costs a tenth of
 * what the kernel's flow dissector does.
 */
static __always_inline u32 qs_ports_hash(const u8 *ip, u32 len, enum qs_frame_kind kind)
{
	u32 ports = qs_ports_offset(ip, kind), mix = ip[kind == QS_FRAME_IPV4 ? 9 : 6];

	if (ports && ports + 4 <= len)
		mix ^= (u32)qs_frame_be16(ip + ports) << 16 | qs_frame_be16(ip + ports + 2);
	mix *= 0x9e3779b1;
	return (mix ^ mix >> 15) * 0x85ebca6b;
}

/* The pair's id, under bits that tell its flows apart. */
static __always_inline u32 qs_flow_hash(const u8 *ip, u32 len, enum qs_frame_kind kind)
{
	return qs_pair_hash(qs_ports_hash(ip, len, kind), qs_pair_id(ip, kind));
}

static inline bool qs_pair_is_live(const struct qs_pair *pair, u64 now_ns)
{
	return pair->id && (s32)((now_ns >> QS_PAIR_TICK_SHIFT) - pair->seen) <= QS_PAIR_LIFE;
}

/* A mark of the sender's own queue, which its agent must not take for the fabric's. */
static inline void qs_pairs_count_mark(struct qs_pair *table, u32 id, u32 frames)
{
	u32 i;

	for (i = 0; i < QS_PAIR_PROBES; i++) {
		if (table[(id + i) % QS_MAX_PAIRS].id == id)
			qs_add(&table[(id + i) % QS_MAX_PAIRS].marks, frames);
	}
}

/*
 * With no room, the pair that has sent least makes way, so a spray cannot push out
 * a real transfer. CPUs that race for an entry cost a few packets' count.
 */
static inline void qs_pairs_count(struct qs_pair *table, u32 id,
				  struct qs_wire_size size, bool marked, u64 now_ns)
{
	struct qs_pair *pair = NULL;
	u64 least = ~0ULL;
	u32 i;

	for (i = 0; i < QS_PAIR_PROBES; i++) {
		struct qs_pair *next = &table[(id + i) % QS_MAX_PAIRS];
		u64 worth;

		if (next->id == id) {
			pair = next;
			break;
		}
		worth = qs_pair_is_live(next, now_ns) ? next->bytes : 0;
		if (worth < least) {
			least = worth;
			pair = next;
		}
	}
	if (!pair)
		return;
	if (pair->id != id)
		*pair = (struct qs_pair){ .id = id };
	pair->seen = now_ns >> QS_PAIR_TICK_SHIFT;
	qs_add(&pair->bytes, size.bytes);
	qs_add(&pair->packets, size.frames);
	if (marked)
		qs_add(&pair->marks, size.frames);
}

#endif
