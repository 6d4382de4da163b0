/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Which of a VM's packets are excess, while no lane holds it back and nothing is known
 * of the way. On a full port the excess is lost, and the VM must still get its guarantee.
 *
 * A plain token bucket would not give it that. It would mark some packets of every
 * window, TCP's retransmissions among them, and TCP would spend most of its time waiting
 * for its timer. So packets are marked in runs:
 *
 *   1. The VM spends all its credit, unmarked.
 *   2. All that it then sends is excess. If that is lost, TCP pauses, and then probes.
 *   3. A pause ends the run, so the probe and the repairs go unmarked. So does new credit:
 *      a burst, or half of what the VM last spent, which outlasts the window that it grew.
 *
 * A VM that stalls after sending excess keeps the credit that it earns meanwhile.
 */
#ifndef _QS_CORE_MARKER_H
#define _QS_CORE_MARKER_H

#include "pacer.h"

#define QS_MARKER_PAUSE_NS 1000000	/* beyond its last packet's time at the guarantee */
#define QS_MARKER_BURST_NS 20000000
#define QS_MARKER_STALL_NS 250000000	/* Linux retransmits after 200 ms at the soonest */
#define QS_MARKER_IDLE_NS 1000000000	/* a longer silence is a rest, and no stall */

/* Credit is time at the guarantee. CPUs that race here cost a few packets' marks, and never credit. */
struct qs_marker {
	u64 due_ns;	/* when it will have paid for what it has sent unmarked */
	u64 sent_ns;
	u64 excess_ns;
	u64 pause_ns;	/* from when it counts as having paused */
	u64 needed_ns;	/* the credit that ends a run of excess */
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
	bool is_in_run = was_excess && now_ns < qs_read(&marker->pause_ns);
	bool is_catching_up = (was_excess || sent_ns > due_ns + QS_MARKER_BURST_NS) &&
			      now_ns < sent_ns + QS_MARKER_IDLE_NS;
	u64 most_credit_ns = is_catching_up ? QS_MARKER_STALL_NS : QS_MARKER_BURST_NS;

	qs_write(&marker->sent_ns, now_ns);
	if (due_ns + (is_in_run ? qs_read(&marker->needed_ns) : 0) > now_ns ||
	    qs_read(tenant_due_ns) > now_ns) {
		qs_write(&marker->excess_ns, now_ns);
		qs_write(&marker->pause_ns, now_ns + cost_ns + QS_MARKER_PAUSE_NS);
		return true;
	}
	if (was_excess)
		qs_write(&marker->needed_ns,
			 qs_most(QS_MARKER_BURST_NS, qs_least(now_ns - due_ns, most_credit_ns) / 2));
	qs_shared_charge(&marker->due_ns, cost_ns, now_ns, most_credit_ns);
	qs_shared_charge(tenant_due_ns, tenant_cost_ns, now_ns, QS_MARKER_STALL_NS);
	return false;
}

#endif
