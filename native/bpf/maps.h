/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The eBPF datapath's state. src/agent/datapath/bpf/records.ts has the same layouts.
 *
 * A new agent adopts these maps by name, so a map whose layout changes needs a
 * new name. The agent replaces whole entries, which RCU makes atomic; what the
 * programs write is in maps of its own.
 */
#ifndef _QS_BPF_MAPS_H
#define _QS_BPF_MAPS_H

#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#include "../../kmod/core/busy.h"
#include "../../kmod/core/control.h"
#include "../../kmod/core/limit.h"
#include "../../kmod/core/marker.h"
#include "../../kmod/core/rates/traffic.h"
#include "../../kmod/core/sightings.h"
#include "../../kmod/core/small.h"
#include "board.h"

/* Minor numbers of the uplink's HTB classes. The last three take a slot. */
#define QS_CLASS_MAJOR 0x51530000
#define QS_CLASS_SYSTEM 2
#define QS_CLASS_EXPRESS 3
#define QS_CLASS_VM 0x1000
#define QS_CLASS_TENANT 0x2000
#define QS_CLASS_SHARED 0x3000
#define QS_CLASS_LANE 0x5200
#define QS_CLASSES 0x8000

#define QS_SYSTEM_SLOT QS_MAX_VMS

struct qs_host {
	u64 dscp_pool;
	u64 speed_bps;
	u64 system_bps;
	u64 uplink;
};

struct qs_link {
	u64 speed_bps;
	u64 framing;
};

struct qs_tenant {
	u64 reservation_bps;
	u64 guarantee_bps;
	u64 untagged_bps;
	u64 dscp;
	u64 limited;
	u64 quiet_bps;
	char name[QS_MAX_NAME_LEN + 1];
};

struct qs_vm {
	u64 ifindex;
	u64 tenant_slot;
	u64 guarantee_bps;
	char label[QS_MAX_NAME_LEN + 1];
};

struct qs_meter {
	u64 offered_bytes, offered_packets;
	u64 queued_bytes, queued_packets;
	u64 rx_bytes, rx_packets;
	u64 untagged_drops;
	u64 malformed_drops;
	u64 remarked_packets;
};

/* What the programs remember of a VM. CPUs may race here, at the cost of a packet's precision. */
struct qs_activity {
	u64 held; /* packets whose lane was held, and others that woke the agent */
	struct qs_busy busy;
	u64 round_limiter;
};

/* All that the agent needs to read when it is woken. */
struct qs_news {
	u64 sightings;
	u64 announced_ns;	/* of a busy VM */
	u32 woke_ms[QS_MAX_VMS];
};

/* All that the program on a VM's interface needs a hash for. A virtual VM has one too. */
struct qs_tap {
	u64 slot;
	struct qs_small_flows small_flows;
};

struct qs_address_key {
	struct qs_address address;
	u64 scope;
};

