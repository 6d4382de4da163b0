// SPDX-License-Identifier: GPL-2.0 OR MIT
/* The commands that change something. Their attributes have passed netlink.c's policies. */

#include <linux/slab.h>

#include "command.h"
#include "policy.h"
#include "tenant.h"
#include "vm.h"

#define MISSING(info, attr) ({						\
	bool __missing = !(info)->attrs[attr];				\
									\
	if (__missing)							\
		GENL_SET_ERR_MSG(info, #attr " is missing");		\
	__missing;							\
})

static struct net_device *named_device(struct genl_info *info)
{
	struct nlattr *attr = info->attrs[QS_A_IFINDEX];
	struct net_device *dev =
		__dev_get_by_index(genl_info_net(info), nla_get_u32(attr));

	if (!dev)
		NL_SET_ERR_MSG_ATTR(info->extack, attr, "no such interface");
	return dev;
}

static struct qs_tenant *named_tenant(struct qs_host *host, struct genl_info *info)
{
	struct nlattr *attr = info->attrs[QS_A_TENANT];
	struct qs_tenant *tenant = qs_tenant_find(host, nla_data(attr));

	if (!tenant)
		NL_SET_ERR_MSG_ATTR(info->extack, attr, "no such tenant");
	return tenant;
}

static struct qs_vm *named_vm(struct qs_host *host, struct genl_info *info)
{
	struct qs_vm *vm = qs_vm_find(host, nla_get_u32(info->attrs[QS_A_IFINDEX]));

	if (!vm)
		GENL_SET_ERR_MSG(info, "the interface is no VM's");
	return vm;
}

static u64 optional_rate(const struct nlattr *attr)
{
	return attr ? nla_get_u64(attr) : 0;
}

static int set_host(struct genl_info *info)
{
	const struct nlattr *uplinks = info->attrs[QS_A_UPLINKS];
	struct qs_host_config config = {};

	if (MISSING(info, QS_A_SPEED_BPS) || MISSING(info, QS_A_RESERVATION_BPS) ||
	    MISSING(info, QS_A_DSCP_POOL))
		return -EINVAL;
	if (uplinks && nla_len(uplinks) % sizeof(*config.uplinks.terms)) {
		GENL_SET_ERR_MSG(info, "QS_A_UPLINKS is not a whole number of uplinks");
		return -EINVAL;
	}
	if (info->attrs[QS_A_IFINDEX]) {
		if (!named_device(info))
			return -ENODEV;
		config.ifindex = nla_get_u32(info->attrs[QS_A_IFINDEX]);
	}
	config.speed_bps = nla_get_u64(info->attrs[QS_A_SPEED_BPS]);
	config.system_bps = nla_get_u64(info->attrs[QS_A_RESERVATION_BPS]);
	config.dscp_pool = nla_get_u64(info->attrs[QS_A_DSCP_POOL]);
	config.observes = nla_get_flag(info->attrs[QS_A_OBSERVES]);
	if (uplinks) {
		nla_memcpy(config.uplinks.terms, uplinks, sizeof(config.uplinks.terms));
		config.uplinks.count = nla_len(uplinks) / sizeof(*config.uplinks.terms);
	} else if (config.ifindex) {
		config.uplinks.terms[0] = (struct qs_uplink_terms){ config.speed_bps, config.ifindex };
		config.uplinks.count = 1;
	}
	return qs_host_set(genl_info_net(info), &config, info->extack);
}

static int set_tenant(struct qs_host *host, struct genl_info *info)
{
	struct nlattr **attrs = info->attrs;
	struct qs_tenant_config config = {};

	if (MISSING(info, QS_A_TENANT) || MISSING(info, QS_A_DSCP) ||
	    MISSING(info, QS_A_RESERVATION_BPS) ||
	    MISSING(info, QS_A_GUARANTEE_BPS) || MISSING(info, QS_A_UNTAGGED_BPS))
		return -EINVAL;
	if ((attrs[QS_A_EXPRESS_BPS] || attrs[QS_A_EXPRESS_BYTES]) &&
	    (MISSING(info, QS_A_EXPRESS_BPS) || MISSING(info, QS_A_EXPRESS_BYTES)))
		return -EINVAL;
	config.name = nla_data(attrs[QS_A_TENANT]);
	if (!*config.name) {
		NL_SET_ERR_MSG_ATTR(info->extack, attrs[QS_A_TENANT],
				    "the tenant's name is empty");
		return -EINVAL;
	}
	config.terms = (struct qs_sched_terms){
		.reservation_bps = nla_get_u64(attrs[QS_A_RESERVATION_BPS]),
		.guarantee_bps = nla_get_u64(attrs[QS_A_GUARANTEE_BPS]),
		.limited = nla_get_flag(attrs[QS_A_LIMITED]),
		.is_open = attrs[QS_A_EXCESS_DSCP],
	};
	config.dscp = nla_get_u8(attrs[QS_A_DSCP]);
	config.untagged_bps = nla_get_u64(attrs[QS_A_UNTAGGED_BPS]);
	if (config.terms.is_open)
		config.excess_dscp = nla_get_u8(attrs[QS_A_EXCESS_DSCP]);
	config.quiet_bps = optional_rate(attrs[QS_A_QUIET_BPS]);
	config.claim_id = attrs[QS_A_CLAIM_ID] ? nla_get_u64(attrs[QS_A_CLAIM_ID]) : QS_BEST_EFFORT_ID;
	config.express_bps = optional_rate(attrs[QS_A_EXPRESS_BPS]);
	if (config.express_bps)
		config.express_bytes = nla_get_u32(attrs[QS_A_EXPRESS_BYTES]);
	return qs_tenant_set(host, &config, info->extack);
}

