/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Applies kmod/core/marker.h to packets. Each function gives the DSCP of excess, or 0 for the tenant's.
 *
 * These packets have yet to be queued, and of a flood the queue will drop most. So what there
 * can be no room for costs no credit, and is marked as the last packet was.
 */
#ifndef _QS_BPF_EXCESS_H
#define _QS_BPF_EXCESS_H

#include "lanes.h"

/* About what a VM's own class holds. */
#define HOME_QUEUE_BYTES (384 << 10)

/* Whether a queue that drains at @bps has room for the packet. If so, it is charged. */
static __always_inline bool finds_room(u64 *bucket, u64 bps, u32 queue_bytes, u32 len, u64 now_ns)
{
	struct qs_rate rate = qs_rate_of(bps);

	return qs_rate_admit(bucket, &rate, len, queue_bytes ?: HOME_QUEUE_BYTES, now_ns);
}

static __always_inline bool was_excess(const struct qs_marker *marker)
{
	return marker->excess_ns == marker->sent_ns;
}

static __always_inline u8 excess_dscp_of(u32 tenant_slot)
{
	u64 *dscp = bpf_map_lookup_elem(&qs_excess_dscps, &tenant_slot);

	return dscp ? *dscp & QS_MAX_DSCP : 0;
}

static __always_inline u64 total_speed_bps(void)
{
	u64 *bps = bpf_map_lookup_elem(&qs_total_speed, &(u32){ 0 });

	return bps ? *bps : 0;
}

__noinline u32 qs_dscp_in_held_lane(u32 lane_index, u32 tenant_slot, u32 len, u64 now_ns)
{
	struct qs_lane *lane = lane_at(this_board(), lane_index);
	u64 safe_bps = lane ? qs_read(&lane->safe_bps) : 0;
	u8 dscp = excess_dscp_of(tenant_slot);
	struct qs_rate safe;

	if (!lane || !safe_bps || !dscp)
		return 0;
	if (!finds_room(&lane->room, qs_most(qs_read(&lane->held_bps), safe_bps), lane->queue_bytes, len, now_ns))
		return was_excess(&lane->marker) ? dscp : 0;
	safe = qs_rate_of(safe_bps);
	return qs_marker_is_excess(&lane->marker, qs_rate_time_ns(&safe, len),
				   qs_marker_burst_ns(&safe, total_speed_bps()), NULL, 0, now_ns) ? dscp : 0;
}

/* For a limited VM's packet that has no lane, or a free one. */
__noinline u32 qs_dscp_while_free(u32 slot, u32 tenant_slot, u32 len, u64 now_ns)
{
	struct qs_marker *marker = bpf_map_lookup_elem(&qs_vm_markers, &slot);
	u64 *tenant_due_ns = bpf_map_lookup_elem(&qs_tenant_dues, &tenant_slot);
	struct qs_tenant *tenant = bpf_map_lookup_elem(&qs_tenants, &tenant_slot);
	struct qs_vm *vm = bpf_map_lookup_elem(&qs_vms, &slot);
	u64 *room = bpf_map_lookup_elem(&qs_vm_rooms, &slot), speed_bps = total_speed_bps();
	u8 dscp = excess_dscp_of(tenant_slot);
	struct qs_rate guarantee, reservation;

	if (!room || !marker || !tenant_due_ns || !dscp || !speed_bps || !tenant || !vm)
		return 0;
	if (!finds_room(room, speed_bps, 0, len, now_ns))
		return was_excess(marker) ? dscp : 0;
	guarantee = qs_rate_of(vm->guarantee_bps ?: tenant->guarantee_bps);
	reservation = qs_rate_of(tenant->reservation_bps);
	return qs_marker_is_excess(marker, qs_rate_time_ns(&guarantee, len), qs_marker_burst_ns(&guarantee, speed_bps),
				   tenant_due_ns, qs_rate_time_ns(&reservation, len), now_ns) ? dscp : 0;
}

#endif
