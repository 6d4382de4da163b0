// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/module.h>
#include <net/genetlink.h>

#include "compat/compat.h"
#include "lanes.h"
#include "netlink.h"
#include "qdisc.h"
#include "tenant.h"
#include "vm.h"

static int __init qshare_init(void)
{
	int err;

	err = qs_tenant_init();
	if (err)
		return err;
	err = qs_lanes_init();
	if (err)
		goto undo_tenant;
	err = qs_vm_init();
	if (err)
		goto undo_lanes;
	err = qs_host_init();
	if (err)
		goto undo_vm;
	err = qs_qdisc_init();
	if (err)
		goto undo_host;
	err = qs_netlink_init();
	if (err)
		goto undo_qdisc;
	return 0;

undo_qdisc:
	qs_qdisc_uninit();
undo_host:
	qs_host_uninit();
undo_vm:
	qs_vm_uninit();
undo_lanes:
	qs_lanes_uninit();
undo_tenant:
	qs_tenant_uninit();
	return err;
}

static void __exit qshare_exit(void)
{
	qs_netlink_uninit();
	qs_qdisc_uninit();
	qs_host_uninit();
	qs_vm_uninit();
	qs_lanes_uninit();
	qs_tenant_uninit();
	qs_parts_uninit();
}

module_init(qshare_init);
module_exit(qshare_exit);
MODULE_LICENSE("Dual MIT/GPL");
MODULE_DESCRIPTION("QShare: work-conserving bandwidth guarantees for tenants");
MODULE_ALIAS_GENL_FAMILY(QS_GENL_NAME);
