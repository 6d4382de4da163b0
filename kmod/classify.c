// SPDX-License-Identifier: GPL-2.0 OR MIT

#include <net/sock.h>

#include "announce.h"
#include "classify.h"
#include "core/control.h"
#include "core/rates/traffic.h"
#include "core/sightings.h"
#include "skb.h"
#include "tenant.h"
#include "vm.h"

/* A packet on its way through this file. */
struct passage {
	struct sk_buff *skb;
	struct qs_frame frame;
	struct qs_wire_size size;
	enum qs_origin origin;
};

static noinline void announce_sighting(struct qs_vm *vm)
{
	qs_add(&vm->host->sighting_count, 1);
	if (qs_sightings_may_announce(&vm->sightings, ktime_get_coarse_ns()))
		qs_announce_busy(vm->host->net);
}

static enum qs_origin origin_on_host(const struct qs_host *host, const struct sk_buff *skb)
{
	const struct sock *sk = skb->sk;

	if (skb->skb_iif)
		return QS_FROM_ELSEWHERE;
	if (!sk)
		return QS_FROM_NOWHERE;
	/* A tap has a socket too, and a container's stays with its packets. */
	if ((sk->sk_family == AF_INET || sk->sk_family == AF_INET6 || sk->sk_family == AF_PACKET) &&
	    net_eq(sock_net(sk), host->net))
		return QS_FROM_HOST_SOCKET;
	return QS_FROM_ELSEWHERE;
}

/* A tc redirect goes round the VM's hook, and leaves only the interface that the packet came by. */
static __always_inline struct qs_vm *vm_of(struct qs_host *host, struct passage *packet)
{
	u16 index = packet->skb->tc_index;

	if (likely(qs_index_is_checked(index) || qs_index_is_forged(index))) {
		packet->origin = qs_index_is_checked(index) ? QS_FROM_VM : QS_FROM_FORGER;
		return rcu_dereference(host->vms[index & QS_SLOT_MASK]);
	}
	packet->origin = QS_FROM_VM_UNCHECKED;
	return packet->skb->skb_iif ? qs_vm_find(host, packet->skb->skb_iif) : NULL;
}

static noinline struct qs_verdict steer_by_headers(struct qs_vm *vm, struct passage packet)
{
	const struct qs_policy *policy = qs_host_policy(vm->host);
	struct qs_headers headers = {};
	struct qs_verdict verdict;

	if (!policy)
		return (struct qs_verdict){ .dscp = packet.frame.taggable ? QS_TENANT_DSCP : 0 };
	if (packet.frame.taggable) {
		qs_skb_read_headers(packet.skb, &packet.frame, &headers);
		verdict = qs_steer_vm(&vm->host->addresses, policy, &vm->steering, &headers, packet.origin);
	} else {
		verdict = qs_steer_untaggable(policy, &vm->steering, &packet.frame);
	}
	if (verdict.ifindex && verdict.ifindex == vm->steering.best_effort) {
		qs_add(&vm->sightings.best_effort_bytes, packet.size.bytes);
		qs_add(&vm->sightings.best_effort_packets, packet.size.frames);
	}
	return verdict;
}

static __always_inline struct qs_verdict steer_vm_packet(struct qs_host *host, struct qs_vm *vm,
							 const struct passage *packet)
{
	struct qs_address to_mac = qs_mac_at(packet->skb->data);
	struct qs_address from_mac = qs_mac_at(packet->skb->data + QS_MAC_LEN);
	u32 scope = READ_ONCE(vm->steering.scope);

	if (unlikely(qs_sightings_count(vm->sightings.macs, QS_SIGHTED_MACS, &from_mac)) && scope)
		announce_sighting(vm);
	if (likely(packet->frame.taggable) &&
	    (!scope || (packet->origin == QS_FROM_VM &&
			qs_steer_is_vm_mac(&host->addresses, scope, &to_mac))))
		return (struct qs_verdict){ .dscp = QS_TENANT_DSCP };
	return steer_by_headers(vm, *packet);
}

