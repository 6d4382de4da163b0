/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Which kind of traffic a packet is, and so which queue and DSCP it gets.
 *
 * A VM's packet is reserved only if the header that the fabric will forward it by
 * leads to its own tenant. Switches go by the destination MAC. The destination IP
 * counts only when a router has that MAC, or when the host chose the MAC, as it
 * does when it routes or tunnels. So a guest gains nothing by pairing a sibling's
 * IP with a stranger's MAC. A gateway leads only outside: what it would send back
 * in has crossed links where the tenant reserves nothing for that.
 *
 * Whoever includes this defines struct qs_addresses, and qs_role_of() to look in it.
 */
#ifndef _QS_CORE_STEER_H
#define _QS_CORE_STEER_H

#include "sparse.h"

/*
 * eBPF's verifier walks an inlined function once for each turn of a loop, which takes
 * seconds. It walks a global one once, and takes any pointer that it is given for NULL.
 */
#ifdef __bpf__
#define QS_LOOP_BODY __noinline
#else
#define QS_LOOP_BODY static __always_inline
#endif

struct qs_addresses;

static __always_inline u32 qs_role_of(const struct qs_addresses *table, u32 scope,
				      const struct qs_address *address);

/* What the host knows of a packet besides its headers. */
enum qs_origin {
	/* Through a VM's hook, which has checked its source MAC. */
	QS_FROM_VM,
	/* From a VM's interface, by a way that went round the hook. */
	QS_FROM_VM_UNCHECKED,
	QS_FROM_FORGER,
	QS_FROM_HOST_SOCKET,
	/* Made on this host with no socket, as ARP is, or a packet that WireGuard or OVS has made anew. */
	QS_FROM_NOWHERE,
	QS_FROM_ELSEWHERE,
};

/* For a verdict's DSCP: that of the tenant whose queue it joins. */
#define QS_TENANT_DSCP 0xff

struct qs_verdict {
	u32 ifindex;	/* of a virtual VM, or 0 to stay with the VM or the system class */
	u8 dscp;
};

static __always_inline bool qs_role_is_own(u32 role)
{
	return role == QS_ROLE_OWN_MAC || role == QS_ROLE_LOCAL_MAC;
}

static __always_inline bool qs_role_is_router(u32 role)
{
	return role == QS_ROLE_ROUTER_MAC || role == QS_ROLE_GATEWAY_MAC;
}

static __always_inline bool qs_steer_is_vm_mac(const struct qs_addresses *table, u32 scope,
					       const struct qs_address *mac)
{
	return qs_role_of(table, scope, mac) == QS_ROLE_VM_MAC;
}

/* A VM may be the host's router, if its MAC is known to be the tenant's. */
static __always_inline bool qs_steer_is_forged(const struct qs_addresses *table, u32 scope,
					       const struct qs_address *from_mac)
{
	return qs_role_of(table, QS_SCOPE_HOST, from_mac) &&
	       !qs_steer_is_vm_mac(table, scope, from_mac);
}

static __always_inline bool qs_steer_is_outside(const struct qs_policy *policy,
						const struct qs_address *to)
{
	u32 i;

	for (i = 0; i < QS_MAX_ROUTES && i < policy->route_count; i++) {
		if (qs_prefix_has(&policy->routes[i].prefix, to))
			return policy->routes[i].is_outside;
	}
	return false;
}

/*
 * For a VM's frame that is not taggable. Best effort of that kind has no DSCP, because a
 * switch that takes a VLAN tag off could make it one that qs_steer_is_routed() believes.
 */
static __always_inline struct qs_verdict qs_steer_untaggable(const struct qs_policy *policy,
							     const struct qs_steering *steering,
							     const struct qs_frame *frame)
{
	if (frame->is_control)
		return (struct qs_verdict){ .dscp = policy->control_dscp };
	return (struct qs_verdict){ .ifindex = steering->best_effort };
}

