// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/rtnetlink.h>
#include <linux/vmalloc.h>
#include <net/netns/generic.h>

#include "hooks.h"
#include "host.h"
#include "policy.h"
#include "tenant.h"
#include "vm.h"

static unsigned int net_id __read_mostly;

/* A namespace that never uses QShare pays for this pointer alone. */
static struct qs_host __rcu **host_of(const struct net *net)
{
	return net_generic(net, net_id);
}

struct qs_host *qs_host_find(const struct net *net)
{
	return rcu_dereference_rtnl(*host_of(net));
}

static struct qs_host *create_host(struct net *net)
{
	struct qs_host *host = vzalloc(sizeof(*host));
	struct qs_uplink *uplink;

	if (!host)
		return NULL;
	host->system.meter = alloc_percpu(struct qs_meter);
	if (!host->system.meter) {
		vfree(host);
		return NULL;
	}
	host->net = net;
	host->system.class = &host->system_class;
	INIT_LIST_HEAD(&host->shards);
	qs_rates_init(&host->rates);
	qs_for_each_uplink(uplink, host) {
		uplink->host = host;
		uplink->index = uplink - host->uplinks;
	}
	return host;
}

static void destroy_host(struct qs_host *host)
{
	struct qs_uplink *uplink;
	u32 slot;

	RCU_INIT_POINTER(*host_of(host->net), NULL);
	qs_rate_map_remove(host);
	qs_for_each_uplink(uplink, host)
		qs_uplink_forget(uplink);
	for (slot = 0; slot < QS_MAX_VMS; slot++) {
		struct qs_vm *vm = rtnl_dereference(host->vms[slot]);

		if (vm)
			qs_vm_delete(host, vm);
	}
	for (slot = 0; slot < QS_MAX_TENANTS; slot++) {
		if (host->tenants[slot])
			qs_tenant_delete(host, host->tenants[slot], NULL);
	}
	qs_policy_set(host, NULL, NULL);
	qs_addresses_clear(&host->addresses);
	synchronize_net(); /* a hook, or a command that takes no RTNL, may still be running */
	qs_rates_uninit(&host->rates);
	free_percpu(host->system.meter);
	vfree(host);
}

static int check_host_config(const struct qs_host_config *config, struct netlink_ext_ack *extack)
{
	if (config->system_bps > config->speed_bps) {
		NL_SET_ERR_MSG(extack, "the system reservation is above the link's speed");
		return -EINVAL;
	}
	if (config->dscp_pool & 1) {
		NL_SET_ERR_MSG(extack, "DSCP 0 is the system queue's and cannot be in the pool");
		return -EINVAL;
	}
	return 0;
}

int qs_host_set(struct net *net, const struct qs_host_config *config,
		struct netlink_ext_ack *extack)
{
	const struct qs_sched_terms system = {
		.reservation_bps = config->system_bps,
		.guarantee_bps = config->system_bps,
	};
	struct qs_host *existing = qs_host_find(net), *host;
	int err = check_host_config(config, extack);

	if (err)
		return err;
	host = existing ?: create_host(net);
	if (!host)
		return -ENOMEM;
	/* A new host's hooks run as soon as they are added, and must not touch a packet if it observes. */
	if (!existing)
		host->observes = config->observes;
	err = qs_uplinks_set(host, &config->uplinks, extack);
	if (err) {
		if (!existing)
			destroy_host(host);
		return err;
	}
	host->ifindex = config->ifindex;
	host->speed_bps = config->speed_bps;
	WRITE_ONCE(host->dscp_pool, config->dscp_pool);
	if (host->observes != config->observes) {
		WRITE_ONCE(host->observes, config->observes);
		qs_rate_map_restart(host);
	}
	qs_class_set(host, &host->system_class, &system);
	rcu_assign_pointer(*host_of(net), host);
	return 0;
}

int qs_host_delete(struct qs_host *host, struct netlink_ext_ack *extack)
{
	struct qs_uplink *uplink;

	qs_for_each_uplink(uplink, host) {
		if (uplink->qdisc) {
			NL_SET_ERR_MSG(extack, "remove the qdisc from the uplink first");
			return -EBUSY;
		}
	}
	destroy_host(host);
	return 0;
}

/*
 * Hooks hold no reference to their device: they go when it is deleted or moved
 * to another namespace, both of which announce NETDEV_UNREGISTER.
 */
static int device_event(struct notifier_block *block, unsigned long event,
			void *info)
{
	struct net_device *dev = netdev_notifier_info_to_dev(info);
	struct qs_uplink *uplink;
	struct qs_host *host;
	struct qs_vm *vm;

	if (event != NETDEV_UNREGISTER)
		return NOTIFY_DONE;
	host = qs_host_find(dev_net(dev));
	if (!host)
		return NOTIFY_DONE;
	if (dev->ifindex == host->ifindex)
		host->ifindex = 0;
	uplink = qs_uplink_find(host, dev);
	if (uplink)
		qs_uplink_forget(uplink);
	vm = qs_vm_find(host, dev->ifindex);
	if (vm && qs_hooks_dev(vm->hooks) == dev)
		qs_vm_delete(host, vm);
	return NOTIFY_DONE;
}

static struct notifier_block device_notifier = {
	.notifier_call = device_event,
};

/*
 * No qdisc is left by now. A dying namespace has lost its devices, and the
 * module cannot be unloaded while a qdisc holds it.
 */
static void net_exit(struct net *net)
{
	if (!rcu_access_pointer(*host_of(net)))
		return;
	rtnl_lock();
	destroy_host(qs_host_find(net));
	rtnl_unlock();
}

static struct pernet_operations net_ops = {
	.exit = net_exit,
	.id = &net_id,
	.size = sizeof(struct qs_host __rcu *),
};

int __init qs_host_init(void)
{
	int err = register_pernet_subsys(&net_ops);

	if (err)
		return err;
	err = register_netdevice_notifier(&device_notifier);
	if (err)
		unregister_pernet_subsys(&net_ops);
	return err;
}

/* Unregistering the notifier waits for dying namespaces to finish, then
 * replays NETDEV_UNREGISTER for every device, which removes the last hooks.
 */
void qs_host_uninit(void)
{
	unregister_netdevice_notifier(&device_notifier);
	unregister_pernet_subsys(&net_ops);
}
