/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* Every difference between the kernels that the module builds on. */
#ifndef _QS_COMPAT_H
#define _QS_COMPAT_H

#include <linux/hrtimer.h>
#include <linux/version.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 1, 0)
#error "QShare needs Linux 6.1 or later"
#endif

#ifndef CONFIG_64BIT
#error "QShare needs a 64-bit kernel"
#endif

#if !defined(CONFIG_NETFILTER_INGRESS) || !defined(CONFIG_NETFILTER_EGRESS) || \
	!defined(CONFIG_NET_SCHED)
#error "QShare needs CONFIG_NETFILTER_INGRESS, CONFIG_NETFILTER_EGRESS and CONFIG_NET_SCHED"
#endif

/* skb_gso_segment() has its own header from 6.4.10. */
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 4, 10)
#include <net/gso.h>
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 13, 0)
#define hrtimer_setup(timer, callback, clock, mode) do {	\
	hrtimer_init(timer, clock, mode);			\
	(timer)->function = (callback);				\
} while (0)
#endif

#endif
