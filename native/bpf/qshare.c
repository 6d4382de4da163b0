// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The module's four hooks, as tc programs. They identify, meter and tag, and
 * choose an HTB class. Each lets later filters run.
 *
 * HTB would take the class from skb->priority, but that also chooses a NIC's traffic class
 * and a VLAN's priority. So the class travels in skb->cb, to a filter on the HTB itself.
 */

#include <linux/pkt_cls.h>

#include "arrivals.h"
#include "caps.h"
#include "excess.h"
#include "express.h"
#include "steering.h"

#define NEXT_FILTER TC_ACT_UNSPEC
#define NOT_USUAL (-2)
/* The word that other tc programs are least likely to use. */
#define CLASS_WORD 4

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

static __always_inline int note_origin(struct __sk_buff *skb, u32 ifindex)
{
	struct qs_tap *tap = bpf_map_lookup_elem(&qs_taps, &ifindex);
	bool is_small;
	u32 slot;

	if (!tap)
		return NEXT_FILTER;
	slot = tap->slot;
	is_small = !observes() && note_flow(skb, tap, ifindex);
	if (is_forged(skb, slot))
		skb->tc_index = QS_INDEX_FROM_FORGER | slot;
	else
		skb->tc_index = QS_INDEX_FROM_VM | (is_small ? QS_INDEX_SMALL : 0) | slot;
	return NEXT_FILTER;
}

SEC("tc")
int qs_from_vm(struct __sk_buff *skb)
{
	return note_origin(skb, skb->ifindex);
}

/*
 * A filter on the tap that accepts a packet overwrites tc_index, as a policer does. The
 * interface that the packet came by then tells whose it is, until a veth or a tunnel
 * erases that too. So this runs where a packet enters one of those.
 */
SEC("tc")
int qs_to_relay(struct __sk_buff *skb)
{
	if (qs_index_is_checked(skb->tc_index) || qs_index_is_forged(skb->tc_index))
		return NEXT_FILTER;
	return note_origin(skb, skb->ingress_ifindex);
}

__noinline int qs_meter_arrival(struct __sk_buff *skb, u32 slot)
{
	struct qs_meter *meter = bpf_map_lookup_elem(&qs_meters, &slot);
	struct qs_wire_size size = wire_size(skb);

	if (!meter)
		return 0;
	meter->rx_bytes += size.bytes;
	meter->rx_packets += size.frames;
	return 0;
}

SEC("tc")
int qs_from_uplink(struct __sk_buff *skb)
{
	struct qs_board *board = this_board();
	struct qs_frame frame;
	u32 service, *slot;

	if (board && board->udp_port) {
		count_arrival(skb, board);
		if (may_be_feedback(skb, board) && qs_take_feedback(skb))
			return TC_ACT_STOLEN;
	}
	skb->tc_index = QS_INDEX_FROM_UPLINK;
	if (!policy_field(rule_count))
		return NEXT_FILTER;
	frame = parse(skb);
	service = qs_arriving_service(skb, pack_frame(&frame));
	slot = service ? slot_of(service) : NULL;
	if (slot)
		qs_meter_arrival(skb, *slot);
	return NEXT_FILTER;
}

/* A later filter that accepts a packet overwrites tc_index, but seldom the interface that it came by. */
static __always_inline bool came_from_uplink(const struct __sk_buff *skb)
{
	u32 ifindex = skb->ingress_ifindex;
	struct qs_host *host;

	if (skb->tc_index == QS_INDEX_FROM_UPLINK)
		return true;
	host = this_host();
	return host && ifindex && (ifindex == host->uplink || bpf_map_lookup_elem(&qs_links, &ifindex));
}

static __always_inline u32 sender_of(const struct __sk_buff *skb, enum qs_origin *origin)
{
	u32 index = skb->tc_index, *slot;

	if (qs_index_is_checked(index) || qs_index_is_forged(index)) {
		*origin = qs_index_is_checked(index) ? QS_FROM_VM : QS_FROM_FORGER;
		return index & QS_SLOT_MASK;
	}
	*origin = QS_FROM_VM_UNCHECKED;
	slot = slot_of(skb->ingress_ifindex);
	return slot ? *slot : QS_SYSTEM_SLOT;
}

