/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Which of the host's own packets are control traffic.
 *
 * A flow is sparse while it stays under a low rate. Its debt is the time that its
 * recent packets would still take at that rate. Packets that were refused count
 * too, so a bulk flow does not slip in and out, which would reorder it. Each flow
 * has two buckets and is judged by the lighter, so a ping seldom pays for a
 * bulk flow that hashes like it.
 *
 * All sparse flows together have a second rate. Half of its burst is kept for
 * flows with no debt, so that a crowd of busier ones cannot shut a heartbeat out.
 *
 * CPUs race here, at the cost of a packet's precision. All zeroes is a fresh start.
 */
#ifndef _QS_CORE_SPARSE_H
#define _QS_CORE_SPARSE_H

#include "headers.h"

#define QS_SPARSE_BITS 12
#define QS_SPARSE_BURST_BYTES (16 << 10)
#define QS_CONTROL_BURST_BYTES (64 << 10)
/* A bulk flow is sparse again once it has been quiet for this long. */
#define QS_SPARSE_PENALTY_NS 200000000

struct qs_sparse {
	u64 total_due_ns;
	u64 due_ns[1 << QS_SPARSE_BITS];
};

static __always_inline u64 qs_sparse_time_ns(u64 bytes, u64 bps)
{
	return bytes * 8000000000ULL / bps;
}

static __always_inline u64 qs_sparse_debt_ns(const u64 *due_ns, u64 now_ns)
{
	u64 due = qs_read(due_ns);

	return due > now_ns ? due - now_ns : 0;
}

/* Returns the debt from before this packet. */
static __always_inline u64 qs_sparse_charge(u64 *due_ns, u64 cost_ns, u64 most_ns, u64 now_ns)
{
	u64 debt_ns = qs_sparse_debt_ns(due_ns, now_ns);

	qs_write(due_ns, now_ns + (debt_ns + cost_ns < most_ns ? debt_ns + cost_ns : most_ns));
	return debt_ns;
}

static __always_inline u64 qs_sparse_hash(const struct qs_headers *headers)
{
	const u64 odd = 0x9e3779b97f4a7c15ULL;
	u64 mix = (u64)headers->protocol << 32 | (u32)headers->from_port << 16 | headers->to_port;

	mix = (mix * odd ^ headers->to.high) * odd;
	mix = (mix ^ mix >> 32 ^ headers->to.low) * odd;
	return (mix ^ mix >> 32) * odd;
}

static __always_inline bool qs_sparse_admit(struct qs_sparse *sparse, const struct qs_policy *policy,
					    const struct qs_headers *headers, u32 len, u64 now_ns)
{
	u64 hash = qs_sparse_hash(headers), mask = (1 << QS_SPARSE_BITS) - 1;
	u64 cost_ns = qs_sparse_time_ns(len, policy->sparse_bps);
	u64 burst_ns = qs_sparse_time_ns(QS_SPARSE_BURST_BYTES, policy->sparse_bps);
	u64 most_ns = burst_ns + QS_SPARSE_PENALTY_NS;
	u64 one_ns = qs_sparse_charge(&sparse->due_ns[hash >> 52 & mask], cost_ns, most_ns, now_ns);
	u64 other_ns = qs_sparse_charge(&sparse->due_ns[hash >> 40 & mask], cost_ns, most_ns, now_ns);
	u64 debt_ns = one_ns < other_ns ? one_ns : other_ns;

	if (debt_ns + cost_ns > burst_ns)
		return false;
	burst_ns = qs_sparse_time_ns(QS_CONTROL_BURST_BYTES >> !!debt_ns, policy->control_bps);
	debt_ns = qs_sparse_debt_ns(&sparse->total_due_ns, now_ns) +
		  qs_sparse_time_ns(len, policy->control_bps);
	if (debt_ns > burst_ns)
		return false;
	qs_write(&sparse->total_due_ns, now_ns + debt_ns);
	return true;
}

#endif
