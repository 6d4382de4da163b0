/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The timer that runs a host's rate controller. Any CPU may set it, with bottom halves off and any lock held. */
#ifndef _QS_ALARM_H
#define _QS_ALARM_H

#include <linux/hrtimer.h>
#include <linux/spinlock.h>

#include "compat/compat.h"

#define QS_ALARM_MODE HRTIMER_MODE_ABS_PINNED_SOFT

struct qs_alarm {
	spinlock_t lock;	/* guards the rest, and nests inside every other */
	u64 due_ns;		/* 0 while it is not set */
	u64 rested_ns;		/* it never rings sooner */
	struct hrtimer timer;
};

static inline void qs_alarm_init(struct qs_alarm *alarm, enum hrtimer_restart (*ring)(struct hrtimer *))
{
	spin_lock_init(&alarm->lock);
	hrtimer_setup(&alarm->timer, ring, CLOCK_MONOTONIC, QS_ALARM_MODE);
}

static inline void qs_alarm_start(struct qs_alarm *alarm, u64 due_ns)
{
	WRITE_ONCE(alarm->due_ns, due_ns);
	if (due_ns)
		hrtimer_start(&alarm->timer, ns_to_ktime(max(due_ns, alarm->rested_ns)), QS_ALARM_MODE);
}

/* It rings by @due_ns. */
static inline void qs_alarm_hasten(struct qs_alarm *alarm, u64 due_ns)
{
	spin_lock(&alarm->lock);
	if (!alarm->due_ns || due_ns < alarm->due_ns)
		qs_alarm_start(alarm, due_ns);
	spin_unlock(&alarm->lock);
}

/* It rings at once, unless it is set. */
static inline void qs_alarm_wake(struct qs_alarm *alarm, u64 now_ns)
{
	if (!READ_ONCE(alarm->due_ns))
		qs_alarm_hasten(alarm, now_ns);
}

/* For when it has rung. A @due_ns of 0 leaves it unset. */
static inline void qs_alarm_reset(struct qs_alarm *alarm, u64 due_ns, u64 rested_ns)
{
	spin_lock(&alarm->lock);
	alarm->rested_ns = rested_ns;
	qs_alarm_start(alarm, due_ns);
	spin_unlock(&alarm->lock);
}

#endif
