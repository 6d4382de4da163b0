/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * What an agent tells its host's rate controller: who the other hosts are, and which ports
 * lie on the way to them. It has weights, speeds and keys, and no sender's rate.
 *
 * A map is one struct qs_rate_map, and then its peers, ports, places and weights in that
 * order, with nothing between them. Speeds are bit/s of the wire's time.
 */
#ifndef _UAPI_QSHARE_RATES_H
#define _UAPI_QSHARE_RATES_H

#include "qshare.h"

#define QS_MAX_PEERS 4096
#define QS_MAX_PORTS 8192
#define QS_MAX_WEIGHTS 65536
#define QS_MAX_HOPS 6
#define QS_MAX_ARBITERS 3
/* Ports that may have this host among their arbiters. */
#define QS_MAX_ARBITRATED 32

/*
 * A place is where a packet leaves the fabric: a host, or the gateways. QS_SCOPE_PLACES has the
 * number of each known address's place, counted from QS_STRANGE_PLACES. The numbers below that
 * are for all other addresses, by a hash.
 */
#define QS_STRANGE_PLACES 128
#define QS_MAX_PLACES (QS_STRANGE_PLACES + QS_MAX_PEERS + 64)

/* Ends a list of ports or of arbiters that is not full. */
#define QS_NO_INDEX 0xffff

/* The id of best effort. A tenant that has no weight at a port counts as best effort there. */
#define QS_BEST_EFFORT_ID 0

/* An agent's host, or a gateway with an agent. They are in the order of their ids. */
struct qs_peer {
	__u64 id;			/* the same in every host's map */
	struct qs_address address;
	__u8 key[16];			/* the two hosts' own */
	__u16 udp_port;
	__u16 pad[3];
};

/* This is the downlink of its only arbiter, which can count all that crosses it. */
#define QS_PORT_METERED 1
/* Its switch keeps best effort and dedicated tenants in queues of their own. */
#define QS_PORT_HAS_CLASSES 2

/* A port of a switch, or several between which a switch chooses. They are in the order of their ids. */
struct qs_port {
	__u64 id;			/* the same in every host's map */
	__u64 speed_bps;		/* for a metered one, the map's links count instead */
	/* What its reserved queues are sure to carry, whatever is sent that no host reports. */
	__u64 safe_bps;
	/*
	 * Under this rate nothing is said of it. For a metered port that is all that arrives by one
	 * link, with 0 for a link that is nearly full. For any other it is what one host sends across it.
	 */
	__u64 quiet_bps;
	__u32 first_weight, weight_count;	/* only where this host is an arbiter */
	__u16 arbiters[QS_MAX_ARBITERS];	/* indexes of peers; the first that answers has the job */
	__u16 flags;
};

struct qs_place {
	__u16 ports[QS_MAX_HOPS];	/* indexes of those on the way from this host */
	__u16 pad[2];
};

/* The tenant never gets more than its weight. */
#define QS_WEIGHT_IS_CAP 1

/* A port's are in the order of their tenants, and so begin with that of best effort, which it must have. */
struct qs_weight {
	__u64 tenant;
	__u64 bps;			/* its reservation there */
	__u64 flags;
};

/* Ports are lent a little more than they carry, as --probing aggressive asks. */
#define QS_MAP_OVERFILLS 1

struct qs_rate_map {
	/* Of each of the host's links, in the order of QS_A_UPLINKS, and 0 for one that is not in use. */
	__u64 link_bps[QS_MAX_UPLINKS];
	__u32 peer_count, port_count, place_count, weight_count;
	__u16 self;			/* this host among the peers */
	__u16 outside_place;		/* of what the policy's routes call outside, or 0 for none */
	__u16 flags;
	__u16 pad;
};

#endif
