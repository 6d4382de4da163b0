// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The uplink's qdisc. It has no options and no state of its own: queues and
 * counters are the host's, so they outlive it. It is only ever a root, and so
 * has no parent to tell about drops.
 *
 * On a device with one transmit queue, the root runs the only shard. On one with
 * more it stands aside as mq does, and gives each queue a hidden child. The first
 * few run a shard each, and every one hands packets to their tenant's shard.
 */

#include <linux/module.h>

#include "compat/compat.h"
#include "hooks.h"
#include "qdisc.h"
#include "shard.h"

static void run_shard(struct Qdisc *sch, struct qs_shard *shard)
{
	((struct qs_qdisc *)qdisc_priv(sch))->shard = shard;
	qdisc_watchdog_init(&shard->watchdog, sch);
	shard->qdisc = sch;
}

static void qshare_reset(struct Qdisc *sch)
{
	struct qs_qdisc *q = qdisc_priv(sch);

	if (!q->shard)
		return;
	qs_shard_empty(q->shard);
	qdisc_watchdog_cancel(&q->shard->watchdog);
}

/* Follows a reset. A root and its children go in either order, under one RTNL. */
static void child_destroy(struct Qdisc *sch)
{
	struct qs_qdisc *q = qdisc_priv(sch);

	if (!q->shard)
		return;
	qdisc_watchdog_cancel(&q->shard->watchdog);
	q->shard->qdisc = NULL;
}

static struct Qdisc_ops child_ops __read_mostly = {
	.id = QS_QDISC_KIND,
	.priv_size = sizeof(struct qs_qdisc),
	.enqueue = qs_shard_enqueue,
	.dequeue = qs_shard_dequeue,
	.peek = qdisc_peek_dequeued,
	.reset = qshare_reset,
	.destroy = child_destroy,
	.owner = THIS_MODULE,
};

static int add_children(struct Qdisc *sch, struct netlink_ext_ack *extack)
{
	struct net_device *dev = qdisc_dev(sch);
	struct qs_qdisc *q = qdisc_priv(sch);
	struct qs_host *host = q->host;
	unsigned int i;

	q->children = kcalloc(dev->num_tx_queues, sizeof(*q->children), GFP_KERNEL);
	if (!q->children)
		return -ENOMEM;
	for (i = 0; i < dev->num_tx_queues; i++) {
		struct Qdisc *child = qdisc_create_dflt(netdev_get_tx_queue(dev, i), &child_ops,
							TC_H_MAKE(sch->handle, i + 1), extack);

		if (!child)
			return -ENOMEM;
		q->children[i] = child;
		child->flags |= TCQ_F_ONETXQUEUE | TCQ_F_NOPARENT;
		((struct qs_qdisc *)qdisc_priv(child))->host = host;
		if (i >= min_t(unsigned int, dev->real_num_tx_queues, QS_MAX_SHARDS))
			continue;
		host->shards[i] = host->shards[i] ?: qs_shard_create(host, i);
		if (!host->shards[i])
			return -ENOMEM;
		run_shard(child, host->shards[i]);
	}
	sch->flags |= TCQ_F_MQROOT;
	return 0;
}

/* Uses as many of the shards that have a qdisc as the device has queues in use. */
static void qshare_change_real_num_tx(struct Qdisc *sch, unsigned int queues)
{
	struct qs_host *host = ((struct qs_qdisc *)qdisc_priv(sch))->host;
	u32 count = 1;

	while (count < min_t(u32, queues, QS_MAX_SHARDS) && host->shards[count] &&
	       host->shards[count]->qdisc)
		count++;
	qs_host_spread(host, count);
}

static int qshare_init(struct Qdisc *sch, struct nlattr *options,
		       struct netlink_ext_ack *extack)
{
	struct net_device *dev = qdisc_dev(sch);
	struct qs_host *host = qs_host_find(dev_net(dev));
	struct qs_qdisc *q = qdisc_priv(sch);

	if (!host || !host->uplink || qs_hooks_dev(host->uplink) != dev) {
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
	q->host = host;
	host->qdisc = sch;
	/* A bond's queues stand for its members, and are not chosen by flow. */
	if (dev->real_num_tx_queues > 1 && !netif_is_bond_master(dev) && !netif_is_team_master(dev)) {
		int err = add_children(sch, extack);

		if (err)
			return err;
	} else {
		run_shard(sch, host->shards[0]);
	}
	qshare_change_real_num_tx(sch, dev->real_num_tx_queues);
	return 0;
}

static void qshare_attach(struct Qdisc *sch)
{
	struct net_device *dev = qdisc_dev(sch);
	struct qs_qdisc *q = qdisc_priv(sch);
	unsigned int i;

	for (i = 0; i < dev->num_tx_queues; i++) {
		struct Qdisc *old = dev_graft_qdisc(netdev_get_tx_queue(dev, i),
						    q->children ? q->children[i] : sch);

		if (!q->children)
			qdisc_refcount_inc(sch);
		if (old)
			qdisc_put(old);
	}
	kfree(q->children);
	q->children = NULL;
}

/* It has no options to dump, but a multi-queue root shows its children's counts. */
static int qshare_dump(struct Qdisc *sch, struct sk_buff *msg)
{
	struct qs_qdisc *q = qdisc_priv(sch);
	u32 i;

	if (q->shard)
		return 0;
	gnet_stats_basic_sync_init(&sch->bstats);
	memset(&sch->qstats, 0, sizeof(sch->qstats));
	sch->q.qlen = 0;
	for (i = 0; i < QS_MAX_SHARDS && q->host->shards[i]; i++) {
		struct Qdisc *child = q->host->shards[i]->qdisc;

		if (!child)
			continue;
		spin_lock_bh(qdisc_lock(child));
		gnet_stats_add_basic(&sch->bstats, NULL, &child->bstats, false);
		gnet_stats_add_queue(&sch->qstats, NULL, &child->qstats);
		sch->q.qlen += child->q.qlen;
		spin_unlock_bh(qdisc_lock(child));
	}
	return 0;
}

/* Follows a reset, or an init that failed. */
static void qshare_destroy(struct Qdisc *sch)
{
	struct qs_qdisc *q = qdisc_priv(sch);
	unsigned int i;

	if (!q->host)
		return;
	for (i = 0; q->children && i < qdisc_dev(sch)->num_tx_queues && q->children[i]; i++)
		qdisc_put(q->children[i]);
	kfree(q->children);
	child_destroy(sch);
	q->host->qdisc = NULL;
}

static struct Qdisc_ops qdisc_ops __read_mostly = {
	.id = QS_QDISC_KIND,
	.priv_size = sizeof(struct qs_qdisc),
	.enqueue = qs_shard_enqueue,
	.dequeue = qs_shard_dequeue,
	.peek = qdisc_peek_dequeued,
	.init = qshare_init,
	.attach = qshare_attach,
	.change_real_num_tx = qshare_change_real_num_tx,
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