SEC("tc")
int qs_to_vm(struct __sk_buff *skb)
{
	u32 *slot = came_from_uplink(skb) ? slot_of(skb->ifindex) : NULL;
	struct qs_steering *steering = slot ? bpf_map_lookup_elem(&qs_steerings, slot) : NULL;
	u8 *plain;

	if (!slot || !steering)
		return NEXT_FILTER;
	qs_meter_arrival(skb, *slot);
	plain = plain_ipv4(skb);
	if (steering->flags & QS_STEER_LEARNS_IPS &&
	    (!plain || qs_plain_frame(plain).dscp == policy_field(best_effort_dscp)))
		qs_sight_ip(skb, *slot);
	return NEXT_FILTER;
}

static __always_inline void wake_if_busy(u32 slot, u32 tenant_slot, bool is_held, u32 len, u64 now_ns)
{
	struct qs_activity *activity = bpf_map_lookup_elem(&qs_activities, &slot);
	struct qs_tenant *tenant = bpf_map_lookup_elem(&qs_tenants, &tenant_slot);
	struct qs_news *news = bpf_map_lookup_elem(&qs_news, &(u32){ 0 });
	struct qs_rate quiet;

	if (!activity || !news || !tenant)
		return;
	if (is_held)
		activity->held++;
	if (!tenant->quiet_bps)
		return;
	quiet = qs_rate_of(tenant->quiet_bps);
	if (!qs_busy_wakes(&activity->busy, &quiet, len, is_held, now_ns))
		return;
	activity->held += !is_held;
	news->woke_ms[slot % QS_MAX_VMS] = now_ns / 1000000;
	if (now_ns - news->announced_ns <= QS_WAKE_GAP_NS)
		return;
	news->announced_ns = now_ns;
	bpf_ringbuf_output(&qs_busy, &len, sizeof(len), 0);
}

/* Where a limited VM's packet goes: a class, and above that the DSCP of excess or 0. A class of 0 drops it. */
#define DSCP_IN_CHOICE 16

__noinline u32 qs_choose_class(struct __sk_buff *skb, u32 slot, u32 tenant_slot, u32 lane_index)
{
	struct qs_board *board = this_board();
	struct qs_lane *lane = lane_at(board, lane_index);
	struct qs_wire_size size = wire_size(skb);
	u64 now_ns = bpf_ktime_get_ns(), held_bps = 0;
	u32 class = 0;

	if (board && lane && now_ns < qs_read(&board->lease_ns)) {
		u64 drops = qs_read(&lane->drops);

		if (drops && qs_swap(&lane->drops, drops, 0))
			count_drops(slot, drops);
		held_bps = qs_read(&lane->held_bps);
		class = qs_read(&lane->own_class);
		if (class && is_dropped_early(skb, lane, size.bytes))
			return drop_over_cap(slot);
		if (lane->splits && size.frames > 1 && !qs_admit_for_splitting(slot, class, held_bps, size.bytes))
			return 0;
	}
	wake_if_busy(slot, tenant_slot, held_bps, size.bytes, now_ns);
	class = class ?: QS_CLASS_VM + slot;
	if (!is_under_caps(slot, class, tenant_slot, skb->ifindex, size))
		return 0;
	if (held_bps)
		return class | qs_dscp_in_held_lane(lane_index, tenant_slot, size.bytes, now_ns) << DSCP_IN_CHOICE;
	return class | qs_dscp_while_free(slot, tenant_slot, size.bytes, now_ns) << DSCP_IN_CHOICE;
}

__noinline int qs_admit_control(u32 slot, u32 len)
{
	u64 *own_ns = bpf_map_lookup_elem(&qs_own_uses, &slot), *pooled_ns;
	struct qs_tenant *tenant;
	u32 tenant_slot;

	tag_of(slot, &tenant_slot);
	tenant = bpf_map_lookup_elem(&qs_tenants, &tenant_slot);
	pooled_ns = bpf_map_lookup_elem(&qs_pooled_uses, &tenant_slot);
	if (!own_ns || !pooled_ns || !tenant ||
	    !qs_control_admit(own_ns, pooled_ns, tenant->untagged_bps, len, bpf_ktime_get_coarse_ns()))
		return false;
	take_from_allowance(tenant_slot, len);
	return true;
}

