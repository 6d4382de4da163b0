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
static struct qs_host **host_of(const struct net *net)
{
	return net_generic(net, net_id);
}

struct qs_host *qs_host_find(const struct net *net)
{
	ASSERT_RTNL();
	return *host_of(net);
}

static void free_host(struct qs_host *host)
{
	u32 i;

	for (i = 0; i < QS_MAX_SHARDS; i++)
		vfree(host->shards[i]);
	free_percpu(host->system.meter);
	vfree(host);
}

static struct qs_host *create_host(struct net *net)
{
	struct qs_host *host = vzalloc(sizeof(*host));

	if (!host)
		return NULL;
	host->system.meter = alloc_percpu(struct qs_meter);
	host->shards[0] = qs_shard_create(host, 0);
	if (!host->system.meter || !host->shards[0]) {
		free_host(host);
		return NULL;
	}
	host->net = net;
	host->shard_count = 1;
	host->system.shard = host->shards[0];
	qs_sched_init_lane(&host->system.queue.lane, &host->system.queue);
	host->system.queue.tenant = &host->system_class;
	return host;
}

static void forget_uplink(struct qs_host *host)
{
	if (host->uplink)
		qs_hooks_remove(host->uplink);
	host->uplink = NULL;
}

static void destroy_host(struct qs_host *host)
{
	u32 slot;

	*host_of(host->net) = NULL;
	forget_uplink(host);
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
	synchronize_net(); /* the uplink's hooks may still be running */
	free_host(host);
}

static struct net_device *uplink_of(const struct qs_host *host)
{
	return host && host->uplink ? qs_hooks_dev(host->uplink) : NULL;
}

static int check_host_config(struct qs_host *host, const struct qs_host_config *config,
			     struct netlink_ext_ack *extack)
{
	struct net_device *dev = config->uplink;

	if (config->system_bps > config->speed_bps) {
		NL_SET_ERR_MSG(extack, "the system reservation is above the link's speed");
		return -EINVAL;
	}
	if (config->dscp_pool & 1) {
		NL_SET_ERR_MSG(extack, "DSCP 0 is the system queue's and cannot be in the pool");
		return -EINVAL;
	}
	if (host && host->qdisc && dev != uplink_of(host)) {
		NL_SET_ERR_MSG(extack, "remove the qdisc from the old uplink first");
		return -EBUSY;
	}
	if (!dev)
		return 0;
	if (!qs_hooks_fit(dev)) {
		NL_SET_ERR_MSG(extack, "the uplink must be an Ethernet device and not a bridge");
		return -EINVAL;
	}
	if (host && qs_vm_find(host, dev->ifindex)) {
		NL_SET_ERR_MSG(extack, "the interface is a VM's");
		return -EBUSY;
	}
	return 0;
}

int qs_host_set(struct net *net, const struct qs_host_config *config,
		struct netlink_ext_ack *extack)
{
	const struct qs_sched_terms system = {
		.reservation_bps = config->system_bps,
		.guarantee_bps = config->system_bps,
		.untagged_bps = config->system_bps,
	};
	struct qs_host *existing = qs_host_find(net), *host;
	int err = check_host_config(existing, config, extack);
	u32 i;

	if (err)
		return err;
	host = existing ?: create_host(net);
	if (!host)
		return -ENOMEM;

	if (config->uplink != uplink_of(host)) {
		struct qs_hooks *hooks = NULL;

		if (config->uplink)
			hooks = qs_hooks_add_uplink(config->uplink, host);
		if (IS_ERR(hooks)) {
			if (!existing)
				destroy_host(host);
			return PTR_ERR(hooks);
		}
		forget_uplink(host);
		host->uplink = hooks;
	}

	WRITE_ONCE(host->dscp_pool, config->dscp_pool);
	for (i = 0; i < QS_MAX_SHARDS && host->shards[i]; i++) {
		qs_shard_lock(host->shards[i]);
		qs_sched_set_speed(&host->shards[i]->sched, config->speed_bps);
		if (!i)
			qs_sched_set_terms(&host->system_class, &system);
		qs_shard_unlock(host->shards[i]);
	}
	*host_of(net) = host;
	return 0;
}

void qs_host_spread(struct qs_host *host, u32 count)
{
	struct qs_vm *vm;
	u32 i;

	if (count == host->shard_count)
		return;
	/* Every VM of a tenant must have left its old shard before any joins the new. */
	hash_for_each(host->vms_by_ifindex, i, vm, by_ifindex)
		qs_vm_leave(host, vm);
	for (i = 0; i < QS_MAX_SHARDS && host->shards[i]; i++) {
		struct qs_shard *shard = host->shards[i];

		qs_shard_lock(shard);
		qs_shard_empty(shard);
		qs_sched_share(&shard->sched, count > 1 ? &host->shaper : NULL, i);
		qs_shard_unlock(shard);
	}
	WRITE_ONCE(host->shard_count, count);
	hash_for_each(host->vms_by_ifindex, i, vm, by_ifindex)
		qs_vm_join(host, vm, rtnl_dereference(vm->tenant));
}

int qs_host_delete(struct qs_host *host, struct netlink_ext_ack *extack)
{
	if (host->qdisc) {
		NL_SET_ERR_MSG(extack, "remove the qdisc from the uplink first");
		return -EBUSY;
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
	struct qs_host *host;
	struct qs_vm *vm;

	if (event != NETDEV_UNREGISTER)
		return NOTIFY_DONE;
	host = qs_host_find(dev_net(dev));
	if (!host)
		return NOTIFY_DONE;
	if (dev == uplink_of(host))
		forget_uplink(host);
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
	if (!*host_of(net))
		return;
	rtnl_lock();
	destroy_host(qs_host_find(net));
	rtnl_unlock();
}

static struct pernet_operations net_ops = {
	.exit = net_exit,
	.id = &net_id,
	.size = sizeof(struct qs_host *),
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
