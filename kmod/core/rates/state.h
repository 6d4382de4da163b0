/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* A controller's memory, and what its parts ask of each other. Everything starts as all zeroes. */
#ifndef _QS_CORE_RATES_STATE_H
#define _QS_CORE_RATES_STATE_H

#include "feedback.h"
#include "fill.h"
#include "map.h"

#define QS_MS 1000000ULL

/* A link's period is the time that it takes to carry this much, which a switch's buffer holds several times over. */
#define QS_PERIOD_BYTES (128 << 10)
#define QS_LONGEST_PERIOD_NS (20 * QS_MS)
#define QS_LONGEST_PACE_NS (50 * QS_MS)

/* A claim that has not changed is repeated after so many paces, and a port's level to everyone after so many. */
#define QS_PACES_TO_REPEAT 8
#define QS_PACES_TO_REFRESH 32

/* The longest queue that an arbiter reckons with. A switch has dropped the rest. */
#define QS_MOST_QUEUE_PACES 4

/* Less than this would make a gauge of a slow link tell of every few packets. */
#define QS_LEAST_STEP_BYTES (16 << 10)

#define QS_MAX_STAKES 16384
#define QS_MAX_CLAIMS 8192	/* at one port */

/* The claimant's record of a tenant at a port. Indexes of stakes start at 1. */
struct qs_stake {
	struct qs_claim claim, claimed;	/* as of this run, and as last sent */
	u64 peak_level;			/* of its busiest calm lane */
	u64 share_bps, level, granted_until_ns;
	u16 port;
	u16 next_in_bucket, next_at_port;
};

/* The claimant's record of a port. */
struct qs_crossing {
	struct qs_grants_head told;
	u64 asked_until_ns[QS_MAX_ARBITERS];
	u64 sent_bytes, sending_bps;
	u64 claimed_ns, claimed_bps;
	u32 round;
	u16 first_stake;
	bool is_open;	/* it is in the claimant's list */
};

struct qs_claimant {
	struct qs_crossing *crossings;	/* by port */
	u16 *open_ports;		/* those that are asking, or that may need to be told */
	u32 open_count;
	bool watches_unmetered, places_are_stale;
	u16 used_stakes, free_stake;
	u16 buckets[QS_MAX_STAKES / 4];
	struct qs_stake stakes[QS_MAX_STAKES + 1];
};

/* An arbiter's record of a host. */
struct qs_petitioner {
	struct qs_claims_head said;
	u64 heard_ns, until_ns;
	u64 counted_bytes;	/* what it is taken to have sent, up to the last decision */
	bool is_listed, awaits_answer;
	u16 first_claim;	/* within one decision; indexes of claims start at 1 */
};

struct qs_held_claim {
	struct qs_claim claim;
	struct qs_grant granted;	/* as last sent */
	u32 round;
	u16 peer;
	u16 tenant, next_of_tenant, next_of_peer;	/* within one decision */
};

/* What a host has counted on its own downlink. */
struct qs_meter_of_port {
	u64 link_bytes[QS_MAX_UPLINKS], link_bps[QS_MAX_UPLINKS];
	u64 stranger_bytes[QS_STRANGE_PLACES], stranger_until_ns[QS_STRANGE_PLACES];
	u64 read_ns, strangers_read_ns;
	u64 unexplained_bytes;
	u64 unclaimed_bps;
	u64 speed_bps;		/* what its links carry when the fullest is full */
	u64 strangers[QS_STRANGE_WORDS];
};

/* The queue that the senders' bytes would build at a port. */
struct qs_backlog {
	u64 bytes;
	u64 least_bytes, earlier_least_bytes;	/* in this span of time, and in the one before */
	u64 span_ns;				/* when this one began */
	u64 aside_bps;				/* what unheld senders put in queues of their own, past their shares */
};

