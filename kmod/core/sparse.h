/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Which of the host's own packets are control traffic.
 *
 * A flow is sparse while it stays under a low rate. Packets that were refused count
 * too, so a bulk flow does not slip in and out, which would reorder it. Each flow
 * has two buckets and is judged by the lighter, so a ping seldom pays for a
 * bulk flow that hashes like it.
 *
 * All sparse flows together have a second rate. Half of its burst is kept for
 * flows with a full bucket, so that a crowd of busier ones cannot shut a heartbeat out.
 *
 * All zeroes is a fresh start.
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
	u64 total;
	u64 buckets[1 << QS_SPARSE_BITS];
};

static __always_inline u64 qs_sparse_time_ns(u64 bytes, u64 bps)
{
	return bytes * 8000000000ULL / bps;
}

/* Returns the credit from before this packet. */
static __always_inline s64 qs_sparse_charge(u64 *bucket, u64 cost_ns, u64 burst_ns, u64 now_ns)
{
	s64 credit_ns = qs_bucket_credit(bucket, burst_ns, now_ns);

	qs_bucket_drain(bucket, cost_ns, QS_SPARSE_PENALTY_NS, burst_ns, now_ns);
	return credit_ns;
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
	s64 one_ns = qs_sparse_charge(&sparse->buckets[hash >> 52 & mask], cost_ns, burst_ns, now_ns);
	s64 other_ns = qs_sparse_charge(&sparse->buckets[hash >> 40 & mask], cost_ns, burst_ns, now_ns);
	s64 credit_ns = one_ns > other_ns ? one_ns : other_ns;
	bool has_rested = credit_ns == (s64)burst_ns;

	if (credit_ns < (s64)cost_ns)
		return false;
	cost_ns = qs_sparse_time_ns(len, policy->control_bps);
	burst_ns = qs_sparse_time_ns(QS_CONTROL_BURST_BYTES, policy->control_bps);
	return qs_bucket_admit(&sparse->total, cost_ns, cost_ns + (has_rested ? 0 : burst_ns / 2), burst_ns, now_ns);
}

#endif
