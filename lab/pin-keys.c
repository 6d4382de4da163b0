// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * For the guest only. The kernel patches its own packet path when the first hook,
 * clsact qdisc or capture comes and when the last one goes. QEMU's emulation can keep
 * a stale breakpoint from that if another CPU is in the same code, and the guest
 * then panics or spins. This turns those branches on once, before any traffic.
 */

#include <linux/module.h>
#include <linux/netdevice.h>
#include <linux/netfilter.h>
#include <linux/rtnetlink.h>

static int __init pin_keys(void)
{
	if (num_online_cpus() == 1)
		return 0;
	net_inc_ingress_queue();
	net_inc_egress_queue();
	net_enable_timestamp();
#ifdef CONFIG_JUMP_LABEL
	static_key_slow_inc(&nf_hooks_needed[NFPROTO_NETDEV][NF_NETDEV_INGRESS]);
	static_key_slow_inc(&nf_hooks_needed[NFPROTO_NETDEV][NF_NETDEV_EGRESS]);
#endif
	return 0;
}

module_init(pin_keys);
MODULE_LICENSE("Dual MIT/GPL");
MODULE_DESCRIPTION("QShare's lab: keeps the packet path from being patched under traffic");
