/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Marks what a lane sends above its guarantee. The module does so as packets leave, but
 * here they have yet to be queued, so each is judged by when it will leave.
 *
 * Of a flood, the queue will drop whichever packets it
 * likes. So what is over the lane's whole rate is marked at random, in the proportion
 * that the rest is, and the right amount is within the guarantee whatever is dropped.
 */
#ifndef _QS_BPF_EXCESS_H
#define _QS_BPF_EXCESS_H

#include "../../kmod/core/probe.h"
#include "maps.h"

/* About what a lane's queue holds. */
#define MARKER_QUEUE_BYTES (384 << 10)

__noinline int qs_is_excess(u32 class, u64 guarantee_bps, u64 rate_bps, u32 len, u64 now_ns)
{
	struct qs_class_use *marker = bpf_map_lookup_elem(&qs_markers, &class);
	struct qs_rate within, whole;
	u64 leaves_ns;

	if (!marker || !guarantee_bps || !rate_bps)
		return false;
	whole = qs_rate_of(rate_bps);
	if (marker->whole.next_ns > now_ns + qs_rate_time_ns(&whole, MARKER_QUEUE_BYTES))
		return (bpf_get_prandom_u32() & 0xffff) * rate_bps >= guarantee_bps << 16;
	leaves_ns = qs_most(now_ns, marker->whole.next_ns);
	qs_pacer_charge(&marker->whole, &whole, len, now_ns, QS_WITHIN_BURST_NS);
	if (marker->within.next_ns > leaves_ns)
		return true;
	within = qs_rate_of(guarantee_bps);
	qs_pacer_charge(&marker->within, &within, len, leaves_ns, QS_WITHIN_BURST_NS);
	return false;
}

/* For a limited VM's packet that no lane takes: the DSCP of excess, or 0 for its tenant's. */
__noinline int qs_dscp_without_lane(u32 slot, u32 tenant_slot, u32 len, u64 now_ns)
{
	struct qs_class_use *use = bpf_map_lookup_elem(&qs_markers, &(u32){ QS_CLASS_VM + slot });
	struct qs_marker *marker = bpf_map_lookup_elem(&qs_vm_markers, &slot);
	u64 *tenant_due_ns = bpf_map_lookup_elem(&qs_tenant_dues, &tenant_slot);
	u64 *dscp = bpf_map_lookup_elem(&qs_excess_dscps, &tenant_slot);
	u64 *speed_bps = bpf_map_lookup_elem(&qs_total_speed, &(u32){ 0 });
	struct qs_tenant *tenant = bpf_map_lookup_elem(&qs_tenants, &tenant_slot);
	struct qs_vm *vm = bpf_map_lookup_elem(&qs_vms, &slot);
	struct qs_rate speed, guarantee, reservation;

	if (!use || !marker || !tenant_due_ns || !dscp || !*dscp || !speed_bps || !*speed_bps ||
	    !tenant || !vm)
		return 0;
	speed = qs_rate_of(*speed_bps);
	/* What the link has no room for costs no credit, and is marked as the last packet was. */
	if (use->whole.next_ns > now_ns + qs_rate_time_ns(&speed, MARKER_QUEUE_BYTES))
		return marker->excess_ns == marker->sent_ns ? *dscp & QS_MAX_DSCP : 0;
	qs_pacer_charge(&use->whole, &speed, len, now_ns, 0);
	guarantee = qs_rate_of(vm->guarantee_bps ?: tenant->guarantee_bps);
	reservation = qs_rate_of(tenant->reservation_bps);
	return qs_marker_is_excess(marker, qs_rate_time_ns(&guarantee, len), tenant_due_ns,
				   qs_rate_time_ns(&reservation, len), now_ns) ? *dscp & QS_MAX_DSCP : 0;
}

#endif
