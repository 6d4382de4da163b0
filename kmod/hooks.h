/* SPDX-License-Identifier: GPL-2.0 OR MIT */
#ifndef _QS_HOOKS_H
#define _QS_HOOKS_H

#include <linux/if_arp.h>

#include "host.h"

/* A device's pair of NetFilter hooks: ingress, then egress. */
struct qs_hooks {
	struct nf_hook_ops ops[2];
	/* Only an uplink's have these. */
	struct qs_host *host;
	u32 position;	/* in QS_A_UPLINKS */
	u32 framing;
	struct rcu_head rcu;
};

/* The hooks may use @vm or @host until a grace period after their removal. */
struct qs_hooks *qs_hooks_add_vm(struct net_device *dev, struct qs_vm *vm);
struct qs_hooks *qs_hooks_add_uplink(struct net_device *dev, struct qs_host *host);
void qs_hooks_remove(struct qs_hooks *hooks);

static inline struct net_device *qs_hooks_dev(const struct qs_hooks *hooks)
{
	return hooks->ops[0].dev;
}

static inline struct qs_uplink *qs_uplink_find(struct qs_host *host, const struct net_device *dev)
{
	struct qs_uplink *uplink;

	qs_for_each_uplink(uplink, host) {
		if (uplink->hooks && qs_hooks_dev(uplink->hooks) == dev)
			return uplink;
	}
	return NULL;
}

/* A bridge's own hooks miss the frames that it forwards. */
static inline bool qs_hooks_fit(const struct net_device *dev)
{
	return dev->type == ARPHRD_ETHER && !netif_is_bridge_master(dev) &&
	       !netif_is_ovs_master(dev);
}

#endif
