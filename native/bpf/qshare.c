// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The module's four hooks, as tc programs. They identify, meter and tag, and
 * choose an HTB class through skb->priority. Each lets later filters run.
 */

#include <linux/pkt_cls.h>

#include "../../kmod/core/frame.h"
#include "../../kmod/core/identity.h"
#include "maps.h"

#define NEXT_FILTER TC_ACT_UNSPEC

/* Ethernet, IPv4 and TCP with timestamps, for a GSO packet that gives no count. */
#define USUAL_HEADERS 66

#define PLAIN_LEN (QS_ETH_HEADER_LEN + QS_IPV4_HEADER_LEN + 4)

#define EXPRESS_LEN 256
#define EXPRESS_REST_MS 2000
#define EXPRESS_BURST_BYTES (8 << 10)

/* Only on egress has the kernel worked out wire_len. */
static __always_inline struct qs_wire_size wire_size(const struct __sk_buff *skb)
{
	u32 mss = skb->gso_size, frames = 1, bytes;

	if (mss)
		frames = skb->gso_segs ?: (skb->len + mss - 1 - USUAL_HEADERS) / mss ?: 1;
	bytes = skb->wire_len + (skb->vlan_present ? frames * QS_VLAN_TAG_LEN : 0);
	return (struct qs_wire_size){ bytes < QS_MIN_FRAME_LEN ? QS_MIN_FRAME_LEN : bytes, frames };
}

/* Most frames are plain IPv4, up to their ports, and are read and written in place. NULL for the rest. */
static __always_inline u8 *plain_ipv4(const struct __sk_buff *skb)
{
	u8 *data = (u8 *)(long)skb->data;

	if (data + PLAIN_LEN > (u8 *)(long)skb->data_end)
		return NULL;
	return qs_frame_be16(data + 12) == 0x0800 && data[QS_ETH_HEADER_LEN] == 0x45 ? data : NULL;
}

static __always_inline u32 plain_hash(const u8 *plain)
{
	return qs_flow_hash(plain + QS_ETH_HEADER_LEN, PLAIN_LEN - QS_ETH_HEADER_LEN, QS_FRAME_IPV4);
}

static __always_inline struct qs_frame parse(struct __sk_buff *skb)
{
	u8 data[QS_FRAME_PARSE_LEN], *plain = plain_ipv4(skb);
	u64 len = skb->len;

	if (plain)
		return qs_frame_parse(plain, PLAIN_LEN, !!skb->vlan_present);
	__builtin_memset(data, 0, sizeof(data));
	if (len > QS_FRAME_PARSE_LEN)
		len = QS_FRAME_PARSE_LEN;
	barrier_var(len); /* the verifier must see both bounds on this register */
	if (len < QS_ETH_HEADER_LEN || bpf_skb_load_bytes(skb, 0, data, len))
		return (struct qs_frame){ .kind = QS_FRAME_MALFORMED };
	return qs_frame_parse(data, len, !!skb->vlan_present);
}

static __always_inline long set_dscp(struct __sk_buff *skb, const struct qs_frame *frame, u8 dscp)
{
	u8 ip[QS_IPV4_HEADER_LEN], *plain = plain_ipv4(skb);

	if (frame->kind == QS_FRAME_MALFORMED)
		return -1;
	if (frame->kind == QS_FRAME_NOT_IP || frame->dscp == dscp)
		return 0;
	if (plain) {
		qs_frame_set_dscp(plain, &(struct qs_frame){ .kind = QS_FRAME_IPV4, .ip_offset = QS_ETH_HEADER_LEN }, dscp);
		return 0;
	}
	if (bpf_skb_load_bytes(skb, frame->ip_offset, ip, sizeof(ip)))
		return -1;
	qs_frame_set_dscp(ip, &(struct qs_frame){ .kind = frame->kind }, dscp);
	return bpf_skb_store_bytes(skb, frame->ip_offset, ip, sizeof(ip), BPF_F_RECOMPUTE_CSUM);
}

static __always_inline u32 *slot_of(u32 ifindex)
{
	return bpf_map_lookup_elem(&qs_slots, &ifindex);
}

/* 0 if the slot has no VM, or its tenant has gone. */
static __always_inline u8 tag_of(u32 slot, u32 *tenant_slot)
{
	u64 *owner = bpf_map_lookup_elem(&qs_owners, &slot), *tag;

	*tenant_slot = owner ? *owner - 1 : -1;
	tag = bpf_map_lookup_elem(&qs_tags, tenant_slot);
	return tag ? *tag : 0;
}

static __always_inline bool is_limited(const u32 *slot)
{
	u32 tenant_slot;

	return tag_of(*slot, &tenant_slot) & QS_TAG_LIMITED;
}

