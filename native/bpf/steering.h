/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Applies kmod/core/steer.h to packets, as kmod/classify.c does.
 *
 * The functions that are not static are verified once, and not for each way of
 * getting to them. They can take and return only numbers, so frames and verdicts
 * are packed.
 */
#ifndef _QS_BPF_STEERING_H
#define _QS_BPF_STEERING_H

#include "packet.h"

#define FAMILY_INET 2
#define FAMILY_INET6 10
#define FAMILY_PACKET 17

static __always_inline u32 qs_role_of(const struct qs_addresses *table, u32 scope,
				      const struct qs_address *address)
{
	u32 *role = bpf_map_lookup_elem(&qs_addresses, &(struct qs_address_key){ *address, scope });

	return role ? *role : QS_ROLE_NONE;
}

static __always_inline struct qs_host *this_host(void)
{
	return bpf_map_lookup_elem(&qs_host, &(u32){ 0 });
}

static __always_inline bool observes(void)
{
	u64 *flag = bpf_map_lookup_elem(&qs_observes, &(u32){ 0 });

	return flag && *flag;
}

static __always_inline struct qs_policy *this_policy(void)
{
	return bpf_map_lookup_elem(&qs_policy, &(u32){ 0 });
}

/* A field of the policy that is before its rules. It costs a tenth of this_policy(). */
#define policy_field(field) ({								\
	struct qs_policy *head = bpf_map_lookup_elem(&qs_policy_head, &(u32){ 0 });	\
											\
	head ? head->field : 0;								\
})

/* As struct qs_known_macs has it. Take it before looking the MAC up, or a change meanwhile could be missed. */
static __always_inline u64 dated(const struct qs_address *mac)
{
	u64 *generation = bpf_map_lookup_elem(&qs_generation, &(u32){ 0 });

	return mac->low | (generation ? qs_read(generation) : 0) << 48;
}

static __always_inline u64 *known_destination(struct qs_known_macs *known, const struct qs_address *mac)
{
	return &known->to[mac->low * 0x9e3779b97f4a7c15ULL >> (64 - QS_KNOWN_BITS)];
}

static __always_inline bool is_forged(const struct __sk_buff *skb, u32 slot)
{
	struct qs_known_macs *known = bpf_map_lookup_elem(&qs_known_macs, &slot);
	struct qs_address to_mac, from_mac;
	struct qs_steering *steering;
	u64 word;

	read_macs(skb, &to_mac, &from_mac);
	word = dated(&from_mac);
	if (!known || known->from == word)
		return false;
	steering = bpf_map_lookup_elem(&qs_steerings, &slot);
	if (steering && steering->scope && qs_steer_is_forged(NULL, steering->scope, &from_mac))
		return true;
	known->from = word;
	return false;
}

static __always_inline u32 pack_frame(const struct qs_frame *frame)
{
	return frame->kind << 24 | frame->is_control << 17 | frame->taggable << 16 |
	       frame->dscp << 8 | frame->ip_offset;
}

static __always_inline struct qs_frame unpack_frame(u32 word)
{
	return (struct qs_frame){
		.kind = word >> 24, .is_control = word >> 17 & 1, .taggable = word >> 16 & 1,
		.dscp = word >> 8 & QS_MAX_DSCP, .ip_offset = word & 0xff,
	};
}

static __always_inline u64 pack_verdict(struct qs_verdict verdict)
{
	return (u64)verdict.dscp << 32 | verdict.ifindex;
}

static __always_inline struct qs_verdict unpack_verdict(u64 word)
{
	return (struct qs_verdict){ word, word >> 32 };
}

static __always_inline void announce_sighting(struct qs_sightings *sightings)
{
	struct qs_news *news = bpf_map_lookup_elem(&qs_news, &(u32){ 0 });

	if (news)
		qs_add(&news->sightings, 1);
	if (qs_sightings_may_announce(sightings, bpf_ktime_get_ns()))
		bpf_ringbuf_output(&qs_busy, &(u32){ 0 }, sizeof(u32), 0);
}

__noinline u64 qs_steer_by_headers(struct __sk_buff *skb, u32 slot, u32 packed_frame, u32 origin)
{
	struct qs_steering *steering = bpf_map_lookup_elem(&qs_steerings, &slot);
	struct qs_sightings *sightings = bpf_map_lookup_elem(&qs_sightings, &slot);
	struct qs_frame frame = unpack_frame(packed_frame);
	struct qs_policy *policy = this_policy();
	struct qs_headers headers = {};
	struct qs_verdict verdict;

	if (!policy || !steering || !sightings)
		return pack_verdict((struct qs_verdict){ .dscp = frame.taggable ? QS_TENANT_DSCP : 0 });
	if (frame.taggable) {
		read_headers(skb, &frame, &headers);
		verdict = qs_steer_vm(NULL, policy, steering, &headers, origin);
	} else {
		verdict = qs_steer_untaggable(policy, steering, &frame);
	}
	if (verdict.ifindex && verdict.ifindex == steering->best_effort) {
		struct qs_wire_size size = wire_size(skb);

		qs_add(&sightings->best_effort_bytes, size.bytes);
		qs_add(&sightings->best_effort_packets, size.frames);
	}
	return pack_verdict(verdict);
}

