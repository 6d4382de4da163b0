/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The token bucket. It is one word: the moment up to which its user has spent. Credit is the
 * time since then, up to a burst, and a packet costs its time at the bucket's rate.
 * A word of 0 is a full bucket.
 *
 * No lock guards a bucket. CPUs that race can each admit one packet early, and all are charged.
 */
#ifndef _QS_CORE_BUCKET_H
#define _QS_CORE_BUCKET_H

#include "types.h"

static __always_inline s64 qs_credit_of(u64 spent, u64 burst, u64 now)
{
	return !spent || (s64)(now - spent) > (s64)burst ? burst : now - spent;
}

/* Below zero for a bucket that is in debt. */
static __always_inline s64 qs_bucket_credit(const u64 *bucket, u64 burst, u64 now)
{
	return qs_credit_of(qs_read(bucket), burst, now);
}

/* Charges the bucket whatever its credit. Returns the moment at which it is out of debt. */
static __always_inline u64 qs_bucket_charge(u64 *bucket, u64 cost, u64 burst, u64 now)
{
#ifdef __bpf__
	/* Linux 6.1's verifier refuses the loop. A swap that fails here has lost to one that did as much. */
	u64 old = qs_read(bucket), capped = now - qs_credit_of(old, burst, now);

	if (capped != old)
		(void)qs_swap(bucket, old, capped);
	qs_add(bucket, cost);
	return qs_read(bucket);
#else
	u64 old, spent;

	do {
		old = qs_read(bucket);
		spent = now - qs_credit_of(old, burst, now) + cost;
	} while (!qs_swap(bucket, old, spent));
	return spent;
#endif
}

/* Charges the bucket if it has the credit that is @needed. With 0 for that, a packet of any size passes in its turn. */
static __always_inline bool qs_bucket_admit(u64 *bucket, u64 cost, s64 needed, u64 burst, u64 now)
{
	if (qs_bucket_credit(bucket, burst, now) < needed)
		return false;
	qs_bucket_charge(bucket, cost, burst, now);
	return true;
}

/* As qs_bucket_charge(), but any debt over @most_debt is forgiven. */
static __always_inline void qs_bucket_drain(u64 *bucket, u64 cost, u64 most_debt, u64 burst, u64 now)
{
	if ((s64)(qs_bucket_charge(bucket, cost, burst, now) - now) > (s64)most_debt)
		qs_write(bucket, now + most_debt);
}

#endif
