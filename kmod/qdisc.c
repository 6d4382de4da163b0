// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The qdisc that runs core/sched.c on the uplink. It has no options and no
 * state of its own: queues and counters are the host's, so they outlive it.
 * It is only ever a root, and so has no parent to tell about drops.
 */

#include <linux/module.h>
#include <net/pkt_sched.h>

#include "compat/compat.h"
#include "hooks.h"
#include "lane.h"
#include "netlink.h"
#include "qdisc.h"
#include "skb.h"
#include "tenant.h"
#include "vm.h"

/* The pacers give credit for a late start, so packets can share a wake-up. */
#define TIMER_SLACK_NS (100 * NSEC_PER_USEC)

struct qs_qdisc {
	struct qs_host *host;
	struct qdisc_watchdog watchdog;
};

static struct qs_packet *packet_of(struct sk_buff *skb)
{
	qdisc_cb_private_validate(skb, sizeof(struct qs_packet));
	return (struct qs_packet *)qdisc_skb_cb(skb)->data;
}

static struct sk_buff *take(struct Qdisc *sch, struct qs_link *link)
{
	struct sk_buff *skb = (void *)container_of(link, struct qs_packet, link) -
			      offsetof(struct qdisc_skb_cb, data) -
			      offsetof(struct sk_buff, cb);

	sch->q.qlen--;
	qdisc_qstats_backlog_dec(sch, skb);
	return skb;
}

static struct qs_sender *classify(struct qs_host *host, const struct sk_buff *skb)
{
	struct qs_vm *vm;

	if (!qs_skb_has_vm_priority(skb))
		return &host->system;
	vm = rcu_dereference_bh(host->vms[skb->priority & QS_SLOT_MASK]);
	return vm ? &vm->sender : NULL;
}

static struct qs_sender *sender_of(const struct qs_sched_lane *lane)
{
	return container_of(lane->vm, struct qs_sender, queue);
}

static struct qs_sched_lane *lane_for(struct qs_host *host, struct qs_sender *sender,
				      u32 hash, struct qs_wire_size size)
{
	struct qs_sched_lane *lane;
	bool wake = false;

	if (!sender->queue.tenant->limited)
		return &sender->queue.lane;
	lane = qs_lane_choose(container_of(sender, struct qs_vm, sender), hash, size, &wake);
	if (unlikely(wake))
		qs_netlink_announce_busy(host->net);
	return lane;
}

/* Returns whether the lane overflowed. */
static bool push(struct Qdisc *sch, struct qs_sched_lane *lane, struct sk_buff *skb,
		 u32 len, u32 hash, struct sk_buff **to_free)
{
	struct qs_qdisc *q = qdisc_priv(sch);
	struct qs_packet *packet = packet_of(skb);
	struct qs_fifo dropped = {};
	bool overflowed;

	/* A tc action after the hook can have made the packet longer. */
	packet->len = min(len, QS_MAX_PACKET_LEN);
	packet->memory = max(skb->truesize, packet->len);
	qdisc_skb_cb(skb)->pkt_len = packet->len;
	sch->q.qlen++;
	qdisc_qstats_backlog_inc(sch, skb);
	qs_sched_enqueue(&q->host->sched, lane, packet, hash, &dropped);

	overflowed = dropped.head;
	while (dropped.head) {
		sender_of(lane)->overflow_drops++;
		qdisc_drop(take(sch, qs_fifo_pop(&dropped)), sch, to_free);
	}
	return overflowed;
}

static bool must_split(const struct qs_host *host, const struct qs_sched_lane *lane,
		       const struct sk_buff *skb, u32 len)
{
	/* The segments of a fraglist have their own headers, as yet untagged. */
	return skb_is_gso(skb) &&
	       (len > qs_sched_max_len(&host->sched, lane) ||
		skb_shinfo(skb)->gso_type & SKB_GSO_FRAGLIST);
}

