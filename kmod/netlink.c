// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * The generic Netlink family that uapi/qshare.h describes. Each command has a
 * policy of its own, so an attribute that it would not read is refused.
 */

#include <linux/module.h>
#include <linux/rtnetlink.h>
#include <net/genetlink.h>
#include <net/sock.h>

#include "announce.h"
#include "command.h"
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
	.max = U32_MAX,
};

static struct netlink_range_validation express_range = {
	.min = 1,
	.max = QS_MAX_EXPRESS_BYTES,
};

#define RATE_POLICY NLA_POLICY_FULL_RANGE(NLA_U64, &rate_range)
#define IFINDEX_POLICY NLA_POLICY_FULL_RANGE(NLA_U32, &ifindex_range)
#define NAME_POLICY { .type = NLA_NUL_STRING, .len = QS_MAX_NAME_LEN }

static const struct nla_policy set_host_policy[] = {
	[QS_A_IFINDEX] = IFINDEX_POLICY,
	[QS_A_SPEED_BPS] = RATE_POLICY,
	[QS_A_DSCP_POOL] = { .type = NLA_U64 },
	[QS_A_RESERVATION_BPS] = RATE_POLICY,
	[QS_A_UPLINKS] = { .type = NLA_BINARY,
			   .len = QS_MAX_UPLINKS * sizeof(struct qs_uplink_terms) },
	[QS_A_OBSERVES] = { .type = NLA_FLAG },
};

static const struct nla_policy set_tenant_policy[] = {
	[QS_A_TENANT] = NAME_POLICY,
	[QS_A_DSCP] = NLA_POLICY_RANGE(NLA_U8, 1, QS_MAX_DSCP),
	[QS_A_RESERVATION_BPS] = RATE_POLICY,
	[QS_A_GUARANTEE_BPS] = RATE_POLICY,
	[QS_A_UNTAGGED_BPS] = RATE_POLICY,
	[QS_A_LIMITED] = { .type = NLA_FLAG },
	[QS_A_EXCESS_DSCP] = NLA_POLICY_RANGE(NLA_U8, 1, QS_MAX_DSCP),
	[QS_A_QUIET_BPS] = RATE_POLICY,
	[QS_A_CLAIM_ID] = { .type = NLA_U64 },
	[QS_A_EXPRESS_BPS] = RATE_POLICY,
	[QS_A_EXPRESS_BYTES] = NLA_POLICY_FULL_RANGE(NLA_U32, &express_range),
};

static const struct nla_policy del_tenant_policy[] = {
	[QS_A_TENANT] = NAME_POLICY,
};

static const struct nla_policy set_vm_policy[] = {
	[QS_A_IFINDEX] = IFINDEX_POLICY,
	[QS_A_TENANT] = NAME_POLICY,
	[QS_A_GUARANTEE_BPS] = RATE_POLICY,
	[QS_A_LABEL] = NAME_POLICY,
	[QS_A_STEERING] = NLA_POLICY_EXACT_LEN(sizeof(struct qs_steering)),
	[QS_A_LIMIT_BPS] = RATE_POLICY,
};

static const struct nla_policy set_policy_policy[] = {
	[QS_A_POLICY] = NLA_POLICY_EXACT_LEN(sizeof(struct qs_policy)),
};

static const struct nla_policy set_addresses_policy[] = {
	[QS_A_ADDRESSES] = { .type = NLA_BINARY },
};

static const struct nla_policy set_rate_map_policy[] = {
	[QS_A_MAP_LEN] = { .type = NLA_U32 },
	[QS_A_MAP_OFFSET] = { .type = NLA_U32 },
	[QS_A_MAP_PART] = { .type = NLA_BINARY },
};

static const struct nla_policy del_vm_policy[] = {
	[QS_A_IFINDEX] = IFINDEX_POLICY,
};

static const struct nla_policy empty_policy[QS_A_PAD + 1];

static int check_version(const struct nlmsghdr *header,
			 struct netlink_ext_ack *extack)
{
	const struct genlmsghdr *genl = nlmsg_data(header);

	if (genl->version == QS_GENL_VERSION)
		return 0;
	NL_SET_ERR_MSG(extack, "this module speaks revision " __stringify(QS_GENL_VERSION));
	return -EPROTONOSUPPORT;
}

static int report_whole(struct sk_buff *msg, struct qs_host *host, u8 cmd)
{
	switch (cmd) {
	case QS_CMD_GET_HOST:
		return qs_report_host(msg, host);
	case QS_CMD_GET_POLICY:
		return qs_report_policy(msg, host);
	case QS_CMD_GET_ACTIVITY:
		return qs_report_activity(msg, host);
	default:
		return qs_report_rate_counters(msg, host);
	}
}

/* Under RTNL or RCU, as the command needs. */
static int fill_answer(struct sk_buff *msg, struct genl_info *info, u8 cmd)
{
	struct qs_host *host = qs_host_find(genl_info_net(info));
	void *header = genlmsg_put_reply(msg, info, &family, 0, cmd);

	if (!host) {
		GENL_SET_ERR_MSG(info, "the host is not set in this namespace");
		return -ENOENT;
	}
	if (!header || report_whole(msg, host, cmd))
		return -EMSGSIZE;
	genlmsg_end(msg, header);
	return 0;
}

