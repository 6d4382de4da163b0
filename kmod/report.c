// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <linux/rtnetlink.h>
#include <net/netlink.h>

#include "hooks.h"
#include "report.h"
#include "tenant.h"
#include "vm.h"

static int put_u64(struct sk_buff *msg, int type, u64 value)
{
	return nla_put_u64_64bit(msg, type, value, QS_A_PAD);
}

/* Counters are read without their locks: each is whole, but no two are in step. */
static int put_counters(struct sk_buff *msg, const struct qs_host *host,
			const struct qs_sender *sender)
{
	const struct qs_shard *shard;
	u64 held = sender->held;
	struct qs_meter sum = {};
	int cpu;

	for_each_possible_cpu(cpu) {
		const struct qs_meter *meter = per_cpu_ptr(sender->meter, cpu);

		sum.offered_bytes += READ_ONCE(meter->offered_bytes);
		sum.offered_packets += READ_ONCE(meter->offered_packets);
		sum.tx_bytes += READ_ONCE(meter->tx_bytes);
		sum.tx_packets += READ_ONCE(meter->tx_packets);
		sum.rx_bytes += READ_ONCE(meter->rx_bytes);
		sum.rx_packets += READ_ONCE(meter->rx_packets);
		sum.overflow_drops += READ_ONCE(meter->overflow_drops);
		sum.untagged_drops += READ_ONCE(meter->untagged_drops);
		sum.malformed_drops += READ_ONCE(meter->malformed_drops);
		sum.flushed_drops += READ_ONCE(meter->flushed_drops);
		sum.remarked_packets += READ_ONCE(meter->remarked_packets);
		sum.express_packets += READ_ONCE(meter->express_packets);
		sum.marked_packets += READ_ONCE(meter->marked_packets);
	}
	qs_for_each_shard(shard, host)
		held += READ_ONCE(qs_sender_part(sender, shard)->queue.held);
	return put_u64(msg, QS_A_OFFERED_BYTES, sum.offered_bytes) ?:
	       put_u64(msg, QS_A_OFFERED_PACKETS, sum.offered_packets) ?:
	       put_u64(msg, QS_A_TX_BYTES, sum.tx_bytes) ?:
	       put_u64(msg, QS_A_TX_PACKETS, sum.tx_packets) ?:
	       put_u64(msg, QS_A_RX_BYTES, sum.rx_bytes) ?:
	       put_u64(msg, QS_A_RX_PACKETS, sum.rx_packets) ?:
	       put_u64(msg, QS_A_HELD, held) ?:
	       put_u64(msg, QS_A_OVERFLOW_DROPS, sum.overflow_drops) ?:
	       put_u64(msg, QS_A_UNTAGGED_DROPS, sum.untagged_drops) ?:
	       put_u64(msg, QS_A_MALFORMED_DROPS, sum.malformed_drops) ?:
	       put_u64(msg, QS_A_FLUSHED_DROPS, sum.flushed_drops) ?:
	       put_u64(msg, QS_A_REMARKED_PACKETS, sum.remarked_packets) ?:
	       put_u64(msg, QS_A_EXPRESS_PACKETS, sum.express_packets) ?:
	       put_u64(msg, QS_A_MARKED_PACKETS, sum.marked_packets);
}

static int put_flag(struct sk_buff *msg, int type, bool set)
{
	return set ? nla_put_flag(msg, type) : 0;
}

static int put_rate(struct sk_buff *msg, int type, u64 bps)
{
	return bps ? put_u64(msg, type, bps) : 0;
}

static int put_uplinks(struct sk_buff *msg, struct qs_host *host)
{
	struct qs_uplink_terms reports[QS_MAX_UPLINKS];
	struct qs_uplink *uplink;
	u32 count = 0, queued = 0;

	qs_for_each_uplink(uplink, host) {
		if (!uplink->hooks)
			continue;
		reports[count++] = (struct qs_uplink_terms){
			.speed_bps = uplink->speed_bps,
			.ifindex = qs_hooks_dev(uplink->hooks)->ifindex,
			.framing = uplink->framing,
			.has_qdisc = !!uplink->qdisc,
		};
		queued += !!uplink->qdisc;
	}
	return nla_put(msg, QS_A_UPLINKS, count * sizeof(*reports), reports) ?:
	       put_flag(msg, QS_A_QDISC, count && queued == count);
}