#define TABLE(name, kind, key_type, value_type, entries)	\
	struct {						\
		__uint(type, BPF_MAP_TYPE_##kind);		\
		__uint(map_flags, BPF_F_NO_PREALLOC);		\
		__uint(key_size, sizeof(key_type));		\
		__uint(value_size, sizeof(value_type));		\
		__uint(max_entries, entries);			\
	} name SEC(".maps")

TABLE(qs_host, HASH, u32, struct qs_host, 1);
TABLE(qs_links, HASH, u32, struct qs_link, QS_MAX_UPLINKS); /* by ifindex */
TABLE(qs_taps, HASH, u32, struct qs_tap, QS_MAX_VMS); /* likewise */
TABLE(qs_slots, HASH, u32, u32, QS_MAX_VMS); /* by ifindex; the rest are by slot */
TABLE(qs_tenants, HASH, u32, struct qs_tenant, QS_MAX_TENANTS);
TABLE(qs_vms, HASH, u32, struct qs_vm, QS_MAX_VMS);
TABLE(qs_meters, PERCPU_HASH, u32, struct qs_meter, QS_MAX_VMS + 1);
TABLE(qs_policy, HASH, u32, struct qs_policy, 1);
TABLE(qs_addresses, HASH, struct qs_address_key, u32, QS_MAX_ADDRESSES); /* to a role */

/*
 * What every packet needs of qs_vms and qs_tenants, repeated in arrays, whose lookups
 * cost a tenth as much. A VM's word is its tenant's slot plus one. A tenant's is its
 * DSCP and these flags, in one byte, so that they change together. 0 is no entry.
 */
#define QS_TAG_LIMITED 0x40
#define QS_TAG_BEST_EFFORT 0x80 /* each of its VMs has a class of its own */

#define ARRAY(name, value_type, entries)		\
	struct {					\
		__uint(type, BPF_MAP_TYPE_ARRAY);	\
		__uint(key_size, sizeof(u32));		\
		__uint(value_size, sizeof(value_type));	\
		__uint(max_entries, entries);		\
	} name SEC(".maps")

ARRAY(qs_owners, u64, QS_MAX_VMS);
ARRAY(qs_tags, u64, QS_MAX_TENANTS);

/* Not 0 while the programs only count: they then change no packet and drop none. */
ARRAY(qs_observes, u64, 1);

/* The start of qs_policy, or all zeroes if there is none. */
struct qs_policy_head {
	u8 bytes[__builtin_offsetof(struct qs_policy, rules)];
};

ARRAY(qs_policy_head, struct qs_policy_head, 1);

/*
 * MACs that a VM was lately found to be allowed to send from, and to. Each has the generation
 * above it, which the agent moves on after any change to the addresses or to a VM's scope.
 */
#define QS_KNOWN_BITS 4

struct qs_known_macs {
	u64 from, to[1 << QS_KNOWN_BITS];
};

ARRAY(qs_known_macs, struct qs_known_macs, QS_MAX_VMS);
ARRAY(qs_generation, u64, 1);

ARRAY(qs_steerings, struct qs_steering, QS_MAX_VMS);
ARRAY(qs_sightings, struct qs_sightings, QS_MAX_VMS);
ARRAY(qs_activities, struct qs_activity, QS_MAX_VMS);
ARRAY(qs_news, struct qs_news, 1);
ARRAY(qs_sparse, struct qs_sparse, 1);
ARRAY(qs_limits, u64, QS_MAX_VMS); /* in bit/s, or 0 for none */
ARRAY(qs_limit_uses, struct qs_limit_use, QS_MAX_VMS);

/* How far control frames have used the allowance of each VM, and of each tenant. A debt ends within seconds. */
ARRAY(qs_own_uses, u64, QS_MAX_VMS);
ARRAY(qs_pooled_uses, u64, QS_MAX_TENANTS);

/* By tenant. The rest of it is what the agent gave, kept for the next one. */
struct qs_express {
	struct qs_allowance allowance;
	u64 bps, burst_bytes;
};

ARRAY(qs_expresses, struct qs_express, QS_MAX_TENANTS);
ARRAY(qs_express_uses, u64, QS_MAX_TENANTS);
ARRAY(qs_expressed, u64, QS_MAX_VMS); /* the frames that each VM has sent so */

/*
 * By HTB class: the rate that it may have on all the host's links together, or 0 if caps.h
 * need not know, and its policer. In place of class 0's rate is the number of links, or 0
 * if there is only one.
 */
struct qs_capping {
	u64 next_ns;
	u64 drops;
};

ARRAY(qs_caps, u64, QS_CLASSES);
ARRAY(qs_cappings, struct qs_capping, QS_CLASSES);

struct qs_part_key {
	u32 class;
	u32 ifindex;
};

/* How far each link has used its equal part of a class's cap. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(key_size, sizeof(struct qs_part_key));
	__uint(value_size, sizeof(u64));
	__uint(max_entries, 8192);
} qs_cap_parts SEC(".maps");

ARRAY(qs_vm_rooms, u64, QS_MAX_VMS);
ARRAY(qs_vm_markers, struct qs_marker, QS_MAX_VMS);
ARRAY(qs_tenant_dues, u64, QS_MAX_TENANTS);

/* By tenant. With 0, its VMs' own classes are held to their guarantees. */
ARRAY(qs_excess_dscps, u64, QS_MAX_TENANTS);
ARRAY(qs_claim_ids, u64, QS_MAX_TENANTS); /* kept for the next agent */
ARRAY(qs_total_speed, u64, 1); /* of all the host's links */

/* An entry says only that some VM has got busy. The size suits every page size. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 65536);
} qs_busy SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(key_size, sizeof(u32));
	__uint(value_size, sizeof(struct qs_board));
	__uint(max_entries, 1);
} qs_board SEC(".maps");

/* Of struct qs_datagram, for the rate controller's thread. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} qs_feedback SEC(".maps");

/* How far each source of datagrams has used its budget, as arrivals.h describes. */
#define QS_UNTRUSTED_BUDGETS 32

ARRAY(qs_untrusted, u64, QS_UNTRUSTED_BUDGETS);

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(key_size, sizeof(struct qs_source));
	__uint(value_size, sizeof(u64));
	__uint(max_entries, 2 * QS_MAX_PEERS);
} qs_trusted SEC(".maps");

#endif