static noinline struct qs_verdict steer_other_packet(struct qs_host *host,
						     const struct passage *packet)
{
	const struct qs_policy *policy = qs_host_policy(host);
	u64 pool = READ_ONCE(host->dscp_pool);
	bool had_pool_dscp = pool & BIT_ULL(packet->frame.dscp);
	struct qs_host_packet facts = {
		.origin = origin_on_host(host, packet->skb),
		.is_ip = packet->frame.kind != QS_FRAME_NOT_IP,
		.taggable = packet->frame.taggable,
		.len = packet->size.bytes,
		.priority = packet->skb->priority,
	};

	if (had_pool_dscp && !READ_ONCE(host->observes))
		this_cpu_inc(host->system.meter->remarked_packets);
	if (!policy)
		return (struct qs_verdict){ .dscp = had_pool_dscp ? 0 : packet->frame.dscp };
	qs_skb_read_headers(packet->skb, &packet->frame, &facts.headers);
	return qs_steer_host(&host->addresses, policy, &host->sparse, pool, &facts, ktime_get_ns());
}

/* @real is the VM that the packet came from, whose hook has judged its flow. With none, @vm's table does so now. */
static __always_inline bool goes_express(struct qs_vm *vm, struct qs_vm *real, struct qs_tenant *tenant,
					 const struct passage *packet)
{
	struct sk_buff *skb = packet->skb;

	if ((real && !qs_index_is_small(skb->tc_index)) || !READ_ONCE(tenant->express.byte_time) ||
	    (!real && !qs_skb_note_flow(skb, vm->small_flows, qs_jiffies_ns())))
		return false;
	if (qs_allowance_admit(&tenant->express, &tenant->express_used_ns, packet->size.bytes,
			       qs_jiffies_ns()))
		return true;
	qs_flow_make_large((real ?: vm)->small_flows, skb->hash);
	return false;
}

static noinline bool admit_control(struct qs_vm *vm, u32 len)
{
	struct qs_tenant *tenant = rcu_dereference(vm->tenant);
	u64 now_ns = qs_jiffies_ns();

	if (!qs_control_admit(&vm->control_used_ns, &tenant->control_used_ns,
			      READ_ONCE(tenant->untagged_bps), len, now_ns))
		return false;
	qs_allowance_take(&tenant->express, &tenant->express_used_ns, len, now_ns);
	return true;
}

/* Marks the packet as @vm's for the qdisc, and gives its DSCP. */
static __always_inline u8 give_to(struct qs_vm *vm, struct qs_vm *real, const struct passage *packet, u8 dscp)
{
	struct qs_tenant *tenant = rcu_dereference(vm->tenant);
	struct sk_buff *skb = packet->skb;
	const struct qs_policy *policy;

	if (unlikely(!real || packet->origin == QS_FROM_VM_UNCHECKED || !skb->l4_hash))
		__skb_set_sw_hash(skb, qs_skb_flow(skb), true);
	skb->priority = QS_PRIORITY_OWNER | FIELD_PREP(QS_PRIORITY_SLOT_MASK, vm->slot) |
			(skb->priority & QS_PRIORITY_KEPT_MASK);
	if (unlikely(dscp != QS_TENANT_DSCP)) {
		if (packet->frame.is_control)
			skb->priority |= QS_PRIORITY_EXPRESS;
		return dscp;
	}
	policy = qs_host_policy(vm->host);
	if (policy && goes_express(vm, real, tenant, packet)) {
		skb->priority |= QS_PRIORITY_EXPRESS;
		this_cpu_add(vm->sender.meter->express_packets, packet->size.frames);
		return policy->control_dscp;
	}
	dscp = READ_ONCE(tenant->dscp);
	skb->priority |= QS_PRIORITY_TAGGED | FIELD_PREP(QS_PRIORITY_DSCP_MASK, dscp);
	return dscp;
}

