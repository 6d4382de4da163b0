/*
 * A modelled fabric for real controllers, one to each host.
 *
 *   hosts of rack 0 ── trunk ──► hosts of rack 1        any host ──► gateway, which has no agent
 *
 * Senders emit GSO packets through their lanes' pacers, and ignore loss. A port is one queue that
 * drops its tail. Feedback waits in its receiver's port, and may be late, lost or reordered besides.
 */
#include "check.h"

#include "../../kmod/core/rates/controller.h"

#define US 1000ULL
#define GBIT 1000000000ULL
#define MOST_HOSTS 257
#define MOST_FLOWS 600
#define MOST_TENANTS 16
#define MOST_LETTERS 8192
#define GSO_BYTES 65536.0
#define GREEDY 1e18
#define STRANGER 5

struct flow {
	u32 from, to, tenant;		/* `to` may be the gateway, whose number follows the hosts' */
	u64 guarantee_bps;
	double offered_bps;		/* or GREEDY, and then it sends what it is given as `backlog` */
	double backlog;
	bool has_no_agent, is_to_stranger, is_dedicated;

	struct qs_rate_lane lane;
	bool has_lane;
	double credit, queued[2], moving, delivered, dropped;
};

struct port {
	double speed_bps, queued, most_queued, incoming, admitted_part, served_part;
};

struct host {
	struct qs_controller *controller;
	struct qs_traffic traffic;
	struct qs_rate_map *map;
	u64 wake_ns, runs;
	double credit;
	u32 turn, flow_count;
	struct flow *flows[MOST_FLOWS];
	bool is_dead;
};

struct letter {
	u64 due_ns;
	u32 to, len;
	u64 bytes[QS_MAX_FEEDBACK_LEN / 8];
};

struct terms {
	u32 hosts, first_of_rack_1;	/* with 0, there is one rack */
	u64 speed_bps, trunk_bps, gateway_bps, safe_trunk_bps;
	u64 weights[MOST_TENANTS], cap_of_tenant;
	double buffer;
	u64 least_period_ns, lane_period_ns;
	u64 delay_ns, jitter_ns;
	u32 loss_percent;
	bool has_classes;	/* as the map says; the modelled ports still have one queue */
};

static struct world {
	struct terms terms;
	u64 now_ns, period_ns, step_ns, messages, message_bytes;
	struct host hosts[MOST_HOSTS];
	struct port ports[MOST_HOSTS + 2];	/* the hosts' downlinks, the gateway's, and the trunk */
	struct flow flows[MOST_FLOWS];
	u32 flow_count, letter_count;
} world;

static struct letter letters[MOST_LETTERS];

#define GATEWAY (world.terms.hosts)
#define TRUNK (world.terms.hosts + 1)

static u64 sign(void *context, const struct qs_peer *peer, const void *bytes, u32 len)
{
	u64 mix = (peer->key[0] + 1) * 0xbf58476d1ce4e5b9ULL;
	u32 i;

	for (i = 0; i < len / 8; i++)
		mix = (mix ^ mix >> 31 ^ ((const u64 *)bytes)[i]) * 0x9e3779b97f4a7c15ULL + 1;
	return mix;
}

static void post(void *context, const struct qs_peer *peer, const void *bytes, u32 len)
{
	struct letter *letter = &letters[world.letter_count];
	struct port *port = &world.ports[peer->id - 1];

	world.messages++;
	world.message_bytes += len + 42;
	CHECK(len <= QS_MAX_FEEDBACK_LEN && world.letter_count < MOST_LETTERS);
	if (draw(100) < world.terms.loss_percent)
		return;
	letter->due_ns = world.now_ns + world.terms.delay_ns + draw(world.terms.jitter_ns + 1) +
			 port->queued * 8e9 / port->speed_bps;
	letter->to = peer->id - 1;
	letter->len = len;
	memcpy(letter->bytes, bytes, len);
	world.letter_count++;
}

static const struct qs_controller_ops world_ops = { sign, post };

static bool crosses_trunk(u32 from, u32 to)
{
	return from < world.terms.first_of_rack_1 && to >= world.terms.first_of_rack_1 && to != GATEWAY;
}

static size_t map_size(void)
{
	return sizeof(struct qs_rate_map) + world.terms.hosts * sizeof(struct qs_peer) +
	       (TRUNK + 1) * sizeof(struct qs_port) + (GATEWAY + 1) * sizeof(struct qs_place) +
	       MOST_TENANTS * sizeof(struct qs_weight);
}

