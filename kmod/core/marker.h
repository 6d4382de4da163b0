/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Which of a VM's packets are excess, while no lane holds it back and nothing is known
 * of the way. On a full port the excess is lost, and the VM must still get its guarantee.
 *
 * A plain token bucket would not give it that. It would mark some packets of every
 * window, TCP's retransmissions among them, and TCP would spend most of its time waiting
 * for its timer. So packets are marked in runs:
 *
 *   1. The VM spends half of its credit, unmarked.
 *   2. All that it then sends is excess. If that is lost, TCP pauses, and then probes.
 *   3. A pause ends the run, and the other half of the credit pays for the probe and the
 *      repairs. A sender that never pauses ends the run by earning more credit.
 *
 * A VM that has rested has one burst of credit, and spends all of it. A burst leaves at the link's
 * speed, and those of several VMs must fit in one port's buffer, so it is a number of bytes in
 * proportion to the link. Once a VM has sent excess it can save up more, to catch up after a stall.
 */
#ifndef _QS_CORE_MARKER_H
#define _QS_CORE_MARKER_H

#include "pacer.h"

#define QS_MARKER_PAUSE_NS 1000000	/* beyond its last packet's time at the guarantee */
#define QS_MARKER_STALL_NS 300000000	/* Linux retransmits after 200 ms at the soonest */
#define QS_MARKER_IDLE_NS 1000000000	/* a longer silence is a rest, and no stall */

/* A burst is what the link sends in a part of a second, but never more than the guarantee earns in the longest time. */
#define QS_MARKER_BURSTS_IN_SECOND 20000
#define QS_MARKER_LEAST_BURST_BYTES (32 << 10)
#define QS_MARKER_LONGEST_BURST_NS 20000000

/* Credit is time at the guarantee. CPUs that race here cost a few packets' marks, and never credit. */
struct qs_marker {
	u64 due_ns;	/* when it will have paid for what it has sent unmarked */
	u64 sent_ns;
	u64 excess_ns;
	u64 pause_ns;	/* from when it counts as having paused */
	u64 kept_ns;	/* the credit that this run leaves for the next */
};

static inline u64 qs_marker_burst_ns(const struct qs_rate *guarantee, u64 link_bps)
{
	u64 bytes = qs_most(link_bps / (8 * QS_MARKER_BURSTS_IN_SECOND), QS_MARKER_LEAST_BURST_BYTES);

	return qs_least(qs_rate_time_ns(guarantee, qs_least(bytes, QS_MAX_PACKET_LEN)), QS_MARKER_LONGEST_BURST_NS);
}

/*
 * @cost_ns is the packet's time at the VM's guarantee, and @tenant_cost_ns that at the
 * reservation, which all of a tenant's VMs share through @tenant_due_ns. That may be NULL.
 */
static inline bool qs_marker_is_excess(struct qs_marker *marker, u64 cost_ns, u64 burst_ns,
				       u64 *tenant_due_ns, u64 tenant_cost_ns, u64 now_ns)
{
	u64 due_ns = qs_read(&marker->due_ns), sent_ns = qs_read(&marker->sent_ns);
	bool has_rested = now_ns > sent_ns + QS_MARKER_IDLE_NS;
	bool was_excess = !has_rested && qs_read(&marker->excess_ns) == sent_ns;
	u64 kept_ns = has_rested ? 0 : qs_read(&marker->kept_ns), needed_ns = kept_ns;

	if (was_excess)
		needed_ns = now_ns >= qs_read(&marker->pause_ns) ? 0 :
			    kept_ns + qs_most(burst_ns, kept_ns / 2);
	qs_write(&marker->sent_ns, now_ns);
	if (due_ns + needed_ns > now_ns || (tenant_due_ns && qs_read(tenant_due_ns) > now_ns)) {
		qs_write(&marker->excess_ns, now_ns);
		qs_write(&marker->pause_ns, now_ns + cost_ns + QS_MARKER_PAUSE_NS);
		return true;
	}
	if (was_excess)
		kept_ns = qs_least(now_ns - due_ns, QS_MARKER_STALL_NS) / 2;
	qs_write(&marker->kept_ns, kept_ns);
	qs_bucket_charge(&marker->due_ns, cost_ns, kept_ns ? QS_MARKER_STALL_NS : burst_ns, now_ns);
	if (tenant_due_ns)
		qs_bucket_charge(tenant_due_ns, tenant_cost_ns, QS_MARKER_STALL_NS, now_ns);
	return false;
}

#endif
