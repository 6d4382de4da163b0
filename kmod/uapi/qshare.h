/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * QShare's generic Netlink family.
 *
 * Every command needs CAP_NET_ADMIN in the initial user namespace and acts on
 * the caller's network namespace. A refused command changes nothing and gives
 * its reason in the extended ack. Rates are bit/s of Ethernet frames, without
 * preamble and FCS. SET commands carry the whole object, so they can be
 * repeated; they keep its counters and queued packets.
 */
#ifndef _UAPI_QSHARE_H
#define _UAPI_QSHARE_H

#include <linux/types.h>

#define QS_GENL_NAME "qshare"
/* REVISION in src/protocol/revision.ts. A request with any other is refused. */
#define QS_GENL_VERSION 2

/* Gets an empty QS_CMD_BUSY when a limited VM exceeds QUIET_BPS or has a lane that is held,
 * and when a VM is sighted at a new address.
 */
#define QS_GENL_GROUP "busy"

/*
 * A socket of the host's whose priority is QS_PROBE_PRIORITY, with a DSCP shifted into
 * it, sends with that DSCP and in the system class. Setting it takes CAP_NET_ADMIN or
 * CAP_NET_RAW, and no priority outlasts the way out of a VM or a container.
 * The module's own datagrams have it too.
 */
#define QS_PROBE_PRIORITY 0xd6000000U
#define QS_PROBE_DSCP_SHIFT 16

/* Takes no options. Goes at the root of each uplink. */
#define QS_QDISC_KIND "qshare"

#define QS_MAX_UPLINKS 8
#define QS_MAX_FRAMING 64
#define QS_MAX_TENANTS 4096
#define QS_MAX_VMS 4096
#define QS_BUSY_MS 250
#define QS_MAX_NAME_LEN 63
#define QS_MAX_DSCP 63
#define QS_MIN_RATE_BPS 1000ULL
#define QS_MAX_RATE_BPS 4000000000000ULL
#define QS_MAX_EXPRESS_BYTES (4 << 20)
#define QS_MAX_ADDRESSES 262144
#define QS_MAX_RULES 128
#define QS_MAX_ROUTES 64

/*
 * An IFINDEX with this bit names a virtual VM: a queue with counters and no
 * interface. Packets reach it from other VMs, or by the policy. It is what a
 * service, a tenant's best effort, and a VM's traffic to the outside are made of.
 */
#define QS_VIRTUAL 0x80000000U

enum qs_cmd {
	QS_CMD_UNSPEC = 0,
	/* SPEED_BPS, RESERVATION_BPS (the system class), DSCP_POOL, and
	 * IFINDEX (the uplink) unless the host has none for now. With UPLINKS,
	 * those are the uplinks, and IFINDEX is only kept for the caller.
	 * OBSERVES is optional.
	 */
	QS_CMD_SET_HOST = 1,
	/* What SET_HOST set, always with UPLINKS, QDISC, and the system class's counters. */
	QS_CMD_GET_HOST = 2,
	/* Forgets the namespace's whole state. Remove the qdiscs first. */
	QS_CMD_DEL_HOST = 3,
	/* TENANT, DSCP, RESERVATION_BPS, GUARANTEE_BPS, UNTAGGED_BPS, and
	 * LIMITED for a tenant in the shared queue. QUIET_BPS and CLAIM_ID are
	 * optional, and so are EXPRESS_BPS and EXPRESS_BYTES, which come together.
	 * With EXCESS_DSCP, only the rate controller holds a limited tenant back. What
	 * it sends freely, above its guarantee or reservation, gets that DSCP.
	 */
	QS_CMD_SET_TENANT = 4,
	/* Dump: what SET_TENANT set. */
	QS_CMD_GET_TENANT = 5,
	/* TENANT, which must have no VMs. */
	QS_CMD_DEL_TENANT = 6,
	/* IFINDEX, TENANT, LABEL, and GUARANTEE_BPS if it is not the tenant's.
	 * Without STEERING, all that it sends counts as reserved. LIMIT_BPS is
	 * optional, and covers all but the control frames from its interface.
	 */
	QS_CMD_SET_VM = 7,
	/* Dump: what SET_VM set, the VM's counters, and SIGHTINGS. */
	QS_CMD_GET_VM = 8,
	/* IFINDEX. A VM also goes when its interface leaves the namespace. */
	QS_CMD_DEL_VM = 9,
	/* MAP_LEN, MAP_OFFSET and MAP_PART: a piece of a map as in rates.h. The pieces
	 * come in order from offset 0, and the last one puts the map in force. With no
	 * attributes, the host goes without rate control. A map is never read back.
	 */
	QS_CMD_SET_RATE_MAP = 10,
	/* RATE_COUNTERS, which outlast a change of the map. */
	QS_CMD_GET_RATE_COUNTERS = 11,
	QS_CMD_BUSY = 12,
	/* POLICY, or nothing to go without one. Then all that is not a VM's
	 * goes in the system class.
	 */
	QS_CMD_SET_POLICY = 13,
	/* What SET_POLICY set. */
	QS_CMD_GET_POLICY = 14,
	/* ADDRESSES. Each is added or changed, or removed if its role is 0. */
	QS_CMD_SET_ADDRESSES = 15,
	/* Dump: ADDRESSES. */
	QS_CMD_GET_ADDRESSES = 16,
	/* BUSY_VMS and SIGHTING_COUNT. Like GET_RATE_COUNTERS, it does not wait for RTNL. */
	QS_CMD_GET_ACTIVITY = 17,
};

