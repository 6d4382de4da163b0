// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/rtnetlink.h>
#include <linux/slab.h>

#include "hooks.h"
#include "tenant.h"
#include "vm.h"

static struct kmem_cache *cache;

/* Slots are used in a cycle, so a packet in flight never meets a new owner. */
static int next_free_vm_slot(struct qs_host *host)
{
	u32 tries;

	for (tries = 0; tries < QS_MAX_VMS; tries++) {
		u32 slot = host->next_vm_slot++ % QS_MAX_VMS;

		if (!rcu_access_pointer(host->vms[slot]))
			return slot;
	}
	return -ENOSPC;
}

static void free_vm(struct rcu_head *rcu)
{
	struct qs_vm *vm = container_of(rcu, struct qs_vm, rcu);

	free_percpu(vm->sender.meter);
	kvfree(vm->small_flows);
	kmem_cache_free(cache, vm);
}

static void free_sender_parts(struct qs_host *host, struct qs_vm *vm)
{
	struct qs_uplink *uplink;

	qs_for_each_uplink(uplink, host)
		qs_sender_free_parts(&vm->sender, uplink);
}

static int add_sender_parts(struct qs_host *host, struct qs_vm *vm)
{
	struct qs_uplink *uplink;
	int err = 0;

	qs_for_each_uplink(uplink, host)
		err = err ?: qs_sender_add_parts(&vm->sender, uplink);
	return err;
}

static struct qs_vm *create_vm(struct qs_host *host, const struct qs_vm_config *config,
			       struct netlink_ext_ack *extack)
{
	struct net_device *dev = config->dev;
	struct qs_vm *vm;
	int slot;

	if (dev && !qs_hooks_fit(dev)) {
		NL_SET_ERR_MSG(extack, "a VM's interface must be an Ethernet device and not a bridge");
		return ERR_PTR(-EINVAL);
	}
	if (dev && qs_uplink_find(host, dev)) {
		NL_SET_ERR_MSG(extack, "the interface is the uplink");
		return ERR_PTR(-EBUSY);
	}
	slot = next_free_vm_slot(host);
	if (slot < 0) {
		NL_SET_ERR_MSG(extack, "the host has its limit of "
			       __stringify(QS_MAX_VMS) " VMs");
		return ERR_PTR(slot);
	}

	vm = kmem_cache_zalloc(cache, GFP_KERNEL);
	if (!vm)
		return ERR_PTR(-ENOMEM);
	vm->host = host;
	vm->slot = slot;
	vm->ifindex = config->ifindex;
	vm->steering = config->steering;
	vm->sender.meter = alloc_percpu(struct qs_meter);
	vm->small_flows = kvzalloc(sizeof(*vm->small_flows), GFP_KERNEL);
	vm->sender.class = &config->tenant->class;
	if (!vm->sender.meter || !vm->small_flows || add_sender_parts(host, vm))
		vm->hooks = ERR_PTR(-ENOMEM);
	else if (dev)
		vm->hooks = qs_hooks_add_vm(dev, vm);
	if (IS_ERR(vm->hooks)) {
		int err = PTR_ERR(vm->hooks);

		free_sender_parts(host, vm);
		call_rcu(&vm->rcu, free_vm); /* one hook may have run */
		return ERR_PTR(err);
	}
	return vm;
}

/* A debt that was run up at another rate is forgiven. */
static void set_limit(struct qs_vm *vm, u64 bps)
{
	if (bps == vm->limit.bps)
		return;
	WRITE_ONCE(vm->limit.byte_time, bps ? qs_rate_of(bps).byte_time : 0);
	vm->limit.bps = bps;
	WRITE_ONCE(vm->limit_use.next_ns, 0);
}

int qs_vm_set(struct qs_host *host, const struct qs_vm_config *config,
	      struct netlink_ext_ack *extack)
{
	struct qs_vm *vm = qs_vm_find(host, config->ifindex) ?: create_vm(host, config, extack);
	struct qs_tenant *tenant = config->tenant, *old;

	if (IS_ERR(vm))
		return PTR_ERR(vm);
	strscpy(vm->label, config->label, sizeof(vm->label));
	vm->steering = config->steering;
	set_limit(vm, config->limit_bps);
	old = rtnl_dereference(vm->tenant);

	if (old != tenant) {
		if (old) {
			old->vm_count--;
			memset(vm->sightings.macs, 0, sizeof(vm->sightings.macs));
			memset(vm->sightings.ips, 0, sizeof(vm->sightings.ips));
		}
		rcu_assign_pointer(vm->tenant, tenant);
		tenant->vm_count++;
	}
	qs_sender_set(host, &vm->sender, &tenant->class, config->guarantee_bps);
	rcu_assign_pointer(host->vms[vm->slot], vm);
	if (!old)
		hash_add_rcu(host->vms_by_ifindex, &vm->by_ifindex, vm->ifindex);
	return 0;
}

void qs_vm_delete(struct qs_host *host, struct qs_vm *vm)
{
	hash_del_rcu(&vm->by_ifindex);
	if (vm->hooks)
		qs_hooks_remove(vm->hooks);
	RCU_INIT_POINTER(host->vms[vm->slot], NULL);
	qs_sender_flush(host, &vm->sender);
	qs_rates_remove_sender(&host->rates, &vm->sender);
	free_sender_parts(host, vm);
	rtnl_dereference(vm->tenant)->vm_count--;
	call_rcu(&vm->rcu, free_vm);
}

int __init qs_vm_init(void)
{
	cache = KMEM_CACHE(qs_vm, 0);
	return cache ? 0 : -ENOMEM;
}

void qs_vm_uninit(void)
{
	rcu_barrier();
	kmem_cache_destroy(cache);
}
