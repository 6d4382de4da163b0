/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Applies kmod/core/express.h to packets.
 *
 * HTB cannot split a GSO packet, and one holds a slow class for long. So where a shared
 * tenant's allowance has no room, a short packet of a small flow still goes round its
 * limiter, within 1% of the guarantee. It keeps its tenant's DSCP.
 */
#ifndef _QS_BPF_EXPRESS_H
#define _QS_BPF_EXPRESS_H

#include "../../kmod/core/identity.h"
#include "steering.h"

#define SHORT_BURST_BYTES (8 << 10)

enum way { ORDINARY, EXPRESS, ROUND_LIMITER };

static __always_inline bool is_of_small_flow(struct qs_tap *tap, u32 hash, struct qs_flow_packet packet)
{
	return qs_flow_is_small(&tap->small_flows, hash, &packet, bpf_ktime_get_coarse_ns());
}

__noinline int qs_note_any_flow(struct __sk_buff *skb, u32 ifindex)
{
	u8 ip[QS_IP_READ_LEN + QS_TCP_READ_LEN] __attribute__((aligned(8))) = {};
	struct qs_tap *tap = bpf_map_lookup_elem(&qs_taps, &ifindex);
	struct qs_frame frame = parse(skb);
	u32 len = skb->len - frame.ip_offset;

	if (!tap || !frame.taggable || load_up_to(skb, frame.ip_offset, ip, len))
		return false;
	bpf_set_hash(skb, qs_flow_hash(ip, len, frame.kind));
	return is_of_small_flow(tap, skb->hash, qs_flow_packet_of(ip, len, frame.kind, len, skb->gso_size));
}

/* Gives the packet the hash of its flow, and says whether that flow is small. */
static __always_inline bool note_flow(struct __sk_buff *skb, struct qs_tap *tap, u32 ifindex)
{
	const u32 readable = QS_IPV4_HEADER_LEN + QS_TCP_READ_LEN;
	u8 *data = (u8 *)(long)skb->data, *ip = data + QS_ETH_HEADER_LEN;
	struct qs_flow_packet packet;
	u32 hash;

	if (ip + readable > (u8 *)(long)skb->data_end || !qs_frame_is_plain(data))
		return qs_note_any_flow(skb, ifindex);
	packet = qs_flow_packet_of(ip, readable, QS_FRAME_IPV4, skb->len - QS_ETH_HEADER_LEN, skb->gso_size);
	hash = plain_hash(data);
	bpf_set_hash(skb, hash);
	return is_of_small_flow(tap, hash, packet);
}

static __always_inline void take_from_allowance(u32 tenant_slot, u32 len)
{
	struct qs_express *express = bpf_map_lookup_elem(&qs_expresses, &tenant_slot);
	u64 *used_ns = bpf_map_lookup_elem(&qs_express_uses, &tenant_slot);

	if (express && used_ns)
		qs_allowance_take(&express->allowance, used_ns, len, bpf_ktime_get_coarse_ns());
}

static __always_inline bool may_go_round(u32 slot, u32 tenant_slot, u32 len)
{
	struct qs_activity *activity = bpf_map_lookup_elem(&qs_activities, &slot);
	struct qs_tenant *tenant = bpf_map_lookup_elem(&qs_tenants, &tenant_slot);
	struct qs_rate rate;

	if (!activity || !tenant)
		return false;
	rate = qs_rate_of(tenant->guarantee_bps / 100);
	return qs_rate_admit(&activity->round_limiter, &rate, len, SHORT_BURST_BYTES, bpf_ktime_get_ns());
}

static __always_inline void make_large(u32 slot, u32 hash)
{
	struct qs_vm *vm = bpf_map_lookup_elem(&qs_vms, &slot);
	struct qs_tap *tap = vm ? bpf_map_lookup_elem(&qs_taps, &(u32){ vm->ifindex }) : NULL;

	if (tap)
		qs_flow_make_large(&tap->small_flows, hash);
}

/* For a packet that no VM has sent, and that goes as that of a virtual VM. */
static __always_inline void note_virtual_flow(struct __sk_buff *skb, u32 ifindex, u32 slot, u32 tenant_slot)
{
	struct qs_express *express = bpf_map_lookup_elem(&qs_expresses, &tenant_slot);

	if (express && express->bps && qs_note_any_flow(skb, ifindex))
		skb->tc_index = QS_INDEX_FROM_VM | QS_INDEX_SMALL | slot;
}

/* For a packet of a small flow, which goes as that of the VM in @slot. That may not be the VM that has judged it. */
__noinline int qs_choose_way(struct __sk_buff *skb, u32 slot, u32 tenant_slot, u64 size, u32 is_limited)
{
	struct qs_express *express = bpf_map_lookup_elem(&qs_expresses, &tenant_slot);
	u64 *used_ns = bpf_map_lookup_elem(&qs_express_uses, &tenant_slot), *frames;
	u32 len = size >> 32;

	if (!express || !used_ns || !(express->bps || is_limited))
		return ORDINARY;
	if (express->bps && qs_allowance_admit(&express->allowance, used_ns, len, bpf_ktime_get_coarse_ns())) {
		frames = bpf_map_lookup_elem(&qs_expressed, &slot);
		if (frames)
			qs_add(frames, (u32)size);
		return EXPRESS;
	}
	if (is_limited && len <= QS_SHORT_LEN && may_go_round(slot, tenant_slot, len))
		return ROUND_LIMITER;
	make_large(skb->tc_index & QS_SLOT_MASK, skb->hash);
	return ORDINARY;
}

#endif