static int qshare_enqueue(struct sk_buff *skb, struct Qdisc *sch,
			  struct sk_buff **to_free)
{
	struct qs_host *host = ((struct qs_qdisc *)qdisc_priv(sch))->host;
	struct qs_sender *sender = classify(host, skb);
	struct qs_wire_size size = qs_skb_wire_size(skb);
	u32 len = size.bytes, hash;
	struct qs_sched_lane *lane;
	struct sk_buff *segments = NULL, *segment, *next;
	bool overflowed = false;

	if (unlikely(!sender)) {
		host->system.flushed_drops++;
		return qdisc_drop(skb, sch, to_free);
	}
	if (sender != &host->system && !(skb->priority & QS_PRIORITY_TAGGED) &&
	    !qs_sched_admit_untagged(sender->queue.tenant,
				     min(len, QS_MAX_PACKET_LEN), ktime_get_ns())) {
		sender->untagged_drops++;
		return qdisc_drop(skb, sch, to_free);
	}

	hash = skb_get_hash(skb);
	lane = lane_for(host, sender, hash, size);
	hash = ror32(hash, QS_PAIR_BITS); /* the bits that tell a pair's flows apart */
	if (must_split(host, lane, skb, len)) {
		/* No pool holds DSCP 0, so each segment is retagged as it leaves. */
		if (skb->priority & QS_PRIORITY_TAGGED && skb_has_frag_list(skb))
			skb->priority &= ~QS_PRIORITY_DSCP_MASK;
		segments = skb_gso_segment(skb, netif_skb_features(skb) &
						~NETIF_F_GSO_MASK);
	}
	if (IS_ERR(segments)) {
		this_cpu_inc(sender->meter->malformed_drops);
		return qdisc_drop(skb, sch, to_free);
	}
	if (!segments)
		return push(sch, lane, skb, len, hash, to_free) ?
			       NET_XMIT_CN : NET_XMIT_SUCCESS;

	skb_list_walk_safe(segments, segment, next) {
		skb_mark_not_on_list(segment);
		overflowed |= push(sch, lane, segment,
				   qs_skb_wire_size(segment).bytes, hash, to_free);
	}
	consume_skb(skb);
	return overflowed ? NET_XMIT_CN : NET_XMIT_SUCCESS;
}

/*
 * A packet queued before a rebinding carries a DSCP that is about to be another
 * tenant's. Fixing it here lets the host confirm without draining its queues.
 */
static int refresh_tag(const struct qs_sender *sender, const struct qs_lane *pair,
		       struct sk_buff *skb)
{
	const struct qs_tenant *tenant =
		container_of(sender->queue.tenant, struct qs_tenant, class);
	u8 dscp = pair && pair->dscp && tenant->class.limited ? pair->dscp : tenant->dscp;
	u32 priority = skb->priority;
	struct qs_frame frame;

	skb->priority = 0; /* it means nothing to a lower device */
	if (likely(!(priority & QS_PRIORITY_TAGGED) ||
		   FIELD_GET(QS_PRIORITY_DSCP_MASK, priority) == dscp))
		return 0;
	frame = qs_skb_parse(skb);
	return qs_skb_set_dscp(skb, &frame, dscp);
}

static struct sk_buff *qshare_dequeue(struct Qdisc *sch)
{
	struct qs_qdisc *q = qdisc_priv(sch);
	struct qs_host *host = q->host;
	struct qs_sched_lane *lane;
	struct qs_packet *packet;
	u64 now_ns, wake_ns;

	if (!host->sched.memory)
		return NULL;
	now_ns = ktime_get_ns();
	while ((packet = qs_sched_dequeue(&host->sched, now_ns, &lane))) {
		struct qs_lane *pair = qs_sched_is_pair(lane) ?
			container_of(lane, struct qs_lane, queue) : NULL;
		struct qs_sender *sender = sender_of(lane);
		struct sk_buff *skb = take(sch, &packet->link);
		u32 frames = skb_is_gso(skb) ? qs_skb_wire_size(skb).frames : 1;

		if (sender != &host->system && refresh_tag(sender, pair, skb)) {
			this_cpu_inc(sender->meter->malformed_drops);
			qdisc_qstats_drop(sch);
			kfree_skb(skb);
			continue;
		}
		if (pair)
			pair->tx_bytes += qdisc_pkt_len(skb);
		sender->tx_bytes += qdisc_pkt_len(skb);
		sender->tx_packets += frames;
		_bstats_update(&sch->bstats, qdisc_pkt_len(skb), frames);
		return skb;
	}