enum qs_attr {
	QS_A_UNSPEC = 0,
	QS_A_PAD = 1,
	QS_A_IFINDEX = 2,		/* u32 */
	QS_A_SPEED_BPS = 3,		/* u64: that reservations are parts of */
	QS_A_DSCP_POOL = 4,		/* u64: bit n is set if DSCP n is ours */
	QS_A_QDISC = 5,			/* flag: every uplink has the qdisc */
	QS_A_TENANT = 6,		/* string */
	QS_A_DSCP = 7,			/* u8 */
	QS_A_RESERVATION_BPS = 8,	/* u64: the weight on the uplink */
	QS_A_GUARANTEE_BPS = 9,		/* u64: per VM */
	QS_A_UNTAGGED_BPS = 10,		/* u64: for its VMs' control frames, past their own */
	QS_A_LIMITED = 11,		/* flag: held to reservation and guarantee */
	QS_A_LABEL = 12,		/* string: kept for the caller */

	/* Counters, all u64. */
	QS_A_OFFERED_BYTES = 13,	/* reached the uplink's hook */
	QS_A_OFFERED_PACKETS = 14,
	QS_A_TX_BYTES = 15,		/* left the qdisc */
	QS_A_TX_PACKETS = 16,
	QS_A_RX_BYTES = 17,		/* came from the uplink to the VM */
	QS_A_RX_PACKETS = 18,
	QS_A_HELD = 19,			/* times that a limiter made it wait, or that it woke the agent */
	QS_A_OVERFLOW_DROPS = 20,	/* its queue was full, or had long been slow */
	QS_A_UNTAGGED_DROPS = 21,	/* ARP and its like, over UNTAGGED_BPS */
	QS_A_MALFORMED_DROPS = 22,	/* could not be parsed, tagged or split */
	QS_A_FLUSHED_DROPS = 23,	/* queued when the VM or the qdisc changed */
	QS_A_REMARKED_PACKETS = 24,	/* host packets that had a pool DSCP */

	QS_A_QUIET_BPS = 25,		/* u64: per VM */
	QS_A_CLAIM_ID = 26,		/* u64: the tenant's id in a map's weights */
	QS_A_MAP_LEN = 27,		/* u32: of the whole map */
	QS_A_MAP_OFFSET = 28,		/* u32 */
	QS_A_MAP_PART = 29,		/* bytes */
	QS_A_RATE_COUNTERS = 30,	/* struct qs_controller_counters */
	QS_A_BUSY_VMS = 31,		/* u32[]: IFINDEXes of those that were busy within QS_BUSY_MS */
	QS_A_STEERING = 32,		/* struct qs_steering */
	QS_A_SIGHTINGS = 33,		/* struct qs_sightings */
	QS_A_POLICY = 34,		/* struct qs_policy */
	QS_A_ADDRESSES = 35,		/* struct qs_address_entry[] */
	QS_A_UPLINKS = 36,		/* struct qs_uplink_terms[] */
	QS_A_LIMIT_BPS = 37,		/* u64: what a VM sends above this is dropped */
	QS_A_LIMIT_DROPS = 38,		/* u64: the counter of that */
	/* The small flows of a tenant's VMs may together send this much ahead of
	 * every queue, with the policy's control DSCP.
	 */
	QS_A_EXPRESS_BPS = 39,		/* u64 */
	QS_A_EXPRESS_BYTES = 40,	/* u32: at once */
	QS_A_EXPRESS_PACKETS = 41,	/* u64: the counter of those */
	QS_A_MARKED_PACKETS = 42,	/* u64: got ECN's CE, as its queue had long been slow */
	/* The hooks only count: they change no packet and drop none. What
	 * reaches the uplink counts as sent, so it needs no qdisc.
	 */
	QS_A_OBSERVES = 43,		/* flag */
	QS_A_EXCESS_DSCP = 44,		/* u8 */
	QS_A_SIGHTING_COUNT = 45,	/* u64: rises with each new sighting of any VM */
};

