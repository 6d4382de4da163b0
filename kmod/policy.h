/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_POLICY_H
#define _QS_POLICY_H

#include "host.h"

/* @attr holds a struct qs_policy. With NULL, the host goes without one. */
int qs_policy_set(struct qs_host *host, const struct nlattr *attr, struct netlink_ext_ack *extack);

#endif