struct qs_arbiter {
	struct qs_petitioner *petitioners;	/* by peer */
	u16 *listed_peers;
	u32 listed_count, claim_count;
	u16 port;
	bool is_awake, has_news;
	bool is_contended;	/* some demand did not fit at the last decision */
	u64 busy_ns, decided_ns, announced_ns;
	u64 contended_ns;	/* when it first held anyone back since it woke, or 0 */
	u64 full_until_ns;	/* a port that was full counts as such for a while, since TCP wavers */
	struct qs_backlog backlog;
	struct qs_grants_head verdict, announced;
	struct qs_held_claim claims[QS_MAX_CLAIMS + 1];
};

/* Within one decision: a tenant that has claims at the port. */
struct qs_contender {
	const struct qs_weight *weight;
	u64 unheld_bps;
	u64 share_bps, level;
	u16 first_claim;
};

/* Room for one decision, which every arbiter uses in turn. */
struct qs_desk {
	u16 contender_of_weight[QS_MAX_WEIGHTS];	/* plus one */
	struct qs_contender contenders[QS_MAX_CLAIMS + 1];
	struct qs_party tenants[QS_MAX_CLAIMS + 1], lanes[2 * QS_MAX_CLAIMS + 1];
	u32 count;
};

struct qs_hearing {
	u64 order, until_ns;
};

struct qs_controller {
	struct qs_map map;
	struct qs_controller_terms terms;
	struct qs_controller_counters counters;
	u64 link_bps;		/* of all the host's links */
	u64 period_ns;		/* between runs */
	u64 hurried_ns;		/* of the last run that a message asked for */
	bool has_news;
	u64 order;
	struct qs_hearing *hearings;	/* by peer */
	struct qs_message outgoing;
	/* Takes a message that is sound, which may be the controller's own. */
	void (*act_on)(struct qs_controller *controller, u32 peer, const struct qs_message *message, u64 now_ns);
	struct qs_arbiter *arbiters;
	u32 arbiter_count;
	struct qs_meter_of_port meter;
	struct qs_claimant claimant;
	struct qs_desk desk;
};

#define qs_for_each_stake(stake, claimant, crossing)							\
	for ((stake) = &(claimant)->stakes[(crossing)->first_stake]; (stake) != (claimant)->stakes;	\
	     (stake) = &(claimant)->stakes[(stake)->next_at_port])

static inline const struct qs_port *qs_port_of(const struct qs_controller *controller, const struct qs_arbiter *arbiter)
{
	return &controller->map.ports[arbiter->port];
}

static inline bool qs_is_metered(const struct qs_controller *controller, u32 port)
{
	return controller->map.ports[port].flags & QS_PORT_METERED;
}

/* Sums and products of rates within this range do not overflow. */
static inline u64 qs_within_range(u64 bps)
{
	return qs_least(bps, QS_MAX_RATE_BPS);
}

static inline u64 qs_bytes_in(u64 bps, u64 duration_ns)
{
	return bps / 1000 * qs_least(duration_ns, 500 * QS_MS) / 8000000;
}

static inline u64 qs_time_for(u64 bytes, u64 bps)
{
	return bytes * 8000000 / qs_most(bps / 1000, 1);
}

static inline u64 qs_rate_over(u64 bytes, u64 duration_ns)
{
	return qs_least(qs_least(bytes, 1ULL << 40) * 8000000 / (duration_ns ?: 1), QS_MAX_RATE_BPS / 1000) * 1000;
}

/* A moving average with the time constant @memory_ns, after @bytes in @elapsed_ns. */
static inline u64 qs_average_bps(u64 bps, u64 bytes, u64 elapsed_ns, u64 memory_ns)
{
	u64 kept = elapsed_ns < memory_ns ? qs_level_of(memory_ns - elapsed_ns, memory_ns) : 0;

	return qs_least(qs_at_level(bps, kept) + qs_rate_over(bytes, qs_most(elapsed_ns, memory_ns)), QS_MAX_RATE_BPS);
}

/* A count of bytes after a change that may be below 0. */
static inline u64 qs_bytes_after(u64 bytes, s64 change)
{
	return change < 0 && bytes < -change ? 0 : bytes + change;
}

