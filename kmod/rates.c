// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/siphash.h>

#include "core/identity.h"
#include "datagram.h"
#include "host.h"

#define LEAST_PERIOD_NS (100 * NSEC_PER_USEC)
#define LANE_PERIOD_NS (2 * NSEC_PER_USEC)

/* A run is followed by a rest of so many times its length, up to a period, so it cannot take a CPU over. */
#define REST_IN_RUNS 2

/* Of datagrams that cannot be a peer's, about 10,000 a second are refused by their signature, and the rest unread. */
#define FORGERY_COST_NS (100 * NSEC_PER_USEC)
#define FORGERY_BURST_NS (100 * NSEC_PER_MSEC)

static struct qs_host *host_of(struct qs_rates *rates)
{
	return container_of(rates, struct qs_host, rates);
}

static u8 control_dscp_of(struct qs_rates *rates)
{
	const struct qs_policy *policy;
	u8 dscp;

	rcu_read_lock();
	policy = qs_host_policy(host_of(rates));
	dscp = policy ? policy->control_dscp : 0;
	rcu_read_unlock();
	return dscp;
}

static u64 sign(void *context, const struct qs_peer *peer, const void *bytes, u32 len)
{
	__le64 words[2];

	memcpy(words, peer->key, sizeof(words));
	return siphash(bytes, len, &(siphash_key_t){ { le64_to_cpu(words[0]), le64_to_cpu(words[1]) } });
}

/* Sending can run a qdisc for long, so it waits until the controller's lock is free. */
static void post(void *context, const struct qs_peer *peer, const void *bytes, u32 len)
{
	struct qs_rates *rates = context;
	struct sk_buff *skb = qs_datagram_make(rates->self, peer, control_dscp_of(rates), bytes, len);

	if (skb)
		__skb_queue_tail(&rates->outbox, skb);
}

static const struct qs_controller_ops ops = { .sign = sign, .send = post };

static void unlock_and_send(struct qs_rates *rates)
	__releases(&rates->lock)
{
	struct sk_buff_head posted;
	struct sk_buff *skb;

	__skb_queue_head_init(&posted);
	skb_queue_splice_init(&rates->outbox, &posted);
	spin_unlock(&rates->lock);
	while ((skb = __skb_dequeue(&posted)))
		qs_datagram_send(host_of(rates)->net, skb);
}

/* Returns when to do so again, or 0. */
static u64 set_rates(struct qs_rates *rates, u64 now_ns)
{
	struct qs_controller *controller = rates->controller;
	struct qs_lanes *lanes = &rates->lanes;
	u64 due_ns = 0;
	u32 i;

	qs_lanes_gather(lanes, now_ns);
	if (controller)
		due_ns = qs_controller_run(controller, lanes->gathered, lanes->gathered_count, now_ns);
	for (i = 0; !due_ns && i < lanes->gathered_count; i++) {
		lanes->gathered[i]->rate_bps = QS_FREE;
		lanes->gathered[i]->is_spent = true;
	}
	qs_lanes_apply(lanes, controller ? qs_controller_burst_ns(controller) : 0, now_ns);
	return due_ns;
}

static enum hrtimer_restart run_controller(struct hrtimer *timer)
{
	struct qs_rates *rates = container_of(timer, struct qs_rates, alarm.timer);
	u64 start_ns, end_ns, due_ns, period_ns;

	spin_lock(&rates->lock);
	start_ns = ktime_get_ns();
	due_ns = set_rates(rates, start_ns);
	end_ns = ktime_get_ns();
	period_ns = LEAST_PERIOD_NS + rates->lanes.gathered_count * LANE_PERIOD_NS;
	qs_alarm_reset(&rates->alarm, due_ns, end_ns + min(REST_IN_RUNS * (end_ns - start_ns), period_ns));
	/* Pairs with add_part(): either this sees a new lane, or its maker sees that the alarm is not set. */
	smp_mb();
	if (!due_ns && READ_ONCE(rates->lanes.count))
		qs_alarm_hasten(&rates->alarm, end_ns + period_ns);
	unlock_and_send(rates);
	return HRTIMER_NORESTART;
}

/* Returns false for a datagram that the controller refuses. */
static bool hear(struct qs_rates *rates, const struct sk_buff *skb, const struct qs_datagram *datagram)
{
	bool is_taken = false;
	u64 refused, due_ns;

	spin_lock(&rates->lock);
	if (rates->controller && !skb_copy_bits(skb, datagram->offset, rates->inbox, datagram->len)) {
		refused = qs_controller_counters(rates->controller)->refused_messages;
		due_ns = qs_controller_hear(rates->controller, rates->inbox, datagram->len, ktime_get_ns());
		is_taken = refused == qs_controller_counters(rates->controller)->refused_messages;
		if (due_ns)
			qs_alarm_hasten(&rates->alarm, due_ns);
	}
	unlock_and_send(rates);
	return is_taken;
}

/*
 * A peer's datagram has the control DSCP, unless a switch has rewritten that, and comes from no VM
 * of this host's. Only the others draw on a budget, so that no flood can shut a peer out.
 */
static noinline void take_datagram(struct qs_rates *rates, const struct sk_buff *skb,
				   const struct qs_datagram *datagram)
{
	bool is_suspect = datagram->dscp != control_dscp_of(rates) ||
			  qs_index_is_checked(skb->tc_index) || qs_index_is_forged(skb->tc_index);
	u64 now_ns = ktime_get_ns();

	if (datagram->len > sizeof(rates->inbox) ||
	    (is_suspect && qs_bucket_credit(&rates->forgery_bucket, FORGERY_BURST_NS, now_ns) < 0))
		qs_add(&rates->unread_count, 1);
	else if (!hear(rates, skb, datagram) && is_suspect)
		qs_bucket_charge(&rates->forgery_bucket, FORGERY_COST_NS, FORGERY_BURST_NS, now_ns);
}