static __always_inline u32 pair_of(struct __sk_buff *skb, bool *marked)
{
	struct qs_frame frame = parse(skb);
	u8 ip[QS_IPV6_HEADER_LEN] = {};

	if (!frame.taggable)
		return 0;
	if (frame.kind == QS_FRAME_IPV4) {
		bpf_skb_load_bytes(skb, frame.ip_offset, ip, QS_IPV4_HEADER_LEN);
		*marked = qs_pair_is_marked(ip, QS_FRAME_IPV4);
		return qs_pair_id(ip, QS_FRAME_IPV4);
	}
	bpf_skb_load_bytes(skb, frame.ip_offset, ip, QS_IPV6_HEADER_LEN);
	*marked = qs_pair_is_marked(ip, QS_FRAME_IPV6);
	return qs_pair_id(ip, QS_FRAME_IPV6);
}

enum { RECEIVED = 1, MARKED = 2 };

/* Not inlined or static, so the verifier walks it once and not for each way of getting here. */
__noinline int qs_count_pair(u32 slot, u32 pair, u64 size, int how, u64 now_ns)
{
	struct qs_pairs *pairs = pair ? bpf_map_lookup_elem(&qs_pairs, &slot) : NULL;

	if (pairs)
		qs_pairs_count(how & RECEIVED ? pairs->receiving : pairs->sending, pair,
			       (struct qs_wire_size){ size >> 32, size }, how & MARKED, now_ns);
	return 0;
}

static __always_inline u64 packed(struct qs_wire_size size)
{
	return (u64)size.bytes << 32 | size.frames;
}

SEC("tc")
int qs_from_vm(struct __sk_buff *skb)
{
	u32 *slot = slot_of(skb->ifindex);
	bool marked;
	u8 *plain;

	if (!slot)
		return NEXT_FILTER;
	skb->tc_index = QS_INDEX_FROM_VM | *slot;
	if (!is_limited(slot))
		return NEXT_FILTER;
	plain = plain_ipv4(skb);
	if (plain && !(plain[0] & 1))
		bpf_set_hash(skb, plain_hash(plain));
	else
		bpf_set_hash(skb, qs_pair_hash(bpf_get_hash_recalc(skb), pair_of(skb, &marked)));
	return NEXT_FILTER;
}

SEC("tc")
int qs_from_uplink(struct __sk_buff *skb)
{
	skb->tc_index = QS_INDEX_FROM_UPLINK;
	return NEXT_FILTER;
}

static __always_inline struct qs_host *this_host(void)
{
	return bpf_map_lookup_elem(&qs_host, &(u32){ 0 });
}

/* A later filter that accepts a packet overwrites tc_index, but seldom the interface that it came by. */
static __always_inline bool came_from_uplink(const struct __sk_buff *skb)
{
	struct qs_host *host;

	if (skb->tc_index == QS_INDEX_FROM_UPLINK)
		return true;
	host = this_host();
	return host && skb->ingress_ifindex && skb->ingress_ifindex == host->uplink;
}

static __always_inline u32 sender_of(const struct __sk_buff *skb)
{
	u32 index = skb->tc_index, *slot;

	if ((index & ~QS_SLOT_MASK) == QS_INDEX_FROM_VM)
		return index & QS_SLOT_MASK;
	slot = slot_of(skb->ingress_ifindex);
	return slot ? *slot : QS_SYSTEM_SLOT;
}

SEC("tc")
int qs_to_vm(struct __sk_buff *skb)
{
	u32 *slot = came_from_uplink(skb) ? slot_of(skb->ifindex) : NULL;
	struct qs_meter *meter = slot ? bpf_map_lookup_elem(&qs_meters, slot) : NULL;
	struct qs_wire_size size = wire_size(skb);
	bool marked = false;

	if (!slot || !meter)
		return NEXT_FILTER;
	meter->rx_bytes += size.bytes;
	meter->rx_packets += size.frames;
	if (is_limited(slot)) {
		u32 pair = pair_of(skb, &marked);

		qs_count_pair(*slot, pair, packed(size), RECEIVED | (marked ? MARKED : 0),
			      bpf_ktime_get_ns());
	}
	return NEXT_FILTER;
}

/*
 * HTB cannot split a GSO packet, and one holds a slow class for long. So a small
 * packet whose flow has nothing in its VM's queue goes around it, within 1% of the guarantee.
 */
static __always_inline bool is_express(u32 hash, struct qs_activity *activity,
				       const struct qs_tenant *tenant, u32 len, u64 now_ns)
{
	u32 *queued_ms = &activity->queued_ms[hash >> QS_PAIR_BITS];
	u32 now_ms = now_ns >> 20;

	if (tenant && len <= EXPRESS_LEN && now_ms - *queued_ms > EXPRESS_REST_MS) {
		struct qs_rate rate = qs_rate_of(tenant->guarantee_bps / 100);

		if (qs_pacer_admit(&activity->express, &rate, len, now_ns, EXPRESS_BURST_BYTES))
			return true;
	}
	*queued_ms = now_ms;
	return false;
}

static __always_inline struct qs_lane *lane_of(u32 slot, u32 pair, u64 now_ns)
{
	struct qs_lane *lane = bpf_map_lookup_elem(&qs_lanes, &(struct qs_lane_key){ slot, pair });

	if (!lane)
		lane = bpf_map_lookup_elem(&qs_lanes, &(struct qs_lane_key){ slot, 0 });
	return lane && now_ns < lane->lease_ns ? lane : NULL;
}