/* For a VM's taggable packet. The usual one, QS_FROM_VM to a sibling's MAC, need not come here. */
static __always_inline struct qs_verdict qs_steer_vm(const struct qs_addresses *table,
						     const struct qs_policy *policy,
						     const struct qs_steering *steering,
						     const struct qs_headers *headers,
						     enum qs_origin origin)
{
	struct qs_verdict verdict = { .dscp = QS_TENANT_DSCP };
	u32 scope = steering->scope, next_hop, role;
	bool host_chose_mac, goes_by_ip;

	/* It loses even the DSCP of best effort, which qs_steer_is_routed() relies on. */
	if (origin == QS_FROM_FORGER ||
	    (origin == QS_FROM_VM_UNCHECKED && qs_steer_is_forged(table, scope, &headers->from_mac)))
		return (struct qs_verdict){ .ifindex = steering->best_effort };
	if (qs_steer_is_vm_mac(table, scope, &headers->to_mac))
		return verdict;

	next_hop = qs_role_of(table, QS_SCOPE_HOST, &headers->to_mac);
	host_chose_mac = qs_role_is_own(qs_role_of(table, QS_SCOPE_HOST, &headers->from_mac));
	goes_by_ip = host_chose_mac || qs_role_is_router(next_hop);
	role = goes_by_ip && next_hop != QS_ROLE_GATEWAY_MAC ?
		       qs_role_of(table, scope, &headers->to) : QS_ROLE_NONE;
	if (role == QS_ROLE_VM_IP)
		return verdict;
	/* A tunnel between two of the tenant's hosts. */
	if (role == QS_ROLE_HOST_IP && host_chose_mac &&
	    qs_role_of(table, scope, &headers->from) == QS_ROLE_HOST_IP)
		return verdict;

	verdict.ifindex = steering->best_effort;
	if (steering->outside && (steering->flags & QS_STEER_ALL_OUTSIDE ||
				  (goes_by_ip && qs_steer_is_outside(policy, &headers->to))))
		verdict.ifindex = steering->outside;
	return verdict;
}

static __always_inline bool qs_rule_has_port(const struct qs_rule *rule, u16 port)
{
	return (u16)(port - rule->first_port) <= (u16)(rule->last_port - rule->first_port);
}

QS_LOOP_BODY int qs_rule_matches(const struct qs_rule *rule, const struct qs_headers *headers,
				 bool arriving)
{
	if (!rule || !headers)
		return false;
	if (rule->protocol && (rule->protocol != headers->protocol || !headers->has_ports ||
			       !(qs_rule_has_port(rule, headers->to_port) ||
				 qs_rule_has_port(rule, headers->from_port))))
		return false;
	if (rule->dscp != QS_ANY_DSCP && headers->dscp != QS_ANY_DSCP && rule->dscp != headers->dscp)
		return false;
	if (arriving)
		return qs_prefix_has(&rule->subnet, &headers->from);
	return qs_prefix_has(&rule->subnet, &headers->to);
}

/* The service of a packet to or from one of that service's hosts, or 0. */
static __always_inline u32 qs_steer_service(const struct qs_addresses *table,
					    const struct qs_policy *policy,
					    const struct qs_headers *headers, bool arriving)
{
	const struct qs_address *peer = arriving ? &headers->from : &headers->to;
	u32 i;

	for (i = 0; i < QS_MAX_RULES && i < policy->rule_count; i++) {
		const struct qs_rule *rule = &policy->rules[i];

		if (qs_rule_matches(rule, headers, arriving) &&
		    qs_role_of(table, rule->scope, peer) == QS_ROLE_HOST_IP)
			return rule->ifindex;
	}
	return 0;
}

/* Where no switch has classes, a tag would gain a service nothing. */
static __always_inline bool qs_steer_tags_services(const struct qs_policy *policy)
{
	return ~policy->kept_dscps;
}

/* For an arriving frame. A service's has a DSCP of the pool, unless its host gave it none. */
static __always_inline bool qs_steer_may_be_service(const struct qs_policy *policy, u64 dscp_pool,
						    bool observes, const struct qs_frame *frame)
{
	return frame->taggable &&
	       (dscp_pool >> frame->dscp & 1 || observes || !qs_steer_tags_services(policy));
}