static struct qs_rate_map *map_for(u32 self)
{
	const struct terms *terms = &world.terms;
	struct qs_rate_map *map = calloc(1, map_size());
	struct qs_peer *peers = (void *)(map + 1);
	struct qs_port *ports = (void *)(peers + terms->hosts);
	struct qs_place *places = (void *)(ports + TRUNK + 1);
	struct qs_weight *weights = (void *)(places + GATEWAY + 1);
	u32 i;

	*map = (struct qs_rate_map){ { terms->speed_bps }, terms->hosts, TRUNK + 1, GATEWAY + 1, MOST_TENANTS, self };
	for (i = 0; i < terms->hosts; i++)
		peers[i] = (struct qs_peer){ .id = i + 1, .key = { self ^ i } };
	for (i = 0; i <= TRUNK; i++) {
		u64 bps = world.ports[i].speed_bps;

		if (i < terms->hosts)
			ports[i] = (struct qs_port){ i + 1, bps, bps, terms->cap_of_tenant ? terms->weights[terms->cap_of_tenant] : 0,
						     0, MOST_TENANTS, { i, QS_NO_INDEX }, QS_PORT_METERED };
		else
			ports[i] = (struct qs_port){ i + 1, bps, terms->safe_trunk_bps ?: bps, bps / terms->hosts,
						     0, MOST_TENANTS, { 0, 1, QS_NO_INDEX } };
		ports[i].flags |= terms->has_classes ? QS_PORT_HAS_CLASSES : 0;
	}
	for (i = 0; i <= GATEWAY; i++) {
		places[i] = (struct qs_place){ { i == self ? QS_NO_INDEX : i, QS_NO_INDEX, QS_NO_INDEX } };
		if (crosses_trunk(self, i))
			places[i].ports[1] = TRUNK;
	}
	for (i = 0; i < MOST_TENANTS; i++)
		weights[i] = (struct qs_weight){ i, terms->weights[i] ?: QS_MIN_RATE_BPS, i && i == terms->cap_of_tenant };
	CHECK(!qs_rate_map_fault(map, map_size()));
	return map;
}

static void end_world(void)
{
	u32 i;

	for (i = 0; i < world.terms.hosts; i++) {
		free(world.hosts[i].controller);
		free(world.hosts[i].map);
	}
	memset(&world, 0, sizeof(world));
}

/* What is left out is as on the module, with a buffer of 800 µs or 1 MB. */
static void begin_world(struct terms terms)
{
	u32 i;

	end_world();
	terms.least_period_ns = terms.least_period_ns ?: 100 * US;
	terms.lane_period_ns = terms.lane_period_ns ?: 2 * US;
	terms.buffer = terms.buffer ?: qs_most(1e6, terms.speed_bps / 10000);
	terms.delay_ns = terms.delay_ns ?: 20 * US;
	world.terms = terms;
	world.now_ns = SECOND;
	world.period_ns = qs_most(terms.least_period_ns, 2 * GSO_BYTES * 8e9 / terms.speed_bps);
	world.step_ns = world.period_ns / 4;
	for (i = 0; i < terms.hosts; i++)
		world.ports[i].speed_bps = terms.speed_bps;
	world.ports[GATEWAY].speed_bps = terms.gateway_bps ?: terms.speed_bps;
	world.ports[TRUNK].speed_bps = terms.trunk_bps ?: terms.speed_bps;
	for (i = 0; i < terms.hosts; i++) {
		struct host *host = &world.hosts[i];
		struct qs_controller_terms own = { &world_ops, host, &host->traffic, terms.least_period_ns, terms.lane_period_ns };

		host->map = map_for(i);
		host->controller = qs_controller_init(calloc(1, qs_controller_size(host->map)), host->map, &own);
	}
}

static struct flow *add_flow(struct flow terms)
{
	struct flow *flow = &world.flows[world.flow_count++];
	struct host *host = &world.hosts[terms.from];

	*flow = terms;
	flow->guarantee_bps = terms.guarantee_bps ?: world.terms.weights[terms.tenant];
	flow->backlog = terms.offered_bps == GREEDY && !terms.backlog ? GREEDY : terms.backlog;
	host->flows[host->flow_count++] = flow;
	return flow;
}

static inline struct flow *add_greedy(u32 from, u32 to, u32 tenant)
{
	return add_flow((struct flow){ from, to, tenant, .offered_bps = GREEDY });
}