struct qs_uplink_terms {
	__u64 speed_bps;	/* it is shaped to this */
	__u32 ifindex;
	__u16 framing;		/* bytes that the link spends on each frame, besides the frame */
	__u16 has_qdisc;	/* only in reports */
};

/*
 * Sixteen bytes, in the order of the wire. IPv4 is mapped into IPv6. A MAC is
 * eight bytes of 0xff, its own six, and two of 0.
 */
struct qs_address {
	__u64 high, low;
};

struct qs_prefix {
	struct qs_address address, mask;
};

/* A scope is a set of addresses. Each tenant has one, with a number of the caller's choice. */
#define QS_SCOPE_HOST 0
/* On a gateway: the addresses of VMs. The role of each is a virtual VM. */
#define QS_SCOPE_INBOUND 1
/* The addresses of the hosts that rate control knows, and of their VMs. The role of each is a place, as in rates.h. */
#define QS_SCOPE_PLACES 3

enum qs_role {
	QS_ROLE_NONE = 0,
	/* In a tenant's scope: */
	QS_ROLE_VM_MAC = 1,
	QS_ROLE_VM_IP = 2,
	QS_ROLE_HOST_IP = 3,
	/* In the host's: */
	QS_ROLE_OWN_MAC = 4,		/* on the uplink's network */
	QS_ROLE_LOCAL_MAC = 5,		/* on a network behind the host */
	QS_ROLE_ROUTER_MAC = 6,		/* of a switch that routes */
	QS_ROLE_GATEWAY_MAC = 7,	/* of a router at the end of a link of its own */
};

struct qs_address_entry {
	struct qs_address address;
	__u32 scope;
	__u32 role;
};

#define QS_STEER_LEARNS_IPS 1		/* note what routers deliver to it */
#define QS_STEER_ALL_OUTSIDE 2		/* outside is all that the scope lacks */

/* A VM keeps what it sends to its scope. These virtual VMs take the rest. */
struct qs_steering {
	__u32 scope;
	__u32 best_effort;
	__u32 outside;	/* 0 for none */
	__u32 flags;
};

#define QS_SIGHTED_MACS 4
#define QS_SIGHTED_IPS 8

struct qs_sighting {
	struct qs_address address;
	__u64 packets;
};

struct qs_sightings {
	__u64 best_effort_bytes, best_effort_packets;
	__u64 announced_ns;
	struct qs_sighting macs[QS_SIGHTED_MACS];	/* that it sent from */
	struct qs_sighting ips[QS_SIGHTED_IPS];
};

#define QS_ANY_DSCP 0xff

/* Gives the host's own packets to a service, if they are for a host in its scope. */
struct qs_rule {
	struct qs_prefix subnet;	/* has the other host's address */
	__u32 ifindex;
	__u32 scope;
	__u16 first_port, last_port;	/* of either end */
	__u8 protocol;			/* 0 for any, with any ports */
	__u8 dscp;
	__u16 pad;
};

struct qs_route {
	struct qs_prefix prefix;
	__u64 is_outside;
};

struct qs_policy {
	__u64 kept_dscps;	/* the host's own flows keep these, and its services too if it has all */
	__u64 control_bps;	/* for its sparse flows together */
	__u64 sparse_bps;	/* for one */
	__u32 host_bulk;	/* a virtual VM, for its other flows */
	__u32 unidentified;	/* one for what is neither the host's nor a VM's */
	__u16 rule_count, route_count;
	__u8 control_dscp, best_effort_dscp;
	__u8 is_gateway;
	__u8 pad;
	struct qs_rule rules[QS_MAX_RULES];	/* the first that matches wins */
	struct qs_route routes[QS_MAX_ROUTES];	/* likewise; with none, it is inside */
};

#endif
