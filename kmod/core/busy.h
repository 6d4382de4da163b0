/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* When a limited VM wakes the agent, which may then ask for a dedicated queue. */
#ifndef _QS_CORE_BUSY_H
#define _QS_CORE_BUSY_H

#include "pacer.h"

/* What a VM may send beyond its quiet rate before the agent is woken. */
#define QS_QUIET_BURST_BYTES (64 << 10)
#define QS_WAKE_GAP_NS 100000000

/* A VM's. All zeroes is a fresh start. */
struct qs_busy {
	u64 bucket;
	u64 woke_ns;
};

/* Counts a packet, for which @is_held says whether its lane has a rate. A @quiet of all zeroes never wakes. */
static __always_inline bool qs_busy_wakes(struct qs_busy *busy, const struct qs_rate *quiet, u32 len,
					  bool is_held, u64 now_ns)
{
	if (!quiet->bps || now_ns - qs_read(&busy->woke_ns) <= QS_WAKE_GAP_NS)
		return false;
	if (!is_held && qs_rate_admit(&busy->bucket, quiet, len, QS_QUIET_BURST_BYTES, now_ns))
		return false;
	qs_write(&busy->woke_ns, now_ns);
	return true;
}

#endif
