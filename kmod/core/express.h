/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * A tenant's allowance for express packets, which go ahead of every queue on the host and in
 * the switches' system queue. Only packets of small flows ask for it. It is the tenant's, so
 * more connections get no more of it.
 *
 * The clock may be coarse.
 */
#ifndef _QS_CORE_EXPRESS_H
#define _QS_CORE_EXPRESS_H

#include "pacer.h"

/* Longer packets leave an eighth of the burst, so that they do not shut pings and requests out. */
#define QS_SHORT_LEN 256
#define QS_SHORT_PART 8

/* All zeroes is none. */
struct qs_allowance {
	u64 byte_time;
	u64 burst_ns;
};

/* Two CPUs can see a coarse clock this far apart. */
#define QS_CLOCK_SKEW_NS 100000000

static __always_inline s64 qs_allowance_cost_ns(const struct qs_allowance *allowance, u32 len)
{
	return (len * qs_read(&allowance->byte_time) >> QS_TIME_SHIFT) + 1;
}

/* The whole packet must fit, since many hosts' overdrafts could together fill a switch's queue. */
static __always_inline bool qs_allowance_admit(const struct qs_allowance *allowance, u64 *used_ns,
					       u32 len, u64 now_ns)
{
	u64 burst_ns = qs_read(&allowance->burst_ns), cost_ns = qs_allowance_cost_ns(allowance, len);

	/* A debt is a burst at most. So a greater one was run up at another rate, and is forgiven. */
	if (qs_bucket_credit(used_ns, burst_ns, now_ns) < -(s64)(burst_ns + QS_CLOCK_SKEW_NS))
		qs_write(used_ns, 0);
	return qs_bucket_admit(used_ns, cost_ns, cost_ns + (len > QS_SHORT_LEN ? burst_ns / QS_SHORT_PART : 0),
			       burst_ns, now_ns);
}

/* A tenant's control frames use the same part of the system queue, so they empty its allowance first. */
static __always_inline void qs_allowance_take(const struct qs_allowance *allowance, u64 *used_ns,
					      u32 len, u64 now_ns)
{
	u64 burst_ns = qs_read(&allowance->burst_ns);

	qs_bucket_drain(used_ns, qs_allowance_cost_ns(allowance, len), burst_ns, burst_ns, now_ns);
}

#endif