/* Returns whether the packet is the usual one, which needs no more looking at. */
__noinline int qs_is_for_sibling(struct __sk_buff *skb, u32 slot, u32 origin)
{
	struct qs_steering *steering = bpf_map_lookup_elem(&qs_steerings, &slot);
	struct qs_sightings *sightings = bpf_map_lookup_elem(&qs_sightings, &slot);
	struct qs_known_macs *known = bpf_map_lookup_elem(&qs_known_macs, &slot);
	struct qs_address to_mac, from_mac;
	u64 word;

	if (!steering || !sightings || !known)
		return true;
	read_macs(skb, &to_mac, &from_mac);
	word = dated(&to_mac);
	if (qs_sightings_count(sightings->macs, QS_SIGHTED_MACS, &from_mac) && steering->scope)
		announce_sighting(sightings);
	if (steering->scope && (origin != QS_FROM_VM || !qs_steer_is_vm_mac(NULL, steering->scope, &to_mac)))
		return false;
	*known_destination(known, &to_mac) = word;
	return true;
}

/* Whether qs_is_for_sibling() has lately passed the like of this frame, which is then counted as it would be. */
static __always_inline bool is_known_for_sibling(const u8 *data, u32 slot)
{
	struct qs_sightings *sightings = bpf_map_lookup_elem(&qs_sightings, &slot);
	struct qs_known_macs *known = bpf_map_lookup_elem(&qs_known_macs, &slot);
	struct qs_address to_mac = qs_mac_at(data), from_mac = qs_mac_at(data + QS_MAC_LEN);

	if (!sightings || !known || *known_destination(known, &to_mac) != dated(&to_mac) ||
	    !qs_address_equals(&sightings->macs[0].address, &from_mac))
		return false;
	sightings->macs[0].packets++;
	return true;
}

static __always_inline struct qs_verdict steer_vm_packet(struct __sk_buff *skb, u32 slot,
							 const struct qs_frame *frame, enum qs_origin origin)
{
	if (qs_is_for_sibling(skb, slot, origin) && frame->taggable)
		return (struct qs_verdict){ .dscp = QS_TENANT_DSCP };
	return unpack_verdict(qs_steer_by_headers(skb, slot, pack_frame(frame), origin));
}

static __always_inline enum qs_origin origin_on_host(const struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;
	u32 family;

	if (skb->ingress_ifindex)
		return QS_FROM_ELSEWHERE;
	if (!sk)
		return QS_FROM_NOWHERE;
	family = sk->family;
	if (family == FAMILY_INET || family == FAMILY_INET6 || family == FAMILY_PACKET)
		return QS_FROM_HOST_SOCKET;
	return QS_FROM_ELSEWHERE;
}

__noinline u64 qs_steer_other_packet(struct __sk_buff *skb, u32 packed_frame, u64 dscp_pool, u32 len)
{
	struct qs_sparse *sparse = bpf_map_lookup_elem(&qs_sparse, &(u32){ 0 });
	struct qs_frame frame = unpack_frame(packed_frame);
	struct qs_policy *policy = this_policy();
	struct qs_host_packet facts = {
		.origin = origin_on_host(skb),
		.is_ip = frame.kind != QS_FRAME_NOT_IP,
		.taggable = frame.taggable,
		.len = len,
		.priority = skb->priority,
	};

	if (!policy || !sparse)
		return pack_verdict((struct qs_verdict){ .dscp = dscp_pool >> frame.dscp & 1 ? 0 : frame.dscp });
	read_headers(skb, &frame, &facts.headers);
	return pack_verdict(qs_steer_host(NULL, policy, sparse, dscp_pool, &facts, bpf_ktime_get_ns()));
}

__noinline int qs_sight_ip(struct __sk_buff *skb, u32 slot)
{
	struct qs_sightings *sightings = bpf_map_lookup_elem(&qs_sightings, &slot);
	struct qs_policy *policy = this_policy();
	struct qs_frame frame = parse(skb);
	struct qs_headers headers = {};

	/* While hosts observe, the DSCP that vouches for a router's frame is a guest's to choose. */
	if (!sightings || !policy || !frame.taggable || frame.dscp != policy->best_effort_dscp || observes())
		return 0;
	read_headers(skb, &frame, &headers);
	if (qs_steer_is_routed(NULL, policy, &headers) &&
	    qs_sightings_count(sightings->ips, QS_SIGHTED_IPS, &headers.to))
		announce_sighting(sightings);
	return 0;
}

/* The virtual VM of the service that an arriving packet is for, or 0. */
__noinline u32 qs_arriving_service(struct __sk_buff *skb, u32 packed_frame)
{
	struct qs_frame frame = unpack_frame(packed_frame);
	struct qs_policy *policy = this_policy();
	struct qs_host *host = this_host();
	struct qs_headers headers = {};

	if (!policy || !host || !qs_steer_may_be_service(policy, host->dscp_pool, observes(), &frame))
		return 0;
	read_headers(skb, &frame, &headers);
	return qs_steer_arriving(NULL, policy, host->dscp_pool, &headers);
}

#endif
