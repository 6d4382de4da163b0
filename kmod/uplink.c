// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/rtnetlink.h>
#include <linux/vmalloc.h>

#include "hooks.h"
#include "tenant.h"
#include "vm.h"

static bool is_listed(const struct qs_uplink_set *set, u32 count, u32 ifindex)
{
	u32 i;

	for (i = 0; i < count; i++) {
		if (set->terms[i].ifindex == ifindex)
			return true;
	}
	return false;
}

static bool is_leaving(const struct qs_uplink *uplink, const struct qs_uplink_set *set)
{
	return uplink->hooks && !is_listed(set, set->count, qs_hooks_dev(uplink->hooks)->ifindex);
}

static int check_uplink_terms(struct qs_host *host, const struct qs_uplink_terms *terms,
			      struct netlink_ext_ack *extack)
{
	struct net_device *dev = __dev_get_by_index(host->net, terms->ifindex);

	if (terms->speed_bps < QS_MIN_RATE_BPS || terms->speed_bps > QS_MAX_RATE_BPS ||
	    terms->framing > QS_MAX_FRAMING) {
		NL_SET_ERR_MSG(extack, "an uplink's speed or framing is out of range");
		return -ERANGE;
	}
	if (!dev) {
		NL_SET_ERR_MSG(extack, "no such interface");
		return -ENODEV;
	}
	if (!qs_hooks_fit(dev)) {
		NL_SET_ERR_MSG(extack, "the uplink must be an Ethernet device and not a bridge");
		return -EINVAL;
	}
	if (qs_vm_find(host, dev->ifindex)) {
		NL_SET_ERR_MSG(extack, "the interface is a VM's");
		return -EBUSY;
	}
	return 0;
}

static int check_uplink_set(struct qs_host *host, const struct qs_uplink_set *set,
			    struct netlink_ext_ack *extack)
{
	u32 i, room = QS_MAX_UPLINKS;
	struct qs_uplink *uplink;
	int err = 0;

	qs_for_each_uplink(uplink, host) {
		/* A root qdisc can outlive its device for a moment. */
		if (uplink->qdisc && !uplink->hooks)
			room--;
		if ((uplink->qdisc && is_leaving(uplink, set)) || set->count > room) {
			NL_SET_ERR_MSG(extack, "remove the qdisc from the old uplink first");
			return -EBUSY;
		}
	}
	for (i = 0; i < set->count && !err; i++) {
		if (is_listed(set, i, set->terms[i].ifindex)) {
			NL_SET_ERR_MSG(extack, "an uplink is listed twice");
			return -EINVAL;
		}
		err = check_uplink_terms(host, &set->terms[i], extack);
	}
	return err;
}

/* The new uplinks' hooks, by their place in the set. */
static int add_uplink_hooks(struct qs_host *host, const struct qs_uplink_set *set,
			    struct qs_hooks **added)
{
	u32 i;

	for (i = 0; i < set->count; i++) {
		struct net_device *dev = __dev_get_by_index(host->net, set->terms[i].ifindex);
		struct qs_hooks *hooks = qs_uplink_find(host, dev) ? NULL : qs_hooks_add_uplink(dev, host);

		if (IS_ERR(hooks)) {
			while (i--) {
				if (added[i])
					qs_hooks_remove(added[i]);
			}
			return PTR_ERR(hooks);
		}
		added[i] = hooks;
	}
	return 0;
}

static void set_uplink_terms(struct qs_uplink *uplink, const struct qs_uplink_terms *terms)
{
	struct qs_shard *shard;

	uplink->speed_bps = terms->speed_bps;
	uplink->framing = terms->framing;
	WRITE_ONCE(uplink->hooks->framing, terms->framing);
	qs_for_each_shard_of(shard, uplink) {
		qs_shard_lock(shard);
		qs_sched_set_speed(&shard->sched, terms->speed_bps, terms->framing);
		qs_shard_unlock(shard);
	}
}

int qs_uplinks_set(struct qs_host *host, const struct qs_uplink_set *set,
		   struct netlink_ext_ack *extack)
{
	struct qs_hooks *added[QS_MAX_UPLINKS];
	int err = check_uplink_set(host, set, extack) ?: add_uplink_hooks(host, set, added);
	struct qs_uplink *uplink;
	u32 i;

	if (err)
		return err;
	qs_for_each_uplink(uplink, host) {
		if (is_leaving(uplink, set))
			qs_uplink_forget(uplink);
	}
	for (i = 0; i < set->count; i++) {
		if (added[i]) {
			for (uplink = host->uplinks; uplink->hooks || uplink->qdisc; uplink++)
				;
			uplink->hooks = added[i];
		}
		uplink = qs_uplink_find(host, __dev_get_by_index(host->net, set->terms[i].ifindex));
		WRITE_ONCE(uplink->hooks->position, i);
		set_uplink_terms(uplink, &set->terms[i]);
	}
	return 0;
}

void qs_uplink_forget(struct qs_uplink *uplink)
{
	if (uplink->hooks)
		qs_hooks_remove(uplink->hooks);
	uplink->hooks = NULL;
}

static int add_all_parts(struct qs_host *host, struct qs_uplink *uplink)
{
	int err = qs_class_add_parts(&host->system_class, uplink) ?:
		  qs_sender_add_parts(&host->system, uplink);
	struct qs_tenant *tenant;
	struct qs_vm *vm;
	u32 bucket;

	hash_for_each(host->tenants_by_name, bucket, tenant, by_name)
		err = err ?: qs_class_add_parts(&tenant->class, uplink);
	hash_for_each(host->vms_by_ifindex, bucket, vm, by_ifindex) {
		err = err ?: qs_sender_add_parts(&vm->sender, uplink);
		cond_resched();
	}
	return err;
}

int qs_uplink_add_shards(struct qs_uplink *uplink, u32 count)
{
	int err;

	memset(&uplink->shaper, 0, sizeof(uplink->shaper));
	while (uplink->shard_count < count) {
		struct qs_shard *shard = vzalloc(sizeof(*shard));

		if (!shard)
			break;
		shard->host = uplink->host;
		shard->uplink_index = uplink->index;
		shard->index = uplink->shard_count;
		INIT_LIST_HEAD(&shard->lane_parts);
		qs_sched_init(&shard->sched, &qs_shard_ops);
		qs_sched_set_speed(&shard->sched, uplink->speed_bps, uplink->framing);
		if (count > 1)
			qs_sched_share(&shard->sched, uplink->index, &uplink->shaper, shard->index);
		list_add_tail(&shard->in_host, &uplink->host->shards);
		uplink->shards[uplink->shard_count++] = shard;
	}
	err = uplink->shard_count < count ? -ENOMEM : add_all_parts(uplink->host, uplink);
	if (err)
		qs_uplink_free_shards(uplink);
	return err;
}

void qs_uplink_free_shards(struct qs_uplink *uplink)
{
	struct qs_host *host = uplink->host;
	struct qs_tenant *tenant;
	struct qs_vm *vm;
	u32 bucket;

	hash_for_each(host->vms_by_ifindex, bucket, vm, by_ifindex) {
		qs_sender_free_parts(&vm->sender, uplink);
		cond_resched();
	}
	hash_for_each(host->tenants_by_name, bucket, tenant, by_name)
		qs_parts_free(&tenant->class.parts, uplink);
	qs_sender_free_parts(&host->system, uplink);
	qs_parts_free(&host->system_class.parts, uplink);
	while (uplink->shard_count) {
		struct qs_shard *shard = uplink->shards[--uplink->shard_count];

		list_del(&shard->in_host);
		vfree(shard);
	}
}
