// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * For the guest only. While this is loaded, the clock and the timers run 2^@shift times
 * slower, so a lab can be built at full speed and then carry more traffic than the
 * emulated CPU could. The scheduler's own clock is left, and still counts CPU time.
 */

#include <linux/clockchips.h>
#include <linux/clocksource.h>
#include <linux/module.h>
#include <linux/smp.h>
#include <asm/tsc.h>

static unsigned int shift;
module_param(shift, uint, 0);

static unsigned long timers;
module_param(timers, ulong, 0);
MODULE_PARM_DESC(timers, "The address of lapic_events, which is not exported");

static u64 read_tsc(struct clocksource *source)
{
	return rdtsc_ordered();
}

static struct clocksource slow = {
	.name = "slow-tsc",
	.rating = 499,
	.read = read_tsc,
	.mask = CLOCKSOURCE_MASK(64),
	.flags = CLOCK_SOURCE_IS_CONTINUOUS | CLOCK_SOURCE_VALID_FOR_HRES,
	.vdso_clock_mode = VDSO_CLOCKMODE_TSC,
};

static struct clock_event_device *this_timer(void)
{
	return this_cpu_ptr((struct clock_event_device __percpu *)timers);
}

static void slow_timer(void *unused)
{
	this_timer()->shift -= shift;
	this_timer()->max_delta_ns >>= shift;
}

static void restore_timer(void *unused)
{
	this_timer()->shift += shift;
	this_timer()->max_delta_ns <<= shift;
}

static int __init slow_clock_init(void)
{
	int err;

	if (!timers || shift > 8)
		return -EINVAL;
	err = clocksource_register_khz(&slow, tsc_khz << shift);
	if (!err)
		on_each_cpu(slow_timer, NULL, true);
	return err;
}

static void __exit slow_clock_exit(void)
{
	on_each_cpu(restore_timer, NULL, true);
	clocksource_unregister(&slow);
}

module_init(slow_clock_init);
module_exit(slow_clock_exit);
MODULE_LICENSE("Dual MIT/GPL");
MODULE_DESCRIPTION("QShare's lab: slows the guest's clock");