/* Control frames have a policer of their own. */
static __always_inline bool is_over_limit(struct qs_vm *vm, const struct passage *packet)
{
	struct qs_rate rate = { .byte_time = READ_ONCE(vm->limit.byte_time) };

	return rate.byte_time && !packet->frame.is_control &&
	       !qs_limit_admit(&vm->limit_use, &rate, packet->size.bytes, packet->size.frames,
			       ktime_get_ns());
}

static __always_inline struct qs_sender *classify(struct qs_host *host, struct qs_vm *vm,
						  const struct passage *packet)
{
	struct qs_sender *sender = vm ? &vm->sender : &host->system;
	struct sk_buff *skb = packet->skb;
	struct qs_vm *real = vm;
	struct qs_verdict verdict;

	/* A malformed header could hide a DSCP that a switch would find. */
	if (unlikely(packet->frame.kind == QS_FRAME_MALFORMED || qs_is_oversized(packet->size)))
		goto malformed;
	if (vm && is_over_limit(vm, packet))
		return NULL;
	verdict = vm ? steer_vm_packet(host, vm, packet) : steer_other_packet(host, packet);
	if (unlikely(verdict.ifindex)) {
		struct qs_vm *virtual = qs_vm_find(host, verdict.ifindex);

		/* If that has gone, the packet stays where it is, and takes no reserved DSCP. */
		if (virtual)
			vm = virtual;
		else
			verdict.dscp = 0;
	}
	if (vm) {
		sender = &vm->sender;
		if (packet->frame.kind == QS_FRAME_NOT_IP && packet->frame.is_control &&
		    !admit_control(vm, packet->size.bytes)) {
			this_cpu_inc(sender->meter->untagged_drops);
			return NULL;
		}
		verdict.dscp = give_to(vm, real, packet, verdict.dscp);
	} else if (qs_skb_has_vm_priority(skb)) {
		skb->priority &= QS_PRIORITY_KEPT_MASK;
	}
	if (qs_skb_set_dscp(skb, &packet->frame, verdict.dscp))
		goto malformed;
	this_cpu_add(sender->meter->offered_bytes, packet->size.bytes);
	this_cpu_add(sender->meter->offered_packets, packet->size.frames);
	return sender;

malformed:
	this_cpu_inc(sender->meter->malformed_drops);
	return NULL;
}

static noinline struct qs_sender *classify_any(struct qs_host *host, struct sk_buff *skb)
{
	struct passage packet = { skb, qs_skb_parse(skb), qs_skb_wire_size(skb) };
	struct qs_vm *vm = vm_of(host, &packet);

	/* An IP packet that no allowance covers is steered as any other. */
	if (packet.frame.is_control && packet.frame.kind != QS_FRAME_NOT_IP)
		packet.frame.is_control = vm && admit_control(vm, packet.size.bytes);
	return classify(host, vm, &packet);
}

/* The usual packet takes a copy of classify() that the compiler has cut down to its case. */
struct qs_sender *qs_classify_leaving(struct qs_host *host, struct sk_buff *skb)
{
	struct qs_vm *vm = rcu_dereference(host->vms[skb->tc_index & QS_SLOT_MASK]);
	struct passage packet = { skb, .origin = QS_FROM_VM };

	if (unlikely(!qs_index_is_checked(skb->tc_index) || !vm || !qs_skb_is_plain(skb)))
		return classify_any(host, skb);
	packet.size = qs_skb_wire_size(skb);
	packet.frame = qs_plain_frame(skb->data);
	return classify(host, vm, &packet);
}

