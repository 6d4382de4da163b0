/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* The module's objects as Netlink attributes. Each fails with -EMSGSIZE. */
#ifndef _QS_REPORT_H
#define _QS_REPORT_H

#include "host.h"

int qs_report_host(struct sk_buff *msg, struct qs_host *host);
int qs_report_tenant(struct sk_buff *msg, const struct qs_tenant *tenant);
int qs_report_vm(struct sk_buff *msg, const struct qs_vm *vm);

/* The most that qs_report_pairs() writes. */
#define QS_REPORT_PAIRS_LEN (256 + sizeof(struct qs_pairs) + \
			     QS_MAX_LANES * sizeof(struct qs_lane_report))
int qs_report_policy(struct sk_buff *msg, struct qs_host *host);
int qs_report_addresses(struct sk_buff *msg, const struct hlist_head *bucket);
int qs_report_pairs(struct sk_buff *msg, const struct qs_vm *vm);

#endif