static inline u64 qs_distance(u64 one, u64 other)
{
	return one > other ? one - other : other - one;
}

static inline u64 qs_period_at(const struct qs_controller *controller, u64 bps)
{
	return qs_most(controller->terms.least_period_ns,
		       qs_least(qs_time_for(QS_PERIOD_BYTES, bps), QS_LONGEST_PERIOD_NS));
}

/* How long word of a port stays fresh. A lease is four of these, so that a host may be late or a message lost. */
static inline u64 qs_refresh_at(u64 pace_ns)
{
	return qs_least(qs_most(QS_PACES_TO_REFRESH * pace_ns, 20 * QS_MS), QS_LONGEST_LEASE_NS / 4);
}

/* Has the gauge tell of traffic above @bps within about a period. With 0 it counts nothing. */
static inline void qs_gauge_set(const struct qs_controller *controller, struct qs_gauge *gauge, u64 bps)
{
	u64 step_bytes = qs_most(qs_bytes_in(bps, qs_period_at(controller, bps)), QS_LEAST_STEP_BYTES);

	qs_write(&gauge->step_ns, qs_time_for(step_bytes, bps));
	qs_write(&gauge->step_bytes, bps ? step_bytes : 0);
}

/* Brings the lane's `sending_bps` up to date, and gives its bytes since the last run. */
u64 qs_lane_measure(struct qs_rate_lane *lane, u64 period_ns, u64 pace_ns, u64 now_ns);

/* Sets the lane's rate, and adds it to the claims at each open port on its way. */
void qs_lane_run(struct qs_controller *controller, struct qs_rate_lane *lane, u64 now_ns);

struct qs_stake *qs_stake_find(struct qs_claimant *claimant, u32 port, u64 tenant);
/* NULL if there is no room. */
struct qs_stake *qs_stake_add(struct qs_claimant *claimant, u32 port, u64 tenant);
/* @link is what points to the stake in its port's list. */
void qs_stake_remove(struct qs_claimant *claimant, u16 *link);

/* After a new map. */
void qs_claimant_prepare(struct qs_controller *controller);
void qs_claimant_hear(struct qs_controller *controller, u32 peer, u32 port, const struct qs_message *message,
		      u64 now_ns);
/* Sets the lanes' rates, and sends its claims. Returns whether it must be run again. */
bool qs_claimant_run(struct qs_controller *controller, struct qs_rate_lane *const *lanes, u32 count, u64 now_ns);

void qs_petitions_hear(struct qs_controller *controller, u32 peer, u32 port, const struct qs_message *message,
		       u64 now_ns);
/* Drops the hosts whose lease is over, and the claims that are theirs or of an earlier round. */
void qs_petitions_sweep(struct qs_arbiter *arbiter, u64 now_ns);
/* What the hosts have sent since the last call, which is below 0 if that counted too much. */
s64 qs_petitions_count_bytes(struct qs_arbiter *arbiter, u64 now_ns);

/* Sets the arbiter's verdict, and leaves each tenant's grant on the desk. */
void qs_divide_port(struct qs_controller *controller, struct qs_arbiter *arbiter, s64 sent_bytes, u64 now_ns);

/* Divides its port, and sends its grants. Returns whether it must be run again. */
bool qs_arbiter_run(struct qs_controller *controller, struct qs_arbiter *arbiter, u64 now_ns);

/* After a new map, which has @port as the host's downlink, or NULL. */
void qs_meter_prepare(struct qs_controller *controller, const struct qs_port *port);
/* When one of the host's links was last busy. */
u64 qs_meter_busy_ns(const struct qs_controller *controller);
void qs_meter_start(struct qs_controller *controller, u64 now_ns);
void qs_meter_stop(struct qs_controller *controller);
/* Hosts have sent @claimed_bytes since the last reading, which is below 0 if that counted too many. */
void qs_meter_read(struct qs_controller *controller, const struct qs_arbiter *arbiter, s64 claimed_bytes, u64 now_ns);

#endif