int qs_report_host(struct sk_buff *msg, struct qs_host *host)
{
	return (host->ifindex ? nla_put_u32(msg, QS_A_IFINDEX, host->ifindex) : 0) ?:
	       put_u64(msg, QS_A_SPEED_BPS, host->speed_bps) ?:
	       put_u64(msg, QS_A_RESERVATION_BPS, host->system_class.terms.reservation_bps) ?:
	       put_u64(msg, QS_A_DSCP_POOL, host->dscp_pool) ?:
	       put_flag(msg, QS_A_OBSERVES, host->observes) ?:
	       put_uplinks(msg, host) ?:
	       put_u64(msg, QS_A_LIMIT_DROPS, 0) ?:
	       put_counters(msg, host, &host->system);
}

int qs_report_tenant(struct sk_buff *msg, const struct qs_tenant *tenant)
{
	const struct qs_sched_terms *terms = &tenant->class.terms;

	return nla_put_string(msg, QS_A_TENANT, tenant->name) ?:
	       nla_put_u8(msg, QS_A_DSCP, tenant->dscp) ?:
	       put_u64(msg, QS_A_RESERVATION_BPS, terms->reservation_bps) ?:
	       put_u64(msg, QS_A_GUARANTEE_BPS, terms->guarantee_bps) ?:
	       put_u64(msg, QS_A_UNTAGGED_BPS, tenant->untagged_bps) ?:
	       put_u64(msg, QS_A_CLAIM_ID, tenant->claim_id) ?:
	       put_rate(msg, QS_A_QUIET_BPS, tenant->quiet.bps) ?:
	       put_rate(msg, QS_A_EXPRESS_BPS, tenant->express_bps) ?:
	       (tenant->express_bps ? nla_put_u32(msg, QS_A_EXPRESS_BYTES, tenant->express_bytes) : 0) ?:
	       (terms->is_open ? nla_put_u8(msg, QS_A_EXCESS_DSCP, tenant->excess_dscp) : 0) ?:
	       put_flag(msg, QS_A_LIMITED, terms->limited);
}

int qs_report_vm(struct sk_buff *msg, const struct qs_vm *vm)
{
	return nla_put_u32(msg, QS_A_IFINDEX, vm->ifindex) ?:
	       nla_put_string(msg, QS_A_TENANT, rtnl_dereference(vm->tenant)->name) ?:
	       nla_put_string(msg, QS_A_LABEL, vm->label) ?:
	       put_rate(msg, QS_A_GUARANTEE_BPS, vm->sender.guarantee_bps) ?:
	       put_rate(msg, QS_A_LIMIT_BPS, vm->limit.bps) ?:
	       put_u64(msg, QS_A_LIMIT_DROPS, READ_ONCE(vm->limit_use.drops)) ?:
	       nla_put(msg, QS_A_STEERING, sizeof(vm->steering), &vm->steering) ?:
	       nla_put(msg, QS_A_SIGHTINGS, sizeof(vm->sightings), &vm->sightings) ?:
	       put_counters(msg, vm->host, &vm->sender);
}

int qs_report_policy(struct sk_buff *msg, struct qs_host *host)
{
	const struct qs_host_policy *kept = rtnl_dereference(host->policy);

	return kept ? nla_put(msg, QS_A_POLICY, sizeof(kept->policy), &kept->policy) : 0;
}

/* An array is written as an empty attribute that grows. Its items are whole words. */
int qs_report_addresses(struct sk_buff *msg, const struct hlist_head *bucket)
{
	struct nlattr *array = nla_nest_start_noflag(msg, QS_A_ADDRESSES);
	const struct qs_address_node *node;

	if (!array)
		return -EMSGSIZE;
	hlist_for_each_entry(node, bucket, link) {
		if (nla_append(msg, sizeof(node->entry), &node->entry))
			return -EMSGSIZE;
	}
	nla_nest_end(msg, array);
	return 0;
}

int qs_report_activity(struct sk_buff *msg, struct qs_host *host)
{
	struct nlattr *array = nla_nest_start_noflag(msg, QS_A_BUSY_VMS);
	u64 now_ns = ktime_get_ns();
	const struct qs_vm *vm;
	u32 bucket;

	if (!array)
		return -EMSGSIZE;
	hash_for_each_rcu(host->vms_by_ifindex, bucket, vm, by_ifindex) {
		u64 woke_ns = READ_ONCE(vm->busy.woke_ns);

		if (woke_ns && woke_ns + QS_BUSY_MS * NSEC_PER_MSEC > now_ns &&
		    nla_append(msg, sizeof(vm->ifindex), &vm->ifindex))
			return -EMSGSIZE;
	}
	nla_nest_end(msg, array);
	return put_u64(msg, QS_A_SIGHTING_COUNT, READ_ONCE(host->sighting_count));
}

int qs_report_rate_counters(struct sk_buff *msg, struct qs_host *host)
{
	struct qs_controller_counters counters = qs_rates_read_counters(&host->rates);

	return nla_put(msg, QS_A_RATE_COUNTERS, sizeof(counters), &counters);
}