static int del_tenant(struct qs_host *host, struct genl_info *info)
{
	struct qs_tenant *tenant;

	if (MISSING(info, QS_A_TENANT))
		return -EINVAL;
	tenant = named_tenant(host, info);
	return tenant ? qs_tenant_delete(host, tenant, info->extack) : -ENOENT;
}

static int set_vm(struct qs_host *host, struct genl_info *info)
{
	struct nlattr **attrs = info->attrs;
	struct qs_vm_config config = {};

	if (MISSING(info, QS_A_IFINDEX) || MISSING(info, QS_A_TENANT) ||
	    MISSING(info, QS_A_LABEL))
		return -EINVAL;
	config.ifindex = nla_get_u32(attrs[QS_A_IFINDEX]);
	if (!(config.ifindex & QS_VIRTUAL)) {
		config.dev = named_device(info);
		if (!config.dev)
			return -ENODEV;
	}
	config.tenant = named_tenant(host, info);
	if (!config.tenant)
		return -ENOENT;
	config.label = nla_data(attrs[QS_A_LABEL]);
	config.guarantee_bps = optional_rate(attrs[QS_A_GUARANTEE_BPS]);
	config.limit_bps = optional_rate(attrs[QS_A_LIMIT_BPS]);
	if (attrs[QS_A_STEERING])
		nla_memcpy(&config.steering, attrs[QS_A_STEERING], sizeof(config.steering));
	return qs_vm_set(host, &config, info->extack);
}

static int set_addresses(struct qs_host *host, struct genl_info *info)
{
	const struct nlattr *attr = info->attrs[QS_A_ADDRESSES];
	struct qs_address_entry *entries;
	int err;

	if (MISSING(info, QS_A_ADDRESSES))
		return -EINVAL;
	if (nla_len(attr) % sizeof(*entries)) {
		GENL_SET_ERR_MSG(info, "QS_A_ADDRESSES is not a whole number of entries");
		return -EINVAL;
	}
	/* A copy, because an attribute is aligned to four bytes only. */
	entries = kvmalloc(nla_len(attr), GFP_KERNEL);
	if (!entries)
		return -ENOMEM;
	nla_memcpy(entries, attr, nla_len(attr));
	err = qs_addresses_set(&host->addresses, entries, nla_len(attr) / sizeof(*entries),
			       info->extack);
	kvfree(entries);
	return err;
}

static int del_vm(struct qs_host *host, struct genl_info *info)
{
	struct qs_vm *vm;

	if (MISSING(info, QS_A_IFINDEX))
		return -EINVAL;
	vm = named_vm(host, info);
	if (!vm)
		return -ENOENT;
	qs_vm_delete(host, vm);
	return 0;
}

static int set_rate_map(struct qs_host *host, struct genl_info *info)
{
	struct nlattr **attrs = info->attrs;

	if (!attrs[QS_A_MAP_LEN] && !attrs[QS_A_MAP_OFFSET] && !attrs[QS_A_MAP_PART]) {
		qs_rate_map_remove(host);
		return 0;
	}
	if (MISSING(info, QS_A_MAP_LEN) || MISSING(info, QS_A_MAP_OFFSET) || MISSING(info, QS_A_MAP_PART))
		return -EINVAL;
	return qs_rate_map_add(host, nla_get_u32(attrs[QS_A_MAP_LEN]), nla_get_u32(attrs[QS_A_MAP_OFFSET]),
			       attrs[QS_A_MAP_PART], info->extack);
}

int qs_command_run(struct qs_host *host, struct genl_info *info)
{
	if (info->genlhdr->cmd == QS_CMD_SET_HOST)
		return set_host(info);
	if (!host) {
		GENL_SET_ERR_MSG(info, "the host is not set in this namespace");
		return -ENOENT;
	}
	switch (info->genlhdr->cmd) {
	case QS_CMD_DEL_HOST:
		return qs_host_delete(host, info->extack);
	case QS_CMD_SET_TENANT:
		return set_tenant(host, info);
	case QS_CMD_DEL_TENANT:
		return del_tenant(host, info);
	case QS_CMD_SET_VM:
		return set_vm(host, info);
	case QS_CMD_DEL_VM:
		return del_vm(host, info);
	case QS_CMD_SET_RATE_MAP:
		return set_rate_map(host, info);
	case QS_CMD_SET_POLICY:
		return qs_policy_set(host, info->attrs[QS_A_POLICY], info->extack);
	case QS_CMD_SET_ADDRESSES:
		return set_addresses(host, info);
	}
	return -EOPNOTSUPP;
}
