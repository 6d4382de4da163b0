// SPDX-License-Identifier: GPL-2.0 OR MIT
/* The host's policy is replaced whole, so a packet is steered by the old one or the new. */

#include <linux/slab.h>
#include <net/netlink.h>

#include "policy.h"

static bool is_rate(u64 bps)
{
	return bps >= QS_MIN_RATE_BPS && bps <= QS_MAX_RATE_BPS;
}

static bool is_sound(const struct qs_policy *policy)
{
	u32 i;

	if (policy->rule_count > QS_MAX_RULES || policy->route_count > QS_MAX_ROUTES)
		return false;
	for (i = 0; i < policy->rule_count; i++) {
		if (!(policy->rules[i].ifindex & QS_VIRTUAL))
			return false;
	}
	return is_rate(policy->control_bps) && is_rate(policy->sparse_bps) &&
	       policy->control_dscp <= QS_MAX_DSCP && policy->best_effort_dscp <= QS_MAX_DSCP &&
	       policy->host_bulk & policy->unidentified & QS_VIRTUAL;
}

int qs_policy_set(struct qs_host *host, const struct nlattr *attr, struct netlink_ext_ack *extack)
{
	struct qs_host_policy *copy = NULL;

	if (attr) {
		copy = kvmalloc(sizeof(*copy), GFP_KERNEL);
		if (!copy)
			return -ENOMEM;
		nla_memcpy(&copy->policy, attr, sizeof(copy->policy));
		if (!is_sound(&copy->policy)) {
			kvfree(copy);
			NL_SET_ERR_MSG_ATTR(extack, attr, "the policy is out of range");
			return -ERANGE;
		}
	}
	copy = rcu_replace_pointer(host->policy, copy, lockdep_rtnl_is_held());
	if (copy)
		kvfree_rcu(copy, rcu);
	return 0;
}