	wake_ns = qs_sched_wake_ns(&host->sched, now_ns);
	if (wake_ns) {
		qdisc_qstats_overlimit(sch);
		qdisc_watchdog_schedule_range_ns(&q->watchdog, wake_ns, TIMER_SLACK_NS);
	}
	return NULL;
}

void qs_qdisc_flush(struct qs_host *host, struct qs_sched_lane *lane)
{
	struct qs_fifo dropped = {};

	qs_sched_flush(&host->sched, lane, &dropped);
	while (dropped.head) {
		struct sk_buff *skb = take(host->qdisc, qs_fifo_pop(&dropped));

		sender_of(lane)->flushed_drops++;
		qdisc_qstats_drop(host->qdisc);
		rtnl_kfree_skbs(skb, skb);
	}
}

static void qshare_reset(struct Qdisc *sch)
{
	struct qs_qdisc *q = qdisc_priv(sch);
	struct qs_lane *lane;
	struct qs_vm *vm;
	u32 bucket, i;

	if (!q->host)
		return;
	qs_qdisc_flush(q->host, &q->host->system.queue.lane);
	hash_for_each(q->host->vms_by_ifindex, bucket, vm, by_ifindex) {
		qs_qdisc_flush(q->host, &vm->sender.queue.lane);
		hash_for_each(vm->lanes, i, lane, by_pair)
			qs_qdisc_flush(q->host, &lane->queue);
	}
	qdisc_watchdog_cancel(&q->watchdog);
}

static int qshare_init(struct Qdisc *sch, struct nlattr *options,
		       struct netlink_ext_ack *extack)
{
	struct qs_host *host = qs_host_find(dev_net(qdisc_dev(sch)));
	struct qs_qdisc *q = qdisc_priv(sch);

	if (!host || !host->uplink || qs_hooks_dev(host->uplink) != qdisc_dev(sch)) {
		NL_SET_ERR_MSG(extack, "the device is not QShare's uplink");
		return -EINVAL;
	}
	if (sch->parent != TC_H_ROOT) {
		NL_SET_ERR_MSG(extack, "the qshare qdisc must be the root");
		return -EOPNOTSUPP;
	}
	if (options && nla_len(options)) {
		NL_SET_ERR_MSG(extack, "the qshare qdisc takes no options");
		return -EINVAL;
	}
	if (host->qdisc) {
		NL_SET_ERR_MSG(extack, "the uplink already has a qshare qdisc");
		return -EEXIST;
	}
	qdisc_watchdog_init(&q->watchdog, sch);
	q->host = host;
	host->qdisc = sch;
	return 0;
}

/* Follows a reset, or an init that failed. */
static void qshare_destroy(struct Qdisc *sch)
{
	struct qs_qdisc *q = qdisc_priv(sch);

	if (!q->host)
		return;
	qdisc_watchdog_cancel(&q->watchdog);
	q->host->qdisc = NULL;
}

static struct Qdisc_ops qdisc_ops __read_mostly = {
	.id = QS_QDISC_KIND,
	.priv_size = sizeof(struct qs_qdisc),
	.enqueue = qshare_enqueue,
	.dequeue = qshare_dequeue,
	.peek = qdisc_peek_dequeued,
	.init = qshare_init,
	.reset = qshare_reset,
	.destroy = qshare_destroy,
	.owner = THIS_MODULE,
};

int __init qs_qdisc_init(void)
{
	return register_qdisc(&qdisc_ops);
}

void qs_qdisc_uninit(void)
{
	unregister_qdisc(&qdisc_ops);
}