/* Queues and tags a packet as that of the VM in @slot, whether real or virtual. */
static __always_inline int send_as(struct __sk_buff *skb, u32 slot, u8 tag, u32 tenant_slot,
				   struct qs_frame frame, u32 dscp)
{
	struct qs_meter *meter = bpf_map_lookup_elem(&qs_meters, &slot);
	struct qs_wire_size size = wire_size(skb);
	struct qs_board *board = this_board();
	u32 class, lane = NO_LANE, choice = 0;
	enum way way = ORDINARY;
	u8 *plain;

	if (!meter || !board)
		return NEXT_FILTER;
	if (frame.kind == QS_FRAME_MALFORMED || qs_is_oversized(size)) {
		meter->malformed_drops++;
		return TC_ACT_SHOT;
	}
	if (dscp == QS_TENANT_DSCP && qs_index_is_small(skb->tc_index))
		way = qs_choose_way(skb, slot, tenant_slot, packed(size), tag & QS_TAG_LIMITED);
	class = tag & QS_TAG_BEST_EFFORT ? QS_CLASS_VM + slot : QS_CLASS_TENANT + tenant_slot;
	if (tag && (frame.is_control || way != ORDINARY)) {
		class = QS_CLASS_EXPRESS;
	} else if (tag) {
		bool counts = may_have_lane(board, tag & QS_TAG_LIMITED);

		if (counts)
			lane = qs_lane_ahead(skb, slot, tag & QS_TAG_LIMITED);
		if (tag & QS_TAG_LIMITED) {
			choice = qs_choose_class(skb, slot, tenant_slot, lane);
			class = (u16)choice;
		} else if (!skb->hash && (plain = plain_ipv4(skb))) {
			bpf_set_hash(skb, plain_hash(plain)); /* spares fq_codel the flow dissector */
		}
		if (counts && class)
			qs_count_offer(lane, class, size.bytes);
	}
	/* Its hash then chooses the transmit queue, and not the tap's queue that it came by. */
	skb->queue_mapping = 0;
	skb->cb[CLASS_WORD] = QS_CLASS_MAJOR | (tag ? class : QS_CLASS_SYSTEM);
	/* HTB would obey such a priority, and not ask its filter. */
	if ((skb->priority & 0xffff0000) == QS_CLASS_MAJOR)
		skb->priority = 0;

	if (way == EXPRESS)
		dscp = policy_field(control_dscp);
	else if (dscp == QS_TENANT_DSCP)
		dscp = choice >> DSCP_IN_CHOICE ?: tag & QS_MAX_DSCP;
	if (set_dscp(skb, &frame, dscp)) {
		meter->malformed_drops++;
		return TC_ACT_SHOT;
	}
	meter->offered_bytes += size.bytes;
	meter->offered_packets += size.frames;
	if (frame.kind == QS_FRAME_NOT_IP && frame.is_control && tag && !qs_admit_control(slot, size.bytes)) {
		meter->untagged_drops++;
		return TC_ACT_SHOT;
	}
	if (!class)
		return TC_ACT_SHOT;
	meter->queued_bytes += size.bytes;
	meter->queued_packets += size.frames;
	return NEXT_FILTER;
}

__noinline int qs_send_as(struct __sk_buff *skb, u32 slot, u32 packed_frame, u32 dscp)
{
	u32 tenant_slot;
	u8 tag = tag_of(slot, &tenant_slot);

	return send_as(skb, slot, tag, tenant_slot, unpack_frame(packed_frame), dscp);
}

static __always_inline struct qs_verdict steer_other_packet(struct __sk_buff *skb, const struct qs_frame *frame)
{
	struct qs_host *host = this_host();
	u64 pool = host ? host->dscp_pool : 0;
	struct qs_meter *meter;

	if (pool >> frame->dscp & 1 && !observes() &&
	    (meter = bpf_map_lookup_elem(&qs_meters, &(u32){ QS_SYSTEM_SLOT })))
		meter->remarked_packets++;
	return unpack_verdict(qs_steer_other_packet(skb, pack_frame(frame), pool, wire_size(skb).bytes));
}

__noinline int qs_is_over_limit(struct __sk_buff *skb, u32 slot)
{
	u64 *bps = bpf_map_lookup_elem(&qs_limits, &slot);
	struct qs_limit_use *use = bpf_map_lookup_elem(&qs_limit_uses, &slot);
	struct qs_wire_size size;
	struct qs_rate rate;

	if (!bps || !*bps || !use)
		return false;
	rate = qs_rate_of(*bps);
	size = wire_size(skb);
	return !qs_is_oversized(size) && !qs_limit_admit(use, &rate, size.bytes, size.frames, bpf_ktime_get_ns());
}

