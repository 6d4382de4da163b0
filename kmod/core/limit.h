/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * A VM's limit: a policer over all that it sends to other hosts, ahead of every queue.
 *
 * TCP answers a run of losses by waiting 200 ms, so the policer saves up a little more
 * than that, and the flow makes the wait good. Small packets may run it further into
 * debt, so that a VM's uploads do not cost it the acknowledgements of its downloads.
 */
#ifndef _QS_CORE_LIMIT_H
#define _QS_CORE_LIMIT_H

#include "pacer.h"

#define QS_LIMIT_BURST_NS 250000000ULL
#define QS_LIMIT_SMALL_LEN 256
#define QS_LIMIT_SMALL_DEBT_NS 20000000ULL
/* What one GSO packet can have left owing. */
#define QS_LIMIT_GSO_LEN (68 << 10)

struct qs_limit_use {
	u64 next_ns;
	u64 drops;
};

static __always_inline bool qs_limit_admit(struct qs_limit_use *use, const struct qs_rate *rate,
					   u32 len, u32 frames, u64 now_ns)
{
	s64 debt_ns = 0;

	if (len <= QS_LIMIT_SMALL_LEN)
		debt_ns = QS_LIMIT_SMALL_DEBT_NS + qs_rate_time_ns(rate, QS_LIMIT_GSO_LEN);
	if (qs_bucket_admit(&use->next_ns, qs_rate_time_ns(rate, len) ?: 1, -debt_ns, QS_LIMIT_BURST_NS, now_ns))
		return true;
	qs_add(&use->drops, frames);
	return false;
}

#endif
