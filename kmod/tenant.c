// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/jhash.h>
#include <linux/netlink.h>
#include <linux/slab.h>

#include "tenant.h"

static struct kmem_cache *cache;

static u32 hash_name(const char *name)
{
	return jhash(name, strlen(name), 0);
}

struct qs_tenant *qs_tenant_find(struct qs_host *host, const char *name)
{
	struct qs_tenant *tenant;

	hash_for_each_possible(host->tenants_by_name, tenant, by_name,
			       hash_name(name)) {
		if (!strcmp(tenant->name, name))
			return tenant;
	}
	return NULL;
}

static int next_free_tenant_slot(struct qs_host *host)
{
	u32 tries;

	for (tries = 0; tries < QS_MAX_TENANTS; tries++) {
		u32 slot = host->next_tenant_slot++ % QS_MAX_TENANTS;

		if (!host->tenants[slot])
			return slot;
	}
	return -ENOSPC;
}

static void free_class_parts(struct qs_host *host, struct qs_tenant *tenant)
{
	struct qs_uplink *uplink;

	qs_for_each_uplink(uplink, host)
		qs_parts_free(&tenant->class.parts, uplink);
}

static struct qs_tenant *create_tenant(struct qs_host *host, const char *name,
				       const struct qs_sched_terms *terms,
				       struct netlink_ext_ack *extack)
{
	int slot = next_free_tenant_slot(host);
	struct qs_uplink *uplink;
	struct qs_tenant *tenant;

	if (slot < 0) {
		NL_SET_ERR_MSG(extack, "the host has its limit of "
			       __stringify(QS_MAX_TENANTS) " tenants");
		return ERR_PTR(slot);
	}
	tenant = kmem_cache_zalloc(cache, GFP_KERNEL);
	if (!tenant)
		return ERR_PTR(-ENOMEM);
	tenant->class.terms = *terms;
	qs_for_each_uplink(uplink, host) {
		if (qs_class_add_parts(&tenant->class, uplink)) {
			free_class_parts(host, tenant);
			kmem_cache_free(cache, tenant);
			return ERR_PTR(-ENOMEM);
		}
	}
	strscpy(tenant->name, name, sizeof(tenant->name));
	tenant->slot = slot;
	host->tenants[slot] = tenant;
	hash_add(host->tenants_by_name, &tenant->by_name, hash_name(name));
	return tenant;
}

static struct qs_rate optional_rate_of(u64 bps)
{
	return bps ? qs_rate_of(bps) : (struct qs_rate){};
}

static void set_express(struct qs_tenant *tenant, u64 bps, u32 bytes)
{
	struct qs_rate rate = optional_rate_of(bps);

	tenant->express_bps = bps;
	tenant->express_bytes = bytes;
	WRITE_ONCE(tenant->express.byte_time, rate.byte_time);
	WRITE_ONCE(tenant->express.burst_ns, qs_rate_time_ns(&rate, bytes));
}

int qs_tenant_set(struct qs_host *host, const struct qs_tenant_config *config,
		  struct netlink_ext_ack *extack)
{
	struct qs_tenant *tenant = qs_tenant_find(host, config->name) ?:
				   create_tenant(host, config->name, &config->terms, extack);

	if (IS_ERR(tenant))
		return PTR_ERR(tenant);
	WRITE_ONCE(tenant->dscp, config->dscp);
	WRITE_ONCE(tenant->untagged_bps, config->untagged_bps);
	WRITE_ONCE(tenant->excess_dscp, config->excess_dscp);
	WRITE_ONCE(tenant->claim_id, config->claim_id);
	/* A packet that sees it half changed wakes the agent early or late. */
	tenant->quiet = optional_rate_of(config->quiet_bps);
	set_express(tenant, config->express_bps, config->express_bytes);
	/* This takes each shard's lock, after which none lets a packet go with the old DSCP. */
	qs_class_set(host, &tenant->class, &config->terms);
	return 0;
}

static void free_tenant(struct rcu_head *rcu)
{
	kmem_cache_free(cache, container_of(rcu, struct qs_tenant, rcu));
}

int qs_tenant_delete(struct qs_host *host, struct qs_tenant *tenant,
		     struct netlink_ext_ack *extack)
{
	if (tenant->vm_count) {
		NL_SET_ERR_MSG(extack, "the tenant still has VMs");
		return -EBUSY;
	}
	host->tenants[tenant->slot] = NULL;
	hash_del(&tenant->by_name);
	free_class_parts(host, tenant);
	/* A hook may have reached it through a VM that has just gone. */
	call_rcu(&tenant->rcu, free_tenant);
	return 0;
}

int __init qs_tenant_init(void)
{
	cache = KMEM_CACHE(qs_tenant, 0);
	return cache ? 0 : -ENOMEM;
}

void qs_tenant_uninit(void)
{
	rcu_barrier();
	kmem_cache_destroy(cache);
}