static __always_inline void wake_if_busy(struct qs_activity *activity, const struct qs_tenant *tenant,
					 u32 len, u64 now_ns)
{
	struct qs_rate quiet;

	if (!tenant->quiet_bps || now_ns - activity->woke_ns <= QS_WAKE_GAP_NS)
		return;
	quiet = qs_rate_of(tenant->quiet_bps);
	if (qs_pacer_admit(&activity->quiet, &quiet, len, now_ns, QS_QUIET_BURST_BYTES))
		return;
	activity->woke_ns = now_ns;
	bpf_ringbuf_output(&qs_busy, &len, sizeof(len), 0);
}

/* For a limited VM. Its lane may have a DSCP other than its tenant's. */
static __always_inline u32 shared_class_of(struct __sk_buff *skb, u32 slot, u32 tenant_slot,
					   struct qs_wire_size size, u8 *dscp)
{
	struct qs_tenant *tenant = NULL;
	struct qs_activity *activity = bpf_map_lookup_elem(&qs_activities, &slot);
	u32 hash = bpf_get_hash_recalc(skb), pair = hash & QS_PAIR_MASK;
	u64 now_ns = bpf_ktime_get_ns();
	struct qs_lane *lane = lane_of(slot, pair, now_ns);

	qs_count_pair(slot, pair, packed(size), 0, now_ns);
	if (lane && lane->dscp && *dscp)
		*dscp = lane->dscp;
	if (!lane || size.bytes <= EXPRESS_LEN)
		tenant = bpf_map_lookup_elem(&qs_tenants, &tenant_slot);
	if (activity && is_express(hash, activity, tenant, size.bytes, now_ns))
		return QS_CLASS_EXPRESS;
	if (lane)
		return lane->class;
	if (activity && tenant)
		wake_if_busy(activity, tenant, size.bytes, now_ns);
	return QS_CLASS_VM + slot;
}

static __always_inline bool admit_untagged(u32 tenant_slot, u32 len)
{
	struct qs_tenant *tenant = bpf_map_lookup_elem(&qs_tenants, &tenant_slot);
	struct qs_pacer *policer = bpf_map_lookup_elem(&qs_policers, &tenant_slot);
	struct qs_rate rate;

	if (!tenant || !policer)
		return false;
	rate = qs_rate_of(tenant->untagged_bps);
	return qs_pacer_admit(policer, &rate, len, bpf_ktime_get_ns(), QS_UNTAGGED_BURST_BYTES);
}

static __always_inline long tag_host_packet(struct __sk_buff *skb, const struct qs_frame *frame,
					    struct qs_meter *meter)
{
	struct qs_host *host = this_host();

	if ((skb->priority & 0xffff0000) == QS_CLASS_MAJOR)
		skb->priority = 0;
	if (frame->kind == QS_FRAME_MALFORMED)
		return -1;
	if (!host || !(host->dscp_pool >> frame->dscp & 1))
		return 0;
	meter->remarked_packets++;
	return set_dscp(skb, frame, 0);
}

SEC("tc")
int qs_to_uplink(struct __sk_buff *skb)
{
	struct qs_wire_size size = wire_size(skb);
	u32 slot = sender_of(skb), tenant_slot;
	u8 tag = tag_of(slot, &tenant_slot), dscp = 0, *plain;
	struct qs_meter *meter;
	struct qs_frame frame;

	if (!tag)
		slot = QS_SYSTEM_SLOT;
	meter = bpf_map_lookup_elem(&qs_meters, &slot);
	if (!meter)
		return NEXT_FILTER;

	frame = parse(skb);
	if (tag) {
		u32 class = QS_CLASS_TENANT + tenant_slot;

		dscp = frame.taggable ? tag & ~QS_TAG_LIMITED : 0;
		/* ARP and neighbour discovery must not drown in their own VM's FIFO. They have a policer. */
		if (!frame.taggable && size.bytes <= EXPRESS_LEN)
			class = QS_CLASS_EXPRESS;
		else if (tag & QS_TAG_LIMITED)
			class = shared_class_of(skb, slot, tenant_slot, size, &dscp);
		else if (!skb->hash && (plain = plain_ipv4(skb)))
			bpf_set_hash(skb, plain_hash(plain)); /* spares fq_codel the flow dissector */
		skb->priority = QS_CLASS_MAJOR | class;
	}
	if (qs_is_oversized(size) ||
	    (tag ? set_dscp(skb, &frame, dscp) : tag_host_packet(skb, &frame, meter))) {
		meter->malformed_drops++;
		return TC_ACT_SHOT;
	}
	meter->offered_bytes += size.bytes;
	meter->offered_packets += size.frames;
	if (tag && !dscp && !admit_untagged(tenant_slot, size.bytes)) {
		meter->untagged_drops++;
		return TC_ACT_SHOT;
	}
	meter->queued_bytes += size.bytes;
	meter->queued_packets += size.frames;
	return NEXT_FILTER;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