/* With br_netfilter, a bridge calls this before the host does, and the datagram is then taken there. */
static unsigned int before_routing(void *priv, struct sk_buff *skb, const struct nf_hook_state *state)
{
	struct qs_rates *rates = priv;
	struct qs_datagram datagram;

	if (likely(!qs_datagram_read(skb, state->pf, &rates->address, READ_ONCE(rates->port), &datagram)))
		return NF_ACCEPT;
	local_bh_disable();
	take_datagram(rates, skb, &datagram);
	local_bh_enable();
	consume_skb(skb);
	return NF_STOLEN;
}

void qs_rates_init(struct qs_rates *rates)
{
	spin_lock_init(&rates->lock);
	spin_lock_init(&rates->lanes.lock);
	INIT_LIST_HEAD(&rates->lanes.shards);
	__skb_queue_head_init(&rates->outbox);
	qs_alarm_init(&rates->alarm, run_controller);
	rates->hooks[0] = (struct nf_hook_ops){
		.hook = before_routing, .priv = rates, .pf = NFPROTO_IPV4,
		.hooknum = NF_INET_PRE_ROUTING, .priority = INT_MIN,
	};
	rates->hooks[1] = rates->hooks[0];
	rates->hooks[1].pf = NFPROTO_IPV6;
}

void qs_rates_uninit(struct qs_rates *rates)
{
	hrtimer_cancel(&rates->alarm.timer);
}

int qs_rates_listen(struct qs_rates *rates)
{
	return nf_register_net_hooks(host_of(rates)->net, rates->hooks, ARRAY_SIZE(rates->hooks));
}

void qs_rates_stop_listening(struct qs_rates *rates)
{
	nf_unregister_net_hooks(host_of(rates)->net, rates->hooks, ARRAY_SIZE(rates->hooks));
}

static struct qs_controller_counters counters_of(const struct qs_rates *rates)
{
	struct qs_controller_counters sum = {};

	if (rates->controller)
		sum = *qs_controller_counters(rates->controller);
	sum.sent_messages += rates->past.sent_messages;
	sum.heard_messages += rates->past.heard_messages;
	sum.refused_messages += rates->past.refused_messages;
	sum.lost_claims += rates->past.lost_claims;
	return sum;
}

/* The run that follows frees the lanes that the map leaves without a port. */
static void adopt_map(struct qs_rates *rates, const struct qs_rate_map *map)
{
	rates->self = map ? (const struct qs_peer *)(map + 1) + map->self : NULL;
	if (map) {
		rates->address = rates->self->address;
		WRITE_ONCE(rates->port, rates->self->udp_port);
	}
	qs_alarm_hasten(&rates->alarm, ktime_get_ns());
}

void qs_rates_start(struct qs_rates *rates, void *memory, const struct qs_rate_map *map)
{
	const struct qs_controller_terms terms = {
		.ops = &ops,
		.context = rates,
		.traffic = &rates->traffic,
		.least_period_ns = LEAST_PERIOD_NS,
		.lane_period_ns = LANE_PERIOD_NS,
		.epoch_ns = ktime_get_real_ns() - ktime_get_ns(),
	};

	spin_lock_bh(&rates->lock);
	rates->past = counters_of(rates);
	memset(&rates->traffic, 0, sizeof(rates->traffic));
	rates->controller = memory ? qs_controller_init(memory, map, &terms) : NULL;
	adopt_map(rates, memory ? map : NULL);
	spin_unlock_bh(&rates->lock);
}

bool qs_rates_remap(struct qs_rates *rates, const struct qs_rate_map *map)
{
	bool is_done;

	spin_lock_bh(&rates->lock);
	is_done = rates->controller && qs_controller_remap(rates->controller, map);
	if (is_done)
		adopt_map(rates, map);
	spin_unlock_bh(&rates->lock);
	return is_done;
}

void qs_rates_add_shard(struct qs_rates *rates, struct qs_shard *shard)
{
	spin_lock_bh(&rates->lock);
	list_add_tail(&shard->in_lanes, &rates->lanes.shards);
	spin_unlock_bh(&rates->lock);
}

void qs_rates_remove_shard(struct qs_rates *rates, struct qs_shard *shard)
{
	spin_lock_bh(&rates->lock);
	list_del(&shard->in_lanes);
	qs_lanes_forget(&rates->lanes, shard, NULL);
	spin_unlock_bh(&rates->lock);
}

void qs_rates_remove_sender(struct qs_rates *rates, const struct qs_sender *sender)
{
	struct qs_shard *shard;

	spin_lock_bh(&rates->lock);
	list_for_each_entry(shard, &rates->lanes.shards, in_lanes)
		qs_lanes_forget(&rates->lanes, shard, sender);
	spin_unlock_bh(&rates->lock);
}

struct qs_controller_counters qs_rates_read_counters(struct qs_rates *rates)
{
	struct qs_controller_counters sum;

	spin_lock_bh(&rates->lock);
	sum = counters_of(rates);
	spin_unlock_bh(&rates->lock);
	sum.refused_messages += qs_read(&rates->unread_count);
	return sum;
}
