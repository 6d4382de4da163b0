/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Which of a VM's packets are excess, while no lane holds it back and nothing is known
 * of the way. On a full port the excess is lost, and the VM must still get its guarantee.
 *
 * A plain token bucket would not give it that. It would mark some packets of every
 * window, TCP's retransmissions among them, and TCP would spend most of its time waiting
 * for its timer. So packets are marked in runs. The VM spends all its credit, and then
 * all that it sends is excess, until it has earned a burst again or has paused. If that
 * excess is lost, TCP pauses and then probes, and the probe and the repairs go unmarked.
 * A VM that stalls after sending excess keeps the credit that it earns meanwhile.
 */
#ifndef _QS_CORE_MARKER_H
#define _QS_CORE_MARKER_H

#include "pacer.h"

#define QS_MARKER_PAUSE_NS 1000000
#define QS_MARKER_BURST_NS 20000000
#define QS_MARKER_STALL_NS 250000000	/* Linux retransmits after 200 ms at the soonest */
#define QS_MARKER_IDLE_NS 1000000000	/* a longer silence is a rest, and no stall */

/* CPUs that race for the last two cost a few packets' marks, and never credit. */
struct qs_marker {
	u64 due_ns;	/* when it will have paid for what it has sent unmarked */
	u64 sent_ns;
	u64 excess_ns;
};

/*
 * @cost_ns is the packet's time at the VM's guarantee, and @tenant_cost_ns that at the
 * reservation, which all of a tenant's VMs share through @tenant_due_ns.
 */
static inline bool qs_marker_is_excess(struct qs_marker *marker, u64 cost_ns, u64 *tenant_due_ns,
				       u64 tenant_cost_ns, u64 now_ns)
{
	u64 due_ns = qs_read(&marker->due_ns), sent_ns = qs_read(&marker->sent_ns);
	bool was_excess = qs_read(&marker->excess_ns) == sent_ns;
	bool has_paused = now_ns > sent_ns + QS_MARKER_PAUSE_NS;
	bool is_catching_up = (was_excess || sent_ns > due_ns + QS_MARKER_BURST_NS) &&
			      now_ns < sent_ns + QS_MARKER_IDLE_NS;

	qs_write(&marker->sent_ns, now_ns);
	if (due_ns + (was_excess && !has_paused ? QS_MARKER_BURST_NS : 0) > now_ns ||
	    qs_read(tenant_due_ns) > now_ns) {
		qs_write(&marker->excess_ns, now_ns);
		return true;
	}
	qs_shared_charge(&marker->due_ns, cost_ns, now_ns,
			 is_catching_up ? QS_MARKER_STALL_NS : QS_MARKER_BURST_NS);
	qs_shared_charge(tenant_due_ns, tenant_cost_ns, now_ns, QS_MARKER_STALL_NS);
	return false;
}

#endif
