/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Runs a host's rate controller, of core/rates/controller.h, with no help from the agent.
 * A timer runs it, and sleeps when it does. A NetFilter hook gives it its peers' datagrams.
 */
#ifndef _QS_RATES_H
#define _QS_RATES_H

#include <linux/netfilter.h>

#include "alarm.h"
#include "lanes.h"

struct qs_rates {
	struct qs_traffic traffic;
	struct qs_alarm alarm;

	/* Where its datagrams come to. The hooks may see these half changed, and then miss one. */
	struct qs_address address;
	u16 port;
	struct nf_hook_ops hooks[2];
	u64 forgery_bucket, unread_count;

	spinlock_t lock;	/* the controller's, which guards the rest */
	struct qs_controller *controller;	/* NULL while none runs */
	const struct qs_peer *self;
	struct qs_controller_counters past;	/* of earlier controllers */
	struct sk_buff_head outbox;
	u64 inbox[QS_MAX_FEEDBACK_LEN / sizeof(u64)];
	struct qs_lanes lanes;
};

/* Counts a packet on one of the traffic's gauges. */
static __always_inline void qs_rates_gauge(struct qs_rates *rates, struct qs_gauge *gauge, u32 len)
{
	u64 now_ns;

	if (likely(!qs_gauge_count(gauge, len)))
		return;
	now_ns = ktime_get_ns();
	if (qs_gauge_is_high(gauge, now_ns))
		qs_alarm_wake(&rates->alarm, now_ns);
}

/* These may sleep. RTNL serialises all but qs_rates_read_counters(). */
void qs_rates_init(struct qs_rates *rates);
/* A grace period must have passed since the hooks of the host were removed. */
void qs_rates_uninit(struct qs_rates *rates);

/* While it listens, it takes the datagrams that are for its controller. */
int qs_rates_listen(struct qs_rates *rates);
void qs_rates_stop_listening(struct qs_rates *rates);

/*
 * Replaces the controller by one in @memory, which is as qs_controller_init() wants it, or by none
 * for NULL. The old one's memory and map are then free.
 */
void qs_rates_start(struct qs_rates *rates, void *memory, const struct qs_rate_map *map);
/* As qs_controller_remap(), and false if no controller runs. */
bool qs_rates_remap(struct qs_rates *rates, const struct qs_rate_map *map);

void qs_rates_add_shard(struct qs_rates *rates, struct qs_shard *shard);
/* These free lanes, which must be empty and out of packets' reach. */
void qs_rates_remove_shard(struct qs_rates *rates, struct qs_shard *shard);
void qs_rates_remove_sender(struct qs_rates *rates, const struct qs_sender *sender);

struct qs_controller_counters qs_rates_read_counters(struct qs_rates *rates);

#endif