/* The service of an arriving packet, or 0. A DSCP of the pool has replaced the one that a rule may ask for. */
static __always_inline u32 qs_steer_arriving(const struct qs_addresses *table,
					     const struct qs_policy *policy, u64 dscp_pool,
					     struct qs_headers *headers)
{
	if (dscp_pool >> (headers->dscp & QS_MAX_DSCP) & 1)
		headers->dscp = QS_ANY_DSCP;
	return qs_steer_service(table, policy, headers, true);
}

/* On a gateway: the virtual VM that stands for the packet's destination, or 0. */
static __always_inline u32 qs_steer_inbound(const struct qs_addresses *table,
					    const struct qs_headers *headers)
{
	u32 ifindex = qs_role_of(table, QS_SCOPE_INBOUND, &headers->to_mac);

	if (!ifindex && qs_role_is_own(qs_role_of(table, QS_SCOPE_HOST, &headers->from_mac)))
		return qs_role_of(table, QS_SCOPE_INBOUND, &headers->to);
	return ifindex;
}

struct qs_host_packet {
	struct qs_headers headers;
	enum qs_origin origin;
	bool is_ip, taggable;
	u32 len, priority;
};

/* For a packet of no VM. Only the host's own can be a service's, or control traffic. */
static __always_inline struct qs_verdict qs_steer_host(const struct qs_addresses *table,
						       const struct qs_policy *policy,
						       struct qs_sparse *sparse, u64 dscp_pool,
						       const struct qs_host_packet *packet, u64 now_ns)
{
	const struct qs_headers *headers = &packet->headers;
	u64 dscp_bit = 1ULL << (headers->dscp & QS_MAX_DSCP);
	bool is_ours = dscp_pool & dscp_bit || headers->dscp == policy->control_dscp;
	bool is_kept = policy->kept_dscps & dscp_bit;
	u8 harmless_dscp = is_ours ? 0 : headers->dscp;
	bool is_probe = (packet->priority & ~(QS_MAX_DSCP << QS_PROBE_DSCP_SHIFT)) == QS_PROBE_PRIORITY;
	u32 ifindex;

	if (!(packet->origin == QS_FROM_HOST_SOCKET ||
	      (packet->origin == QS_FROM_NOWHERE && (!packet->is_ip || is_probe))) ||
	    !qs_role_is_own(qs_role_of(table, QS_SCOPE_HOST, &headers->from_mac))) {
		if (!policy->is_gateway || !packet->taggable)
			return (struct qs_verdict){ policy->unidentified, harmless_dscp };
		ifindex = qs_steer_inbound(table, headers);
		return (struct qs_verdict){ ifindex ?: policy->unidentified, QS_TENANT_DSCP };
	}

	if (is_probe)
		return (struct qs_verdict){ .dscp = packet->priority >> QS_PROBE_DSCP_SHIFT & QS_MAX_DSCP };

	ifindex = packet->taggable ? qs_steer_service(table, policy, headers, false) : 0;
	if (ifindex && qs_role_of(table, QS_SCOPE_HOST, &headers->to_mac) != QS_ROLE_GATEWAY_MAC)
		return (struct qs_verdict){ ifindex, qs_steer_tags_services(policy) ? QS_TENANT_DSCP : headers->dscp };
	if (!qs_sparse_admit(sparse, policy, headers, packet->len, now_ns))
		return (struct qs_verdict){ policy->host_bulk, is_kept ? headers->dscp : harmless_dscp };
	return (struct qs_verdict){ .dscp = is_kept ? headers->dscp : policy->control_dscp };
}

/*
 * Whether a router has delivered this frame by its destination IP, which shows that
 * the IP leads here. A frame that a guest sends in a router's name has another DSCP.
 */
static __always_inline bool qs_steer_is_routed(const struct qs_addresses *table,
					       const struct qs_policy *policy,
					       const struct qs_headers *headers)
{
	u32 role;

	if (headers->dscp != policy->best_effort_dscp)
		return false;
	role = qs_role_of(table, QS_SCOPE_HOST, &headers->from_mac);
	return qs_role_is_router(role) || role == QS_ROLE_LOCAL_MAC;
}

#endif