static double bytes_in_step(double bps)
{
	return bps * world.step_ns / 8e9;
}

static bool is_held(const struct flow *flow)
{
	return flow->has_lane && flow->lane.rate_bps && flow->lane.rate_bps != QS_FREE;
}

/* The module splits a packet that would take over 2 ms. */
static double packet_of(const struct flow *flow)
{
	double bytes = is_held(flow) && flow->lane.rate_bps / 4000 < GSO_BYTES ? 1500 : GSO_BYTES;

	if (flow->offered_bps < GSO_BYTES * 4000)
		bytes = 1500;
	return flow->offered_bps == GREEDY && flow->backlog < bytes ? flow->backlog ?: bytes : bytes;
}

static void count_on(struct host *host, struct qs_gauge *gauge, u32 bytes)
{
	if (qs_gauge_count(gauge, bytes) && qs_gauge_is_high(gauge, world.now_ns) && !host->wake_ns)
		host->wake_ns = world.now_ns;
}

static bool send_packet(struct host *host, struct flow *flow)
{
	u32 place = flow->is_to_stranger ? STRANGER : QS_STRANGE_PLACES + flow->to;
	u8 flags = flow->has_no_agent || host->is_dead ? 0 : qs_traffic_place(&host->traffic, place);
	double bytes = packet_of(flow);

	if (flow->backlog < bytes || (is_held(flow) && flow->credit < 0))
		return false;
	if (flags & QS_PLACE_WATCHED && !flow->has_lane) {
		flow->lane = (struct qs_rate_lane){ flow->tenant, flow->guarantee_bps, .place = place,
						    .is_limited = !flow->is_dedicated, .may_borrow = true };
		flow->has_lane = true;
	}
	if (flags & QS_PLACE_UNMETERED)
		count_on(host, &host->traffic.departures, bytes);
	flow->lane.sent_bytes += bytes;
	flow->credit -= bytes;
	flow->backlog -= bytes;
	flow->moving += bytes;
	host->credit -= bytes;
	return true;
}

static void send_step(struct host *host)
{
	double burst_ns = qs_controller_burst_ns(host->controller), link_bytes = bytes_in_step(world.terms.speed_bps);
	u32 refusals = 0, i;

	for (i = 0; i < host->flow_count; i++) {
		struct flow *flow = host->flows[i];
		double most = is_held(flow) ? flow->lane.rate_bps * burst_ns / 8e9 : 0;

		if (flow->offered_bps != GREEDY && flow->backlog < 4 * GSO_BYTES + flow->offered_bps / 1600)
			flow->backlog += bytes_in_step(flow->offered_bps);
		flow->credit += is_held(flow) ? bytes_in_step(flow->lane.rate_bps) : GREEDY;
		flow->credit = flow->credit < most ? flow->credit : most;
	}
	host->credit = (host->credit < 0 ? host->credit : 0) + link_bytes;
	while (host->credit > 0 && refusals < host->flow_count)
		refusals = send_packet(host, host->flows[host->turn++ % host->flow_count]) ? 0 : refusals + 1;
}

static u32 port_at(const struct flow *flow, u32 hop)
{
	return hop ? flow->to : crosses_trunk(flow->from, flow->to) ? TRUNK : QS_NO_INDEX;
}

/* Moves each flow's bytes through its trunk, or through its last port. */
static void serve_ports(u32 hop)
{
	struct flow *flow, *end = world.flows + world.flow_count;
	u32 i;

	for (flow = world.flows; flow < end; flow++) {
		if (port_at(flow, hop) != QS_NO_INDEX)
			world.ports[port_at(flow, hop)].incoming += flow->moving;
	}
	for (i = hop ? 0 : TRUNK; i <= (hop ? GATEWAY : TRUNK); i++) {
		struct port *port = &world.ports[i];
		double served = bytes_in_step(port->speed_bps), room = world.terms.buffer + served - port->queued;

		port->admitted_part = port->incoming > room ? room / port->incoming : 1;
		port->queued += port->incoming * port->admitted_part;
		served = served < port->queued ? served : port->queued;
		port->served_part = served ? served / port->queued : 0;
		port->queued -= served;
		port->most_queued = port->queued > port->most_queued ? port->queued : port->most_queued;
		port->incoming = 0;
		if (i < GATEWAY && served >= 1)
			count_on(&world.hosts[i], &world.hosts[i].traffic.arrivals[0], served);
	}
	for (flow = world.flows; flow < end; flow++) {
		struct port *port = &world.ports[port_at(flow, hop) == QS_NO_INDEX ? 0 : port_at(flow, hop)];

		if (port_at(flow, hop) == QS_NO_INDEX)
			continue;
		flow->dropped += flow->moving * (1 - port->admitted_part);
		flow->queued[hop] += flow->moving * port->admitted_part;
		flow->moving = flow->queued[hop] * port->served_part;
		flow->queued[hop] -= flow->moving;
		if (!hop)
			continue;
		if (flow->is_to_stranger && qs_traffic_counts_strangers(&world.hosts[flow->to].traffic))
			world.hosts[flow->to].traffic.stranger_bytes[STRANGER] += flow->moving;
		flow->delivered += flow->moving;
		flow->moving = 0;
	}
}

