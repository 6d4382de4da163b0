/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* What a tenant and its VMs have in common with the host's own traffic. RTNL guards every change. */
#ifndef _QS_SENDER_H
#define _QS_SENDER_H

#include "parts.h"

#define QS_HOME_BITS 6

/* A share of the links: a tenant's, or the host's own. Its parts are struct qs_sched_tenant. */
struct qs_class {
	struct qs_sched_terms terms;
	struct qs_parts parts;
	struct qs_shared_tenant shared ____cacheline_aligned;
};

/* Counted on each CPU. */
struct qs_meter {
	u64 offered_bytes, offered_packets;
	u64 tx_bytes, tx_packets;
	u64 rx_bytes, rx_packets;
	u64 overflow_drops, untagged_drops, malformed_drops, flushed_drops;
	u64 remarked_packets, express_packets, marked_packets;
};

/* The CPU whose transmit queue some flows use, and the jiffy in which they last had to wait. */
struct qs_home {
	u32 sender_cpu;
	u32 waited_at;
};

/* The queue and counters of a VM, or of the host's own traffic. */
struct qs_sender {
	struct qs_meter __percpu *meter;
	struct qs_class *class;
	u64 guarantee_bps;	/* 0 for its class's */
	u64 held;		/* in parts that have gone */
	struct qs_parts parts;
	struct qs_shared_lane shared ____cacheline_aligned;
	struct qs_home homes[1 << QS_HOME_BITS] ____cacheline_aligned;
};

struct qs_sender_part {
	struct qs_sender *sender;
	struct qs_class *class;	/* the sender's, as of when this part last changed */
	struct qs_sched_vm queue;
};

#define qs_sender_part(sender, shard) qs_part(&(sender)->parts, shard, struct qs_sender_part)

static inline struct qs_home *qs_sender_home(struct qs_sender *sender, u32 hash)
{
	return &sender->homes[hash >> (32 - QS_HOME_BITS)];
}

int qs_class_add_parts(struct qs_class *class, const struct qs_uplink *uplink);
void qs_class_set(struct qs_host *host, struct qs_class *class, const struct qs_sched_terms *terms);

/* Its class must have its parts already. */
int qs_sender_add_parts(struct qs_sender *sender, const struct qs_uplink *uplink);
void qs_sender_free_parts(struct qs_sender *sender, const struct qs_uplink *uplink);
/* If the class is another, what it has queued is dropped. */
void qs_sender_set(struct qs_host *host, struct qs_sender *sender, struct qs_class *class,
		   u64 guarantee_bps);
void qs_sender_flush(struct qs_host *host, struct qs_sender *sender);

#endif
