/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Rate control, which docs/rate-control.md explains. Each host has one controller, with two parts:
 *
 *   lanes --> claimant --- claims ---> arbiter of a busy port <-- its meter, if it has one
 *         <--          <-- grants ----
 *
 * The claimant tells each busy port on its way what its host's lanes send there and which of
 * them want more. The arbiter divides the port by weight, as fill.h describes. A lane's rate
 * is the least that any port on its way has granted. While no port is busy, nothing runs.
 *
 * A datapath supplies the lanes, the clock and the transport. It serialises all calls to one
 * controller. Nothing here allocates or sleeps.
 */
#ifndef _QS_CORE_RATES_CONTROLLER_H
#define _QS_CORE_RATES_CONTROLLER_H

#include "shared.h"

/* The most lanes of one host. A packet that finds no room for its lane goes free. */
#define QS_MAX_RATE_LANES 8192

/* The rate of a lane that nothing holds back. */
#define QS_FREE (~0ULL)

/* A message is the payload of one UDP datagram, and begins with these four bytes. No other datagram to its port does. */
#define QS_FEEDBACK_MAGIC "\xd6QS\x01"
#define QS_MAX_FEEDBACK_LEN 1200

/*
 * What one VM, real or virtual, sends to one place. The datapath makes it, as all zeroes, for the
 * first packet to a place that is QS_PLACE_WATCHED. Express and control packets take no lane.
 */
struct qs_rate_lane {
	/* The datapath's, which it brings up to date before each qs_controller_run(). */
	u64 tenant;		/* its id in the ports' weights */
	u64 guarantee_bps;	/* the VM's, which weighs the lane within its tenant */
	u64 sent_bytes;		/* on the wire, since the lane was made */
	u16 place;
	bool is_limited;	/* any other lane is only counted, since a switch's queue holds it */
	bool may_borrow;
	bool is_waiting;	/* just now it has a packet that only its rate keeps back */

	/* The controller's answer. */
	bool is_spent;		/* the datapath may drop the lane once it is empty */
	u64 rate_bps;		/* on the wire, or QS_FREE; only this run's answer is valid, and 0 means that there is none yet */
	u64 safe_bps;		/* unless it is QS_FREE, what the lane sends above this is marked as excess */

	/* The controller's memory. */
	u64 seen_bytes, seen_ns, window_bytes, window_ns, sending_bps, active_ns;
};

struct qs_controller;

struct qs_controller_ops {
	/* SipHash-2-4 of @len bytes, which are aligned to eight, under the peer's key. */
	u64 (*sign)(void *context, const struct qs_peer *peer, const void *bytes, u32 len);
	/* Sends a datagram as control traffic, or drops it. It must not call the controller. */
	void (*send)(void *context, const struct qs_peer *peer, const void *bytes, u32 len);
};

struct qs_controller_terms {
	const struct qs_controller_ops *ops;
	void *context;
	struct qs_traffic *traffic;
	/* The datapath can be run so often, and each lane stretches the time between runs by so much. */
	u64 least_period_ns, lane_period_ns;
	/* The wall clock less the clock of the calls. It orders this host's messages across restarts. */
	u64 epoch_ns;
};

struct qs_controller_counters {
	u64 sent_messages, heard_messages;
	u64 refused_messages;	/* malformed, forged, from a stranger, or older than one that was heard */
	u64 lost_claims;	/* that a table had no room for */
	u64 held_lanes;		/* at the last run */
};

/* Why a map of @len bytes cannot be used, or NULL if it can. */
const char *qs_rate_map_fault(const struct qs_rate_map *map, size_t len);

/* The memory for a controller. Most of it is touched only under contention. */
size_t qs_controller_size(const struct qs_rate_map *map);

/*
 * @memory is all zeroes. It keeps a pointer to @map, and writes the terms' traffic. Lanes of an
 * earlier controller may be handed to it. To go without one, set the traffic to all zeroes.
 */
struct qs_controller *qs_controller_init(void *memory, const struct qs_rate_map *map,
					 const struct qs_controller_terms *terms);

/* Takes @map in place of its own, and keeps what it has heard. False if their peers or ports differ, and a new one is needed. */
bool qs_controller_remap(struct qs_controller *controller, const struct qs_rate_map *map);

/*
 * Takes a datagram, which is aligned to eight bytes and may be anything at all. Returns when the controller
 * now wants to be run, which may be at once, or 0 if this changes nothing about that.
 */
u64 qs_controller_hear(struct qs_controller *controller, const void *bytes, u32 len, u64 now_ns);

/*
 * Sets every lane's rate, and sends what is due. Returns when to run it next, or 0 if it sleeps
 * until a gauge is high or qs_controller_hear() asks. Every lane is then spent, and free.
 */
u64 qs_controller_run(struct qs_controller *controller, struct qs_rate_lane *const *lanes, u32 count,
		      u64 now_ns);

/* A lane that has rested may send so long's worth of its rate at once. */
u64 qs_controller_burst_ns(const struct qs_controller *controller);

const struct qs_controller_counters *qs_controller_counters(const struct qs_controller *controller);

#endif
