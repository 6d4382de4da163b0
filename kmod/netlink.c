// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The generic Netlink family that uapi/qshare.h describes. Each command has a
 * policy of its own, so an attribute that it would not read is refused.
 */

#include <linux/module.h>
#include <linux/rtnetlink.h>
#include <net/genetlink.h>
#include <net/sock.h>

#include "netlink.h"
#include "report.h"
#include "tenant.h"
#include "vm.h"

static struct genl_family family;

static struct netlink_range_validation rate_range = {
	.min = QS_MIN_RATE_BPS,
	.max = QS_MAX_RATE_BPS,
};

static struct netlink_range_validation ifindex_range = {
	.min = 1,
	.max = INT_MAX,
};

#define RATE_POLICY NLA_POLICY_FULL_RANGE(NLA_U64, &rate_range)
#define IFINDEX_POLICY NLA_POLICY_FULL_RANGE(NLA_U32, &ifindex_range)
#define NAME_POLICY { .type = NLA_NUL_STRING, .len = QS_MAX_NAME_LEN }

static const struct nla_policy set_host_policy[] = {
	[QS_A_IFINDEX] = IFINDEX_POLICY,
	[QS_A_SPEED_BPS] = RATE_POLICY,
	[QS_A_DSCP_POOL] = { .type = NLA_U64 },
	[QS_A_RESERVATION_BPS] = RATE_POLICY,
};

static const struct nla_policy set_tenant_policy[] = {
	[QS_A_TENANT] = NAME_POLICY,
	[QS_A_DSCP] = NLA_POLICY_RANGE(NLA_U8, 1, QS_MAX_DSCP),
	[QS_A_RESERVATION_BPS] = RATE_POLICY,
	[QS_A_GUARANTEE_BPS] = RATE_POLICY,
	[QS_A_UNTAGGED_BPS] = RATE_POLICY,
	[QS_A_LIMITED] = { .type = NLA_FLAG },
};

static const struct nla_policy del_tenant_policy[] = {
	[QS_A_TENANT] = NAME_POLICY,
};

static const struct nla_policy set_vm_policy[] = {
	[QS_A_IFINDEX] = IFINDEX_POLICY,
	[QS_A_TENANT] = NAME_POLICY,
	[QS_A_LABEL] = NAME_POLICY,
};

static const struct nla_policy del_vm_policy[] = {
	[QS_A_IFINDEX] = IFINDEX_POLICY,
};

static const struct nla_policy empty_policy[QS_A_PAD + 1];

#define MISSING(info, attr) ({						\
	bool __missing = !(info)->attrs[attr];				\
									\
	if (__missing)							\
		GENL_SET_ERR_MSG(info, #attr " is missing");		\
	__missing;							\
})

static int check_version(const struct nlmsghdr *header,
			 struct netlink_ext_ack *extack)
{
	const struct genlmsghdr *genl = nlmsg_data(header);

	if (genl->version >= 1 && genl->version <= QS_GENL_VERSION)
		return 0;
	NL_SET_ERR_MSG(extack, "this module speaks versions 1 to "
		       __stringify(QS_GENL_VERSION));
	return -EPROTONOSUPPORT;
}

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

static int set_host(struct genl_info *info)
{
	struct qs_host_config config = {};

	if (MISSING(info, QS_A_SPEED_BPS) || MISSING(info, QS_A_RESERVATION_BPS) ||
	    MISSING(info, QS_A_DSCP_POOL))
		return -EINVAL;
	if (info->attrs[QS_A_IFINDEX]) {
		config.uplink = named_device(info);
		if (!config.uplink)
			return -ENODEV;
	}
	config.speed_bps = nla_get_u64(info->attrs[QS_A_SPEED_BPS]);
	config.system_bps = nla_get_u64(info->attrs[QS_A_RESERVATION_BPS]);
	config.dscp_pool = nla_get_u64(info->attrs[QS_A_DSCP_POOL]);
	return qs_host_set(genl_info_net(info), &config, info->extack);
}

static int get_host(struct qs_host *host, struct genl_info *info)
{
	struct sk_buff *msg = genlmsg_new(NLMSG_DEFAULT_SIZE, GFP_KERNEL);
	void *header;

	if (!msg)
		return -ENOMEM;
	header = genlmsg_put_reply(msg, info, &family, 0, QS_CMD_GET_HOST);
	if (!header || qs_report_host(msg, host)) {
		nlmsg_free(msg);
		return -EMSGSIZE;
	}
	genlmsg_end(msg, header);
	return genlmsg_reply(msg, info);
}

static int set_tenant(struct qs_host *host, struct genl_info *info)
{
	struct nlattr **attrs = info->attrs;
	struct qs_sched_terms terms;
	const char *name;

	if (MISSING(info, QS_A_TENANT) || MISSING(info, QS_A_DSCP) ||
	    MISSING(info, QS_A_RESERVATION_BPS) ||
	    MISSING(info, QS_A_GUARANTEE_BPS) || MISSING(info, QS_A_UNTAGGED_BPS))
		return -EINVAL;
	name = nla_data(attrs[QS_A_TENANT]);
	if (!*name) {
		NL_SET_ERR_MSG_ATTR(info->extack, attrs[QS_A_TENANT],
				    "the tenant's name is empty");
		return -EINVAL;
	}
	terms = (struct qs_sched_terms){
		.reservation_bps = nla_get_u64(attrs[QS_A_RESERVATION_BPS]),
		.guarantee_bps = nla_get_u64(attrs[QS_A_GUARANTEE_BPS]),
		.untagged_bps = nla_get_u64(attrs[QS_A_UNTAGGED_BPS]),
		.limited = nla_get_flag(attrs[QS_A_LIMITED]),
	};
	return qs_tenant_set(host, name, nla_get_u8(attrs[QS_A_DSCP]), &terms,
			     info->extack);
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
	struct qs_tenant *tenant;
	struct net_device *dev;

	if (MISSING(info, QS_A_IFINDEX) || MISSING(info, QS_A_TENANT) ||
	    MISSING(info, QS_A_LABEL))
		return -EINVAL;
	dev = named_device(info);
	if (!dev)
		return -ENODEV;
	tenant = named_tenant(host, info);
	if (!tenant)
		return -ENOENT;
	return qs_vm_set(host, dev, tenant, nla_data(info->attrs[QS_A_LABEL]),
			 info->extack);
}

