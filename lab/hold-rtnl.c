// SPDX-License-Identifier: GPL-2.0 OR MIT
/* For the guest only. Writing a number to its parameter holds RTNL for so many milliseconds, as a NIC's reset does. */

#include <linux/delay.h>
#include <linux/module.h>
#include <linux/rtnetlink.h>

static int hold(const char *text, const struct kernel_param *unused)
{
	unsigned int ms;
	int err = kstrtouint(text, 10, &ms);

	if (err)
		return err;
	rtnl_lock();
	msleep(ms);
	rtnl_unlock();
	return 0;
}

module_param_call(ms, hold, NULL, NULL, 0200);
MODULE_LICENSE("Dual MIT/GPL");
MODULE_DESCRIPTION("QShare's lab: holds RTNL");
