/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Which of a VM's packets are of small flows, and so may go express as express.h describes.
 * It is decided as they leave the VM, before a tunnel hides their headers. A virtual VM has a table
 * too, for packets that no VM has sent: a service's, and those that a gateway brings in.
 *
 * A flow is small for its first QS_SMALL_FLOW_BYTES, and for as long as it stays under
 * about 2 Mbit/s. Once a packet of it has taken the ordinary way, an express one would
 * overtake that. So the flow is then large, until its packets must have arrived:
 *
 *   - It has paused for longer than a queue lasts.
 *   - Or its last packet was short, and so ended a message, and its peer has answered since.
 *     TCP shows that by acknowledging something new. For other protocols a brief pause must do.
 *
 * Each request and response on a lasting connection thus counts as a flow of its own.
 * The clock may be coarse. CPUs race here, at the cost of a packet's precision.
 */
#ifndef _QS_CORE_SMALL_H
#define _QS_CORE_SMALL_H

#include "flow_hash.h"

#define QS_SMALL_FLOW_BYTES (32 << 10)

/* In steps of 2^22 ns, which is about 4 ms. */
#define QS_STEP_SHIFT 22
#define QS_LONG_PAUSE 120
#define QS_BRIEF_PAUSE 3

/* No path has a smaller MTU, so a packet under this was short for want of data. */
#define QS_FULL_PACKET_LEN 1280

/*
 * A flow is one word. From the top: the step of its last packet, a hash of what its last data
 * acknowledged, whether that ended a message, and how much it has lately sent.
 */
#define QS_FLOW_STEP_SHIFT 18
#define QS_FLOW_TURN_BITS 6
#define QS_FLOW_TURN 0x3f000
#define QS_FLOW_ENDED 0x800
#define QS_FLOW_SENT 0x7ff	/* all ones for a large flow */
#define QS_SENT_SHIFT 5		/* it is in units of 32 bytes, */
#define QS_SENT_FORGOTTEN 32	/* of which each step forgets so many */

/* The top bits of a packet's hash pick its flow's set. */
#define QS_FLOW_SET_BITS 8
#define QS_FLOWS_IN_SET 4

struct qs_flow_set {
	u32 words[QS_FLOWS_IN_SET];
	u32 hashes[QS_FLOWS_IN_SET];
};

/* A VM's. All zeroes is a fresh start. */
struct qs_small_flows {
	struct qs_flow_set sets[1 << QS_FLOW_SET_BITS];
};

/* What can be read of a TCP header, up to its length. */
#define QS_TCP_READ_LEN 13

enum qs_role_in_flow {
	QS_NOT_TCP,
	QS_TCP_DATA,
	QS_TCP_NO_DATA,
};

struct qs_flow_packet {
	u32 len;
	u32 message;	/* QS_FLOW_TURN and QS_FLOW_ENDED */
	enum qs_role_in_flow role;
};

/* The IP packet has @len bytes, of which @readable are at @ip. @mss is 0 unless it is GSO. */
static __always_inline struct qs_flow_packet qs_flow_packet_of(const u8 *ip, u32 readable,
							       enum qs_frame_kind kind, u32 len, u32 mss)
{
	struct qs_flow_packet packet = { len, len < QS_FULL_PACKET_LEN ? QS_FLOW_ENDED : 0 };
	u32 tcp = qs_ports_offset(ip, kind), headers, ack;

	if (!tcp || ip[kind == QS_FRAME_IPV4 ? 9 : 6] != 6 || tcp + QS_TCP_READ_LEN > readable)
		return packet;
	headers = tcp + (ip[tcp + 12] >> 4) * 4;
	if (len <= headers) {
		packet.role = QS_TCP_NO_DATA;
		return packet;
	}
	if (mss)
		packet.message = (len - headers) % mss ? QS_FLOW_ENDED : 0;
	__builtin_memcpy(&ack, ip + tcp + 8, sizeof(ack));
	packet.message |= ((ack ^ ack >> 16) * 0x9e3779b1 >> (32 - QS_FLOW_STEP_SHIFT)) & QS_FLOW_TURN;
	packet.role = QS_TCP_DATA;
	return packet;
}

static __always_inline u32 qs_step_of(u64 now_ns)
{
	return (u32)(now_ns >> QS_STEP_SHIFT) << QS_FLOW_STEP_SHIFT;
}

