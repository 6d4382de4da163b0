/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * How many control frames a VM may send: ARP, neighbour discovery, VRRP and their like, which
 * leave at once and ride in the switches' system queue.
 *
 * Each VM has a small allowance of its own, so no neighbour can silence it. Past that it
 * draws on its tenant's. What is over both is best effort, or is dropped if it is not IP,
 * because a switch would know it by its type and still put it in the system queue.
 */
#ifndef _QS_CORE_CONTROL_H
#define _QS_CORE_CONTROL_H

#include "express.h"

/* About 60 ARP frames a second. */
#define QS_VM_CONTROL_BPS 32000
#define QS_VM_CONTROL_BYTES (8 << 10)
#define QS_TENANT_CONTROL_BYTES (32 << 10)

static __always_inline bool qs_control_fits(u64 bps, u32 burst_bytes, u64 *used_ns, u32 len, u64 now_ns)
{
	struct qs_rate rate = qs_rate_of(bps);
	struct qs_allowance allowance = { rate.byte_time, qs_rate_time_ns(&rate, burst_bytes) };

	return qs_allowance_admit(&allowance, used_ns, len, now_ns);
}

static __always_inline bool qs_control_admit(u64 *vm_used_ns, u64 *tenant_used_ns, u64 tenant_bps,
					     u32 len, u64 now_ns)
{
	return qs_control_fits(QS_VM_CONTROL_BPS, QS_VM_CONTROL_BYTES, vm_used_ns, len, now_ns) ||
	       qs_control_fits(tenant_bps, QS_TENANT_CONTROL_BYTES, tenant_used_ns, len, now_ns);
}

#endif
