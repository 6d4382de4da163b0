/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The module's objects as Netlink attributes. Each fails with -EMSGSIZE. */
#ifndef _QS_REPORT_H
#define _QS_REPORT_H

#include "host.h"

int qs_report_host(struct sk_buff *msg, struct qs_host *host);
int qs_report_tenant(struct sk_buff *msg, const struct qs_tenant *tenant);
int qs_report_vm(struct sk_buff *msg, const struct qs_vm *vm);
int qs_report_policy(struct sk_buff *msg, struct qs_host *host);
int qs_report_addresses(struct sk_buff *msg, const struct hlist_head *bucket);

/* Under RCU. */
int qs_report_rate_counters(struct sk_buff *msg, struct qs_host *host);
int qs_report_activity(struct sk_buff *msg, struct qs_host *host);

#endif
