/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * What controllers say to each other. A message is about one port, and is a header and then
 * its entries, all little-endian. Each says how long it holds, so nothing outlives its sender.
 */
#ifndef _QS_CORE_RATES_FEEDBACK_H
#define _QS_CORE_RATES_FEEDBACK_H

#include "controller.h"

/* What one tenant's lanes on one host send across the port. */
struct qs_claim {
	u64 tenant;
	u64 hungry_weight_bps;	/* of the lanes that wait for this port's grant */
	u64 calm_bps;		/* what the others send */
	u64 unheld_bps;		/* the part of that from lanes that only a switch's queue holds back */
	u64 calm_weight_bps;	/* their weight, as if each sent as much for its weight as the busiest */
};

/* Each of a tenant's lanes may send its weight times @level, and at most @share_bps. */
struct qs_grant {
	u64 tenant;
	u64 share_bps;
	u64 level;
};

/* A host's claims take the place of all that it made in an earlier round. */
struct qs_claims_head {
	u64 sent_bytes;		/* across the port, ever */
	u64 sending_bps;
	u64 link_bps;		/* the most that the host can send */
	u32 round;
	u32 is_loud;		/* it sends more than the port's quiet rate */
};

#define QS_STRANGE_WORDS (QS_STRANGE_PLACES / 64)

/* With a lease of 0, the port is not busy, and its arbiter wants no more claims. */
struct qs_grants_head {
	u64 level;		/* for a tenant that has no grant */
	u64 slack_bps;		/* a claim that moves by less is no news */
	u64 strangers[QS_STRANGE_WORDS];	/* the strange places that lie beyond the port */
	u32 pace_ns;		/* the least time between two rounds of a host's claims */
	u32 safe_part;		/* of a granted rate, as a level */
};

enum qs_message_kind {
	QS_CLAIMS = 1,
	QS_GRANTS = 2,
};

struct qs_message_head {
	u8 magic[4];
	u32 pad;
	u64 signature;		/* of all that follows */
	u64 from, to, port;	/* ids */
	u64 order;		/* above that of its sender's last message */
	u32 lease_ns;
	u16 kind, count;
	union {
		struct qs_claims_head claims;
		struct qs_grants_head grants;
	};
};

#define QS_ENTRIES_OF(type) ((QS_MAX_FEEDBACK_LEN - sizeof(struct qs_message_head)) / sizeof(type))

struct qs_message {
	struct qs_message_head head;
	union {
		struct qs_claim claims[QS_ENTRIES_OF(struct qs_claim)];
		struct qs_grant grants[QS_ENTRIES_OF(struct qs_grant)];
	};
};

/* No lease is longer, so a controller that stops holds nobody back for more than this. */
#define QS_LONGEST_LEASE_NS 400000000ULL

/* Starts the controller's one outgoing message, which qs_feedback_send() may then send many times. */
struct qs_message *qs_feedback_begin(struct qs_controller *controller, enum qs_message_kind kind,
				     u32 port, u64 lease_ns);

bool qs_feedback_is_full(const struct qs_message *message);

void qs_feedback_send(struct qs_controller *controller, u32 peer, u64 now_ns);

/* Whether the datagram is a message for this host, from a peer, and newer than that peer's last. If so, it is acted on. */
bool qs_feedback_take(struct qs_controller *controller, const void *bytes, u32 len, u64 now_ns);

#endif