static int answer(struct sk_buff *request, struct genl_info *info)
{
	const size_t room = NLMSG_DEFAULT_SIZE + max(sizeof(struct qs_policy), QS_MAX_VMS * sizeof(u32));
	int err = check_version(info->nlhdr, info->extack);
	u8 cmd = info->genlhdr->cmd;
	struct sk_buff *msg;

	if (err)
		return err;
	msg = genlmsg_new(cmd == QS_CMD_GET_POLICY || cmd == QS_CMD_GET_ACTIVITY ? room : NLMSG_DEFAULT_SIZE,
			  GFP_KERNEL);
	if (!msg)
		return -ENOMEM;
	if (cmd == QS_CMD_GET_HOST || cmd == QS_CMD_GET_POLICY) {
		rtnl_lock();
		err = fill_answer(msg, info, cmd);
		rtnl_unlock();
	} else {
		rcu_read_lock();
		err = fill_answer(msg, info, cmd);
		rcu_read_unlock();
	}
	if (!err)
		return genlmsg_reply(msg, info);
	nlmsg_free(msg);
	return err;
}

static int run_command(struct sk_buff *request, struct genl_info *info)
{
	int err = check_version(info->nlhdr, info->extack);

	if (err)
		return err;
	rtnl_lock();
	err = qs_command_run(qs_host_find(genl_info_net(info)), info);
	rtnl_unlock();
	return err;
}

/* In a dump of addresses, a slot is a bucket of their table. */
static u32 slot_count(const struct qs_host *host, u8 cmd)
{
	if (cmd == QS_CMD_GET_ADDRESSES)
		return ARRAY_SIZE(host->addresses.buckets);
	return cmd == QS_CMD_GET_TENANT ? QS_MAX_TENANTS : QS_MAX_VMS;
}

static bool has_report(struct qs_host *host, u8 cmd, u32 slot)
{
	if (cmd == QS_CMD_GET_ADDRESSES)
		return !hlist_empty(&host->addresses.buckets[slot]);
	if (cmd == QS_CMD_GET_TENANT)
		return host->tenants[slot];
	return rcu_access_pointer(host->vms[slot]);
}

static int report_slot(struct sk_buff *page, struct qs_host *host, u8 cmd, u32 slot)
{
	switch (cmd) {
	case QS_CMD_GET_ADDRESSES:
		return qs_report_addresses(page, &host->addresses.buckets[slot]);
	case QS_CMD_GET_TENANT:
		return qs_report_tenant(page, host->tenants[slot]);
	default:
		return qs_report_vm(page, rtnl_dereference(host->vms[slot]));
	}
}

/* Adds the object in @slot, if there is one, to a page of a dump. */
static int dump_slot(struct sk_buff *page, struct netlink_callback *cb,
		     struct qs_host *host, u8 cmd, u32 slot)
{
	void *header;

	if (!has_report(host, cmd, slot))
		return 0;
	header = genlmsg_put(page, NETLINK_CB(cb->skb).portid, cb->nlh->nlmsg_seq,
			     &family, NLM_F_MULTI, cmd);
	if (!header)
		return -EMSGSIZE;
	if (report_slot(page, host, cmd, slot)) {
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
	int err = check_version(cb->nlh, cb->extack);
	struct qs_host *host;

	if (err)
		return err;
	rtnl_lock();
	host = qs_host_find(sock_net(cb->skb->sk));
	while (host && cb->args[0] < slot_count(host, cmd) &&
	       !dump_slot(page, cb, host, cmd, cb->args[0]))
		cb->args[0]++;
	rtnl_unlock();
	return page->len;
}

static const struct genl_multicast_group groups[] = {
	{ .name = QS_GENL_GROUP },
};

/* GENL_ADMIN_PERM keeps out the root of a user namespace too. */
#define OP(command, rules, handlers...) {				\
	.cmd = command, handlers, .flags = GENL_ADMIN_PERM,		\
	.policy = rules, .maxattr = ARRAY_SIZE(rules) - 1,		\
}

static const struct genl_ops ops[] = {
	OP(QS_CMD_SET_HOST, set_host_policy, .doit = run_command),
	OP(QS_CMD_GET_HOST, empty_policy, .doit = answer),
	OP(QS_CMD_DEL_HOST, empty_policy, .doit = run_command),
	OP(QS_CMD_SET_TENANT, set_tenant_policy, .doit = run_command),
	OP(QS_CMD_GET_TENANT, empty_policy, .dumpit = dump),
	OP(QS_CMD_DEL_TENANT, del_tenant_policy, .doit = run_command),
	OP(QS_CMD_SET_VM, set_vm_policy, .doit = run_command),
	OP(QS_CMD_GET_VM, empty_policy, .dumpit = dump),
	OP(QS_CMD_DEL_VM, del_vm_policy, .doit = run_command),
	OP(QS_CMD_SET_RATE_MAP, set_rate_map_policy, .doit = run_command),
	OP(QS_CMD_GET_RATE_COUNTERS, empty_policy, .doit = answer),
	OP(QS_CMD_SET_POLICY, set_policy_policy, .doit = run_command),
	OP(QS_CMD_GET_POLICY, empty_policy, .doit = answer),
	OP(QS_CMD_SET_ADDRESSES, set_addresses_policy, .doit = run_command),
	OP(QS_CMD_GET_ADDRESSES, empty_policy, .dumpit = dump),
	OP(QS_CMD_GET_ACTIVITY, empty_policy, .doit = answer),
};

static struct genl_family family __ro_after_init = {
	.name = QS_GENL_NAME,
	.version = QS_GENL_VERSION,
	.module = THIS_MODULE,
	.netnsok = true,
	.parallel_ops = true,
	.ops = ops,
	.n_ops = ARRAY_SIZE(ops),
	.mcgrps = groups,
	.n_mcgrps = ARRAY_SIZE(groups),
};

int __init qs_netlink_init(void)
{
	qs_announce_init(&family);
	return genl_register_family(&family);
}

void qs_netlink_uninit(void)
{
	genl_unregister_family(&family);
}