static int by_due(const void *one, const void *other)
{
	u64 one_ns = (*(struct letter *const *)one)->due_ns, other_ns = (*(struct letter *const *)other)->due_ns;

	return one_ns != other_ns ? (one_ns > other_ns ? 1 : -1) : *(char *const *)one - *(char *const *)other;
}

static void deliver_letters(void)
{
	static struct letter *due[MOST_LETTERS];
	u32 count = 0, kept = 0, i;

	for (i = 0; i < world.letter_count; i++) {
		if (letters[i].due_ns <= world.now_ns)
			due[count++] = &letters[i];
	}
	qsort(due, count, sizeof(*due), by_due);
	for (i = 0; i < count; i++) {
		struct host *host = &world.hosts[due[i]->to];
		u64 wake_ns = host->is_dead ? 0 : qs_controller_hear(host->controller, due[i]->bytes, due[i]->len, world.now_ns);

		if (wake_ns && (!host->wake_ns || wake_ns < host->wake_ns))
			host->wake_ns = wake_ns;
	}
	for (i = 0; count && i < world.letter_count; i++) {
		if (letters[i].due_ns > world.now_ns)
			memmove(&letters[kept++], &letters[i], offsetof(struct letter, bytes) + letters[i].len);
	}
	world.letter_count -= count;
}

static void run_host(struct host *host)
{
	struct qs_rate_lane *lanes[MOST_FLOWS];
	u32 count = 0, i;

	for (i = 0; i < host->flow_count; i++) {
		struct flow *flow = host->flows[i];

		flow->lane.is_waiting = is_held(flow) && flow->credit < 0 && flow->backlog >= packet_of(flow);
		if (flow->has_lane)
			lanes[count++] = &flow->lane;
	}
	host->wake_ns = qs_controller_run(host->controller, lanes, count, world.now_ns);
	host->runs++;
	for (i = 0; i < host->flow_count; i++)
		host->flows[i]->has_lane &= !host->flows[i]->lane.is_spent;
}

static void step(void)
{
	u32 i;

	world.now_ns += world.step_ns;
	deliver_letters();
	for (i = 0; i < world.terms.hosts; i++) {
		struct host *host = &world.hosts[i];

		if (host->wake_ns && host->wake_ns <= world.now_ns + world.step_ns / 2 && !host->is_dead)
			run_host(host);
		send_step(host);
	}
	serve_ports(0);
	serve_ports(1);
}

/* Runs for so long, after which each flow has what it delivered and dropped in that time. */
static void run_for(u64 duration_ns)
{
	u64 until_ns = world.now_ns + duration_ns;
	u32 i;

	for (i = 0; i < world.flow_count; i++)
		world.flows[i].delivered = world.flows[i].dropped = 0;
	for (i = 0; i <= TRUNK; i++)
		world.ports[i].most_queued = 0;
	world.messages = world.message_bytes = 0;
	while (world.now_ns < until_ns)
		step();
}

static double delivered_by(u32 tenant)
{
	double bytes = 0;
	u32 i;

	for (i = 0; i < world.flow_count; i++)
		bytes += tenant == MOST_TENANTS || world.flows[i].tenant == tenant ? world.flows[i].delivered : 0;
	return bytes;
}

static inline double all_delivered(void)
{
	return delivered_by(MOST_TENANTS);
}

static inline double all_dropped(void)
{
	double bytes = 0;
	u32 i;

	for (i = 0; i < world.flow_count; i++)
		bytes += world.flows[i].dropped;
	return bytes;
}

static inline double bps_of(double bytes, u64 duration_ns)
{
	return bytes * 8e9 / duration_ns;
}
