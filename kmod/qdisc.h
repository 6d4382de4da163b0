/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_QDISC_H
#define _QS_QDISC_H

#include "host.h"

/* Drops the sender's queued packets. Call it under qs_host_lock(). */
void qs_qdisc_flush(struct qs_host *host, struct qs_sched_lane *lane);

int qs_qdisc_init(void);
void qs_qdisc_uninit(void);

#endif