__noinline int qs_send_any(struct __sk_buff *skb)
{
	struct qs_frame frame = parse(skb);
	struct qs_verdict verdict = {};
	enum qs_origin origin;
	u32 slot = sender_of(skb, &origin), tenant_slot, *virtual;
	bool is_vm = tag_of(slot, &tenant_slot);

	/* An IP packet that no allowance covers is steered as any other. */
	if (frame.is_control && frame.kind != QS_FRAME_NOT_IP)
		frame.is_control = is_vm && qs_admit_control(slot, wire_size(skb).bytes);
	if (!is_vm)
		slot = QS_SYSTEM_SLOT;
	else if (frame.kind != QS_FRAME_MALFORMED && !frame.is_control && qs_is_over_limit(skb, slot))
		return TC_ACT_SHOT;
	/* A malformed frame goes on only to be counted and dropped. */
	if (frame.kind != QS_FRAME_MALFORMED)
		verdict = is_vm ? steer_vm_packet(skb, slot, &frame, origin) : steer_other_packet(skb, &frame);
	if (verdict.ifindex) {
		virtual = slot_of(verdict.ifindex);
		/* If that has gone, the packet stays where it is, and takes no reserved DSCP. */
		if (virtual)
			slot = *virtual;
		else
			verdict.dscp = 0;
		if (!is_vm && verdict.dscp == QS_TENANT_DSCP && tag_of(slot, &tenant_slot))
			note_virtual_flow(skb, verdict.ifindex, slot, tenant_slot);
	}
	return qs_send_as(skb, slot, pack_frame(&frame), verdict.dscp);
}

/* The usual packet takes a copy of send_as() that the compiler has cut down to its case. */
__noinline int qs_send_usual(struct __sk_buff *skb)
{
	u32 index = skb->tc_index, slot = index & QS_SLOT_MASK, tenant_slot;
	u64 *limit_bps = bpf_map_lookup_elem(&qs_limits, &slot);
	u8 *plain = plain_ipv4(skb), tag = tag_of(slot, &tenant_slot);
	struct qs_frame frame;

	if (!qs_index_is_checked(index) || !plain || !limit_bps || !tag || !is_known_for_sibling(plain, slot))
		return NOT_USUAL;
	frame = qs_plain_frame(plain);
	if (*limit_bps && qs_is_over_limit(skb, slot))
		return TC_ACT_SHOT;
	return send_as(skb, slot, tag, tenant_slot, frame, QS_TENANT_DSCP);
}

/* Counts the packet as sent by the VM that qs_send_any() would give it to, and leaves it as it is. */
__noinline int qs_observe(struct __sk_buff *skb)
{
	struct qs_frame frame = parse(skb);
	struct qs_verdict verdict = {};
	enum qs_origin origin;
	u32 slot = sender_of(skb, &origin), tenant_slot, *virtual;
	bool is_vm = tag_of(slot, &tenant_slot);
	struct qs_wire_size size;
	struct qs_meter *meter;

	if (frame.kind != QS_FRAME_MALFORMED)
		verdict = is_vm ? steer_vm_packet(skb, slot, &frame, origin) : steer_other_packet(skb, &frame);
	virtual = verdict.ifindex ? slot_of(verdict.ifindex) : NULL;
	slot = virtual ? *virtual : is_vm ? slot : QS_SYSTEM_SLOT;
	meter = bpf_map_lookup_elem(&qs_meters, &slot);
	if (!meter)
		return NEXT_FILTER;
	size = wire_size(skb);
	meter->offered_bytes += size.bytes;
	meter->offered_packets += size.frames;
	meter->queued_bytes += size.bytes;
	meter->queued_packets += size.frames;
	return NEXT_FILTER;
}

SEC("tc")
int qs_to_uplink(struct __sk_buff *skb)
{
	int action;

	if (observes())
		return qs_observe(skb);
	action = qs_send_usual(skb);
	return action == NOT_USUAL ? qs_send_any(skb) : action;
}

/* The HTB's filter. A packet that went round qs_to_uplink() names no class, and gets the default. */
SEC("tc")
int qs_to_class(struct __sk_buff *skb)
{
	return skb->cb[CLASS_WORD];
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