void qs_classify_observed(struct qs_host *host, struct sk_buff *skb)
{
	struct passage packet = { skb, qs_skb_parse(skb), qs_skb_wire_size(skb) };
	struct qs_vm *vm = vm_of(host, &packet);
	struct qs_verdict verdict = {};
	struct qs_sender *sender;

	if (packet.frame.kind != QS_FRAME_MALFORMED)
		verdict = vm ? steer_vm_packet(host, vm, &packet) : steer_other_packet(host, &packet);
	if (verdict.ifindex)
		vm = qs_vm_find(host, verdict.ifindex) ?: vm;
	sender = vm ? &vm->sender : &host->system;
	this_cpu_add(sender->meter->offered_bytes, packet.size.bytes);
	this_cpu_add(sender->meter->offered_packets, packet.size.frames);
	this_cpu_add(sender->meter->tx_bytes, packet.size.bytes);
	this_cpu_add(sender->meter->tx_packets, packet.size.frames);
}

/* Under a policy, the hook leaves only the host's own packets unmarked, and those came by no interface. */
bool qs_classify_was_skipped(struct qs_host *host, const struct sk_buff *skb)
{
	return skb->skb_iif && !READ_ONCE(host->observes) &&
	       (qs_host_policy(host) || qs_vm_find(host, skb->skb_iif));
}

static void meter_arrival(struct qs_vm *vm, const struct sk_buff *skb)
{
	struct qs_wire_size size = qs_skb_wire_size(skb);

	this_cpu_add(vm->sender.meter->rx_bytes, size.bytes);
	this_cpu_add(vm->sender.meter->rx_packets, size.frames);
}

static void sight_ip(struct qs_vm *vm, struct sk_buff *skb)
{
	const struct qs_policy *policy = qs_host_policy(vm->host);
	struct qs_frame frame = qs_skb_is_plain(skb) ? qs_plain_frame(skb->data) : qs_skb_parse(skb);
	struct qs_headers headers;

	if (!policy || !frame.taggable || frame.dscp != policy->best_effort_dscp)
		return;
	headers = (struct qs_headers){};
	qs_skb_read_headers(skb, &frame, &headers);
	if (qs_steer_is_routed(&vm->host->addresses, policy, &headers) &&
	    qs_sightings_count(vm->sightings.ips, QS_SIGHTED_IPS, &headers.to))
		announce_sighting(vm);
}

void qs_classify_for_vm(struct qs_vm *vm, struct sk_buff *skb)
{
	meter_arrival(vm, skb);
	/* While hosts observe, the DSCP that vouches for a router's frame is a guest's to choose. */
	if (READ_ONCE(vm->steering.flags) & QS_STEER_LEARNS_IPS && !READ_ONCE(vm->host->observes))
		sight_ip(vm, skb);
}

static noinline void count_if_stranger(struct qs_host *host, struct sk_buff *skb, u32 len)
{
	struct qs_frame frame = qs_skb_is_plain(skb) ? qs_plain_frame(skb->data) : qs_skb_parse(skb);
	struct qs_headers headers = {};

	if (frame.kind == QS_FRAME_MALFORMED)
		return;
	qs_skb_read_headers(skb, &frame, &headers);
	qs_count_if_stranger(&host->rates.traffic, &host->addresses, &headers, len);
}

void qs_classify_for_host(struct qs_host *host, struct sk_buff *skb, u32 position, u32 framing)
{
	const struct qs_policy *policy = qs_host_policy(host);
	u32 ifindex, len = qs_wire_len(qs_skb_wire_size(skb), framing);
	struct qs_headers headers = {};
	struct qs_frame frame;
	struct qs_vm *service;
	u64 pool;

	qs_rates_gauge(&host->rates, &host->rates.traffic.arrivals[position], len);
	if (qs_traffic_counts_strangers(&host->rates.traffic))
		count_if_stranger(host, skb, len);
	if (!policy || !policy->rule_count)
		return;
	frame = qs_skb_parse(skb);
	pool = READ_ONCE(host->dscp_pool);
	if (!qs_steer_may_be_service(policy, pool, READ_ONCE(host->observes), &frame))
		return;
	qs_skb_read_headers(skb, &frame, &headers);
	ifindex = qs_steer_arriving(&host->addresses, policy, pool, &headers);
	service = ifindex ? qs_vm_find(host, ifindex) : NULL;
	if (service)
		meter_arrival(service, skb);
}