static int del_vm(struct qs_host *host, struct genl_info *info)
{
	struct qs_vm *vm;

	if (MISSING(info, QS_A_IFINDEX))
		return -EINVAL;
	vm = qs_vm_find(host, nla_get_u32(info->attrs[QS_A_IFINDEX]));
	if (!vm) {
		GENL_SET_ERR_MSG(info, "the interface is no VM's");
		return -ENOENT;
	}
	qs_vm_delete(host, vm);
	return 0;
}

static int dispatch(struct genl_info *info)
{
	struct qs_host *host = qs_host_find(genl_info_net(info));

	if (info->genlhdr->cmd == QS_CMD_SET_HOST)
		return set_host(info);
	if (!host) {
		GENL_SET_ERR_MSG(info, "the host is not set in this namespace");
		return -ENOENT;
	}
	switch (info->genlhdr->cmd) {
	case QS_CMD_GET_HOST:
		return get_host(host, info);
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
	}
	return -EOPNOTSUPP;
}

static int run_command(struct sk_buff *request, struct genl_info *info)
{
	int err = check_version(info->nlhdr, info->extack);

	if (err)
		return err;
	rtnl_lock();
	err = dispatch(info);
	rtnl_unlock();
	return err;
}

/* Adds the object in @slot, if there is one, to a page of a dump. */
static int dump_slot(struct sk_buff *page, struct netlink_callback *cb,
		     struct qs_host *host, u8 cmd, u32 slot)
{
	struct qs_tenant *tenant = cmd == QS_CMD_GET_TENANT ? host->tenants[slot] : NULL;
	struct qs_vm *vm = cmd == QS_CMD_GET_VM ? rtnl_dereference(host->vms[slot]) : NULL;
	void *header;

	if (!tenant && !vm)
		return 0;
	header = genlmsg_put(page, NETLINK_CB(cb->skb).portid, cb->nlh->nlmsg_seq,
			     &family, NLM_F_MULTI, cmd);
	if (!header)
		return -EMSGSIZE;
	if (vm ? qs_report_vm(page, vm) : qs_report_tenant(page, tenant)) {
		genlmsg_cancel(page, header);
		return -EMSGSIZE;
	}
	genlmsg_end(page, header);
	return 0;
}

/* Fills one page. Between pages it holds only the number of the next slot. */
static int dump(struct sk_buff *page, struct netlink_callback *cb)
{
	u8 cmd = ((struct genlmsghdr *)nlmsg_data(cb->nlh))->cmd;
	u32 slots = cmd == QS_CMD_GET_VM ? QS_MAX_VMS : QS_MAX_TENANTS;
	int err = check_version(cb->nlh, cb->extack);
	struct qs_host *host;

	if (err)
		return err;
	rtnl_lock();
	host = qs_host_find(sock_net(cb->skb->sk));
	while (host && cb->args[0] < slots &&
	       !dump_slot(page, cb, host, cmd, cb->args[0]))
		cb->args[0]++;
	rtnl_unlock();
	return page->len;
}

/* GENL_ADMIN_PERM keeps out the root of a user namespace too. */
#define OP(command, handler, rules) {					\
	.cmd = command, handler, .flags = GENL_ADMIN_PERM,		\
	.policy = rules, .maxattr = ARRAY_SIZE(rules) - 1,		\
}

static const struct genl_ops ops[] = {
	OP(QS_CMD_SET_HOST, .doit = run_command, set_host_policy),
	OP(QS_CMD_GET_HOST, .doit = run_command, empty_policy),
	OP(QS_CMD_DEL_HOST, .doit = run_command, empty_policy),
	OP(QS_CMD_SET_TENANT, .doit = run_command, set_tenant_policy),
	OP(QS_CMD_GET_TENANT, .dumpit = dump, empty_policy),
	OP(QS_CMD_DEL_TENANT, .doit = run_command, del_tenant_policy),
	OP(QS_CMD_SET_VM, .doit = run_command, set_vm_policy),
	OP(QS_CMD_GET_VM, .dumpit = dump, empty_policy),
	OP(QS_CMD_DEL_VM, .doit = run_command, del_vm_policy),
};

static struct genl_family family __ro_after_init = {
	.name = QS_GENL_NAME,
	.version = QS_GENL_VERSION,
	.module = THIS_MODULE,
	.netnsok = true,
	.parallel_ops = true,
	.ops = ops,
	.n_ops = ARRAY_SIZE(ops),
};

int __init qs_netlink_init(void)
{
	return genl_register_family(&family);
}

void qs_netlink_uninit(void)
{
	genl_unregister_family(&family);
}
