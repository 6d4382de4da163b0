/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_NETLINK_H
#define _QS_NETLINK_H

int qs_netlink_init(void);
void qs_netlink_uninit(void);

#endif