/* The steps since the flow's last packet. */
static __always_inline u32 qs_flow_gap(u32 word, u32 step)
{
	return (step - (word >> QS_FLOW_STEP_SHIFT << QS_FLOW_STEP_SHIFT)) >> QS_FLOW_STEP_SHIFT;
}

static __always_inline bool qs_flow_begins_anew(u32 word, const struct qs_flow_packet *packet, u32 gap)
{
	if (gap >= QS_LONG_PAUSE)
		return true;
	if (!(word & QS_FLOW_ENDED))
		return false;
	if (packet->role == QS_TCP_DATA)
		return (word ^ packet->message) & QS_FLOW_TURN;
	return packet->role == QS_NOT_TCP && gap >= QS_BRIEF_PAUSE;
}

static __always_inline bool qs_flow_count(u32 *flow, const struct qs_flow_packet *packet, u32 step)
{
	u32 old = qs_read(flow), gap = qs_flow_gap(old, step), word = step;
	u32 sent = old & QS_FLOW_SENT, forgotten = gap * QS_SENT_FORGOTTEN;

	if (qs_flow_begins_anew(old, packet, gap))
		sent = 0;
	else if (sent != QS_FLOW_SENT)
		sent -= sent < forgotten ? sent : forgotten;
	sent += (packet->len >> QS_SENT_SHIFT) + 1;
	if (sent > QS_SMALL_FLOW_BYTES >> QS_SENT_SHIFT)
		sent = QS_FLOW_SENT;
	word |= sent | (packet->role == QS_TCP_NO_DATA ? old & (QS_FLOW_TURN | QS_FLOW_ENDED) :
							 packet->message);
	/* A bulk flow's word seldom changes, so CPUs can share its cache line. */
	if (word != old)
		qs_write(flow, word);
	return sent != QS_FLOW_SENT;
}

/*
 * The higher, the sooner a flow makes way for a new one. A large flow that is forgotten can
 * overtake itself, so it comes last, and never in the middle of a message.
 */
static __always_inline u32 qs_flow_spareness(u32 word, u32 step)
{
	u32 gap = qs_flow_gap(word, step);

	if (gap >= QS_LONG_PAUSE)
		return 2 * QS_LONG_PAUSE + 1;
	if ((word & QS_FLOW_SENT) != QS_FLOW_SENT)
		return QS_LONG_PAUSE + gap + 1;
	return word & QS_FLOW_ENDED ? gap + 1 : 0;
}

/* The flow's place in its set, or QS_FLOWS_IN_SET if it has none and no flow can make way. */
static __always_inline u32 qs_flow_place(struct qs_flow_set *set, u32 hash, u32 step)
{
	u32 i, place = QS_FLOWS_IN_SET, most = 0;

#pragma GCC unroll 4
	for (i = 0; i < QS_FLOWS_IN_SET; i++) {
		if (qs_read(&set->hashes[i]) == hash)
			return i;
	}
	for (i = 0; i < QS_FLOWS_IN_SET; i++) {
		u32 spareness = qs_flow_spareness(qs_read(&set->words[i]), step);

		if (spareness > most) {
			most = spareness;
			place = i;
		}
	}
	if (place < QS_FLOWS_IN_SET) {
		qs_write(&set->hashes[place], hash);
		qs_write(&set->words[place], 0);
	}
	return place;
}

static __always_inline struct qs_flow_set *qs_flow_set_of(struct qs_small_flows *flows, u32 hash)
{
	return &flows->sets[hash >> (32 - QS_FLOW_SET_BITS)];
}

/* Counts the packet. If it is small and still does not go express, call qs_flow_make_large(). */
static __always_inline bool qs_flow_is_small(struct qs_small_flows *flows, u32 hash,
					     const struct qs_flow_packet *packet, u64 now_ns)
{
	struct qs_flow_set *set = qs_flow_set_of(flows, hash);
	u32 step = qs_step_of(now_ns);
	u32 place = qs_flow_place(set, hash, step);

	return place < QS_FLOWS_IN_SET && qs_flow_count(&set->words[place], packet, step);
}

static __always_inline void qs_flow_make_large(struct qs_small_flows *flows, u32 hash)
{
	struct qs_flow_set *set = qs_flow_set_of(flows, hash);
	u32 i;

	for (i = 0; i < QS_FLOWS_IN_SET; i++) {
		if (qs_read(&set->hashes[i]) == hash)
			qs_write(&set->words[i], qs_read(&set->words[i]) | QS_FLOW_SENT);
	}
}

#endif
