/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* Applies core/steer.h to packets. All of it runs under RCU, with skb->data at the Ethernet header. */
#ifndef _QS_CLASSIFY_H
#define _QS_CLASSIFY_H

#include "host.h"

/*
 * Finds the sender of a packet that is about to leave by the uplink, and meters and
 * tags it. NULL means that the packet must be dropped, which has been counted.
 */
struct qs_sender *qs_classify_leaving(struct qs_host *host, struct sk_buff *skb);

/* Counts the packet as sent by the sender that qs_classify_leaving() would find, and leaves it as it is. */
void qs_classify_observed(struct qs_host *host, struct sk_buff *skb);

/* Whether a packet that has no mark of the uplink's hook must have gone round it. */
bool qs_classify_was_skipped(struct qs_host *host, const struct sk_buff *skb);

/* These meter what has come by the uplink. */
void qs_classify_for_vm(struct qs_vm *vm, struct sk_buff *skb);
/* @position is the uplink's in QS_A_UPLINKS. */
void qs_classify_for_host(struct qs_host *host, struct sk_buff *skb, u32 position, u32 framing);

#endif
