// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * An uplink's qdisc. It has no options, and counters are the host's, so they outlive
 * it. It is only ever a root, and so has no parent to tell about drops.
 *
 * On a device with one transmit queue, the root runs the only shard. On one with more
 * it stands aside as mq does, and has a hidden child for each shard. Where there are
 * more queues than shards, one child serves several.
 */

#include <linux/module.h>

#include "compat/compat.h"
#include "hooks.h"
#include "qdisc.h"
#include "shard.h"

static void run_shard(struct Qdisc *sch, struct qs_uplink *uplink)
{
	struct qs_qdisc *q = qdisc_priv(sch);

	q->uplink = uplink;
	q->shard = uplink->shards[uplink->running_count++];
	q->shard->qdisc = sch;
	qdisc_watchdog_init(&q->shard->watchdog, sch);
	qs_rates_add_shard(&uplink->host->rates, q->shard);
}

static void qshare_reset(struct Qdisc *sch)
{
	struct qs_qdisc *q = qdisc_priv(sch);

	if (!q->shard)
		return;
	qs_shard_empty(q->shard);
	qdisc_watchdog_cancel(&q->shard->watchdog);
}

/* Follows a reset. An uplink's shards all stop under one RTNL, and the last frees them. */
static void stop_shard(struct Qdisc *sch)
{
	struct qs_qdisc *q = qdisc_priv(sch);

	if (!q->shard)
		return;
	qs_rates_remove_shard(&q->uplink->host->rates, q->shard);
	qdisc_watchdog_cancel(&q->shard->watchdog);
	if (!--q->uplink->running_count)
		qs_uplink_free_shards(q->uplink);
}

static struct Qdisc_ops child_ops __read_mostly = {
	.id = QS_QDISC_KIND,
	.priv_size = sizeof(struct qs_qdisc),
	.enqueue = qs_shard_enqueue,
	.dequeue = qs_shard_dequeue,
	.peek = qdisc_peek_dequeued,
	.reset = qshare_reset,
	.destroy = stop_shard,
	.owner = THIS_MODULE,
};

static int add_children(struct Qdisc *sch, u32 count, struct netlink_ext_ack *extack)
{
	struct net_device *dev = qdisc_dev(sch);
	struct qs_qdisc *q = qdisc_priv(sch);
	u32 i;

	for (i = 0; i < count; i++) {
		q->children[i] = qdisc_create_dflt(netdev_get_tx_queue(dev, i), &child_ops,
						   TC_H_MAKE(sch->handle, i + 1), extack);
		if (!q->children[i])
			return -ENOMEM;
		q->children[i]->flags |= TCQ_F_NOPARENT;
		if (i + count >= dev->num_tx_queues)
			q->children[i]->flags |= TCQ_F_ONETXQUEUE;
	}
	sch->flags |= TCQ_F_MQROOT;
	return 0;
}

static int qshare_init(struct Qdisc *sch, struct nlattr *options,
		       struct netlink_ext_ack *extack)
{
	struct net_device *dev = qdisc_dev(sch);
	struct qs_host *host = qs_host_find(dev_net(dev));
	struct qs_uplink *uplink = host ? qs_uplink_find(host, dev) : NULL;
	u32 i, count = min_t(u32, dev->real_num_tx_queues, QS_MAX_SHARDS);
	struct qs_qdisc *q = qdisc_priv(sch);
	int err;

	if (!uplink) {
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
	if (uplink->qdisc) {
		NL_SET_ERR_MSG(extack, "the uplink already has a qshare qdisc");
		return -EEXIST;
	}
	/* A bond's queues stand for its members, and are not chosen by flow. */
	if (netif_is_bond_master(dev) || netif_is_team_master(dev))
		count = 1;
	q->uplink = uplink;
	uplink->qdisc = sch;
	err = count > 1 ? add_children(sch, count, extack) : 0;
	err = err ?: qs_uplink_add_shards(uplink, count);
	for (i = 0; i < count && !err; i++)
		run_shard(count > 1 ? q->children[i] : sch, uplink);
	return err;
}

static void put_children(struct qs_qdisc *q)
{
	u32 i;

	for (i = 0; i < QS_MAX_SHARDS && q->children[i]; i++) {
		qdisc_put(q->children[i]);
		q->children[i] = NULL;
	}
}

static void qshare_attach(struct Qdisc *sch)
{
	struct net_device *dev = qdisc_dev(sch);
	struct qs_qdisc *q = qdisc_priv(sch);
	unsigned int i;

	for (i = 0; i < dev->num_tx_queues; i++) {
		struct Qdisc *new = q->uplink->shards[i % q->uplink->shard_count]->qdisc;
		struct Qdisc *old = dev_graft_qdisc(netdev_get_tx_queue(dev, i), new);

		qdisc_refcount_inc(new);
		if (old)
			qdisc_put(old);
	}
	put_children(q);
}

/* It has no options to dump, but a multi-queue root shows its children's counts. */
static int qshare_dump(struct Qdisc *sch, struct sk_buff *msg)
{
	struct qs_qdisc *q = qdisc_priv(sch);
	struct qs_shard *shard;

	if (q->shard)
		return 0;
	gnet_stats_basic_sync_init(&sch->bstats);
	memset(&sch->qstats, 0, sizeof(sch->qstats));
	sch->q.qlen = 0;
	qs_for_each_shard_of(shard, q->uplink) {
		qs_shard_lock(shard);
		gnet_stats_add_basic(&sch->bstats, NULL, &shard->qdisc->bstats, false);
		gnet_stats_add_queue(&sch->qstats, NULL, &shard->qdisc->qstats);
		sch->q.qlen += shard->qdisc->q.qlen;
		qs_shard_unlock(shard);
	}
	return 0;
}

/* Follows a reset, or an init that failed. */
static void qshare_destroy(struct Qdisc *sch)
{
	struct qs_qdisc *q = qdisc_priv(sch);

	if (!q->uplink)
		return;
	put_children(q);
	stop_shard(sch);
	q->uplink->qdisc = NULL;
}

static struct Qdisc_ops qdisc_ops __read_mostly = {
	.id = QS_QDISC_KIND,
	.priv_size = sizeof(struct qs_qdisc),
	.enqueue = qs_shard_enqueue,
	.dequeue = qs_shard_dequeue,
	.peek = qdisc_peek_dequeued,
	.init = qshare_init,
	.attach = qshare_attach,
	.dump = qshare_dump,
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
