/* The rate controller, in the fabric that rates-world.h models. */
#include "rates-world.h"

#define TEN_G (10 * GBIT)
#define BEST_EFFORT 0

static u64 periods(u32 count)
{
	return count * world.period_ns;
}

static double part_of(double bytes, u64 duration_ns, u32 port)
{
	return bps_of(bytes, duration_ns) / world.ports[port].speed_bps;
}

/* Weighted max-min by bisection, which shares no code with the controller. */
static double level_for(const double *weights, const double *demands, u32 count, double room)
{
	double low = 0, high = 1e12;

	for (u32 turn = 0; turn < 80; turn++) {
		double level = (low + high) / 2, sum = 0;

		for (u32 i = 0; i < count; i++)
			sum += demands[i] < weights[i] * level ? demands[i] : weights[i] * level;
		*(sum > room ? &high : &low) = level;
	}
	return low;
}

static void fair_shares(u32 port, double *shares)
{
	double weights[MOST_TENANTS], demands[MOST_TENANTS] = {}, level;

	for (u32 i = 0; i < MOST_TENANTS; i++)
		weights[i] = world.terms.weights[i];
	for (u32 i = 0; i < world.flow_count; i++)
		demands[world.flows[i].tenant] += world.flows[i].offered_bps;
	level = level_for(weights, demands, MOST_TENANTS, world.ports[port].speed_bps);
	for (u32 i = 0; i < MOST_TENANTS; i++)
		shares[i] = demands[i] < weights[i] * level ? demands[i] : weights[i] * level;
}

/* Gives the port that its flows contend for: a downlink, a trunk, or a gateway's. Each sender has one flow. */
static u32 draw_world(u32 senders)
{
	static const u64 speeds[] = { GBIT / 10, GBIT, TEN_G, 25 * GBIT, 100 * GBIT };
	u32 tenants = 2 + draw(senders < 8 ? senders - 1 : 7), kind = draw(3), parts[MOST_TENANTS], all_parts = 0;
	struct terms terms = { .hosts = senders + 4, .speed_bps = speeds[draw(5)], .loss_percent = draw(2) * draw(10) };
	u64 port_bps = kind ? terms.speed_bps / (1 + draw(2)) : terms.speed_bps;

	if (!draw(3)) {
		terms.least_period_ns = 2 * MS;
		terms.lane_period_ns = 40 * US;
		terms.buffer = qs_most(1e6, terms.speed_bps / 800);
	}
	terms.delay_ns = 10 * US + draw(2) * draw(MS);
	terms.jitter_ns = draw(2) * draw(500 * US);
	terms.first_of_rack_1 = kind == 1 ? senders : 0;
	terms.trunk_bps = terms.gateway_bps = port_bps;
	for (u32 i = 0; i < tenants; i++)
		all_parts += parts[i] = 1 + draw(10);
	for (u32 i = 0, reserved = 30 + draw(65); i < tenants; i++)
		terms.weights[i] = port_bps / 100 * reserved * parts[i] / all_parts;
	begin_world(terms);
	for (u32 i = 0; i < senders; i++) {
		u32 tenant = i < tenants ? i : draw(tenants), to = kind == 2 ? GATEWAY : senders + kind * draw(4);

		add_flow((struct flow){ i, to, tenant,
					.offered_bps = i < 2 || draw(2) ? GREEDY : port_bps * (1. + draw(50)) / 100 / senders });
	}
	return kind == 0 ? senders : kind == 1 ? TRUNK : GATEWAY;
}

/* In a round, each of the senders can be heard and answered, and can send a few GSO packets. */
static u64 round_ns(u32 port, u32 senders)
{
	u64 period_ns = qs_most(world.terms.least_period_ns, 2 * GSO_BYTES * 8e9 / world.ports[port].speed_bps);

	return qs_most(period_ns * qs_most(3, senders) / 3, world.terms.delay_ns + world.terms.jitter_ns);
}

static u32 flows_of(u32 tenant)
{
	u32 count = 0;

	for (u32 i = 0; i < world.flow_count; i++)
		count += world.flows[i].tenant == tenant;
	return count;
}

static void check_drawn_world(u32 senders)
{
	u32 port = draw_world(senders);
	u64 window_ns = 60 * round_ns(port, senders);
	double shares[MOST_TENANTS], speed_bps = world.ports[port].speed_bps;

	fair_shares(port, shares);
	run_for(2 * window_ns);
	/* Each of two windows on end must be right, so it has settled and does not swing. */
	for (u32 window = 0; window < 2; window++) {
		run_for(window_ns);
		CHECK(part_of(all_delivered(), window_ns, port) > 0.95);
		CHECK(all_dropped() < 0.005 * all_delivered());
		CHECK(part_of(world.message_bytes, window_ns, port) < 0.02);
		for (u32 tenant = 0; tenant < MOST_TENANTS; tenant++) {
			double bps = bps_of(delivered_by(tenant), window_ns), owed_bps = world.terms.weights[tenant];
			/* A window may end just before each of the tenant's senders sends a packet. */
			double packets_bps = bps_of(flows_of(tenant) * GSO_BYTES, window_ns);

			CHECK(bps + packets_bps >= 0.99 * (shares[tenant] < owed_bps ? shares[tenant] : owed_bps));
			CHECK(__builtin_fabs(bps - shares[tenant]) < 0.03 * speed_bps + packets_bps);
		}
	}
}

static void ports_settle_at_fair_shares(void)
{
	for (u32 i = 0; i < 200; i++) {
		seed_draws(i);
		check_drawn_world(2 + draw(12));
	}
}

static void so_do_ports_with_hundreds_of_senders(void)
{
	seed_draws(64);
	check_drawn_world(64);
	seed_draws(252);
	check_drawn_world(252);
}

/* Best effort, a tenant owed 60% and one owed 5%, on eight hosts. */
static struct terms usual_terms(void)
{
	return (struct terms){ .hosts = 8, .speed_bps = TEN_G, .weights = { 0.15 * TEN_G, 0.6 * TEN_G, 0.05 * TEN_G } };
}

static u64 all_runs(void)
{
	u64 runs = 0;

	for (u32 i = 0; i < world.terms.hosts; i++)
		runs += world.hosts[i].runs;
	return runs;
}

static void nothing_runs_while_no_port_is_busy(void)
{
	struct flow *burst;
	u64 runs;

	begin_world(usual_terms());
	add_flow((struct flow){ 1, 0, 2, .offered_bps = 0.02 * TEN_G });
	add_flow((struct flow){ 2, GATEWAY, BEST_EFFORT, .offered_bps = 0.02 * TEN_G });
	run_for(50 * MS);
	CHECK(!all_runs() && !world.messages);

	burst = add_flow((struct flow){ 3, 0, 1, .offered_bps = GREEDY, .backlog = 8e6 });
	run_for(200 * MS);
	CHECK(burst->delivered > 7.99e6 && world.messages);
	runs = all_runs();
	run_for(50 * MS);
	CHECK(all_runs() == runs && !world.messages && !world.flows[0].has_lane);
	CHECK(!qs_traffic_place(&world.hosts[3].traffic, QS_STRANGE_PLACES));
}

static void a_lone_sender_is_never_held_for_a_fifo_port(void)
{
	for (u32 way = 0; way < 3; way++) {
		struct terms terms = usual_terms();
		struct flow *flow;

		terms.first_of_rack_1 = way == 1 ? 4 : 0;
		terms.delay_ns = way * 400 * US;
		begin_world(terms);
		flow = add_flow((struct flow){ 2, way == 2 ? GATEWAY : 5, 2, .offered_bps = GREEDY, .backlog = 1 });
		for (u32 transfer = 0; transfer < 60; transfer++) {
			flow->backlog = 1e5 * (1 + draw(100));
			for (u32 rest = draw(200); flow->backlog || rest--; step())
				CHECK(!is_held(flow));
		}
	}
}

/* A lane with no grant is marked into two classes there, and any queue would reorder it. */
static void a_sender_that_fills_a_port_with_classes_keeps_a_grant_that_does_not_slow_it(void)
{
	for (u32 way = 0; way < 3; way++) {
		struct terms terms = usual_terms();
		struct flow *flow;

		terms.first_of_rack_1 = way == 1 ? 4 : 0;
		terms.safe_trunk_bps = 0.6 * TEN_G;
		terms.has_classes = true;
		begin_world(terms);
		flow = add_greedy(2, way == 2 ? GATEWAY : 5, 2);
		run_for(2 * MS);
		for (u32 turn = 0; turn < 40; turn++) {
			/* TCP wavers, and so at times asks for less than the port lends. */
			flow->offered_bps = turn % 2 ? 0.8 * TEN_G : GREEDY;
			flow->backlog = turn % 2 ? 0 : GREEDY;
			for (u64 until_ns = world.now_ns + 3 * MS; world.now_ns < until_ns; step())
				CHECK(is_held(flow) && flow->lane.rate_bps > TEN_G && flow->lane.safe_bps == QS_FREE);
		}
		flow->offered_bps = 0.5 * TEN_G;
		run_for(60 * MS);
		CHECK(!is_held(flow));
	}
}

static void check_waking(u64 speed_bps, u64 delay_ns, double buffer)
{
	struct flow *bulk, *waking;

	begin_world((struct terms){ .hosts = 4, .speed_bps = speed_bps, .buffer = buffer, .delay_ns = delay_ns,
				    .weights = { 0.15 * speed_bps, 0.6 * speed_bps, 0.05 * speed_bps } });
	bulk = add_greedy(1, 0, 2);
	waking = add_flow((struct flow){ 2, 0, 1, .offered_bps = GREEDY, .backlog = 1 });
	for (u32 turn = 0; turn < 10; turn++) {
		waking->backlog = 0;
		run_for(3 * delay_ns + periods(8 + draw(400)));
		run_for(MS);
		CHECK(part_of(bulk->delivered, MS, 0) > 0.95);
		waking->backlog = GREEDY;
		run_for(4 * MS);
		CHECK(delay_ns >= MS || !all_dropped());
		run_for(MS);
		CHECK(part_of(waking->delivered, MS, 0) > 0.6);
	}
}

static void a_waking_tenant_has_its_guarantee_within_5_ms(void)
{
	check_waking(TEN_G, 20 * US, 1e6);
	check_waking(25 * GBIT, 20 * US, 2e6);
	check_waking(TEN_G, MS, 1e6);
}

static void on_and_off_traffic_fills_the_port(void)
{
	double delivered = 0, dropped = 0;
	u64 elapsed_ns = 0;

	begin_world(usual_terms());
	add_greedy(1, 0, 2);
	for (u32 host = 2; host < 6; host++)
		add_flow((struct flow){ host, 0, host % 2, .offered_bps = GREEDY, .backlog = 1 });
	for (u32 turn = 0; turn < 200; turn++) {
		u64 before_ns = world.now_ns;

		world.flows[1 + draw(4)].backlog += 1e4 * (1 + draw(400));
		run_for(periods(1 + draw(80)));
		delivered += all_delivered();
		dropped += all_dropped();
		elapsed_ns += world.now_ns - before_ns;
	}
	CHECK(part_of(delivered, elapsed_ns, 0) > 0.96);
	CHECK(dropped < 0.01 * delivered);
}

static void many_quiet_senders_are_held_together(void)
{
	struct terms terms = usual_terms();

	terms.hosts = 12;
	terms.weights[1] = 0.8 * TEN_G;
	terms.weights[BEST_EFFORT] = 0.075 * TEN_G;
	begin_world(terms);
	add_greedy(1, 0, 1);
	for (u32 i = 0; i < 60; i++)
		add_flow((struct flow){ 2 + i % 10, 0, BEST_EFFORT, .offered_bps = 0.006 * TEN_G });
	run_for(20 * MS);
	run_for(50 * MS);
	CHECK(part_of(delivered_by(1), 50 * MS, 0) > 0.8 && !all_dropped());
}

static void a_tenant_divides_its_share_by_its_guarantees(void)
{
	struct flow *large, *small, *sibling;

	begin_world(usual_terms());
	add_greedy(1, 0, BEST_EFFORT);
	large = add_flow((struct flow){ 2, 0, 1, 3 * GBIT, GREEDY });
	small = add_flow((struct flow){ 3, 0, 1, GBIT, GREEDY });
	sibling = add_flow((struct flow){ 3, 0, 1, 2 * GBIT, GREEDY });
	run_for(20 * MS);
	run_for(50 * MS);
	CHECK_NEAR(delivered_by(1), 4 * delivered_by(BEST_EFFORT), 0.02);
	CHECK_NEAR(large->delivered, 3 * small->delivered, 0.02);
	CHECK_NEAR(sibling->delivered, 2 * small->delivered, 0.02);
}

static void what_one_port_denies_another_lends(void)
{
	struct terms terms = usual_terms();
	struct flow *far, *near, *beside;

	terms.first_of_rack_1 = 4;
	terms.trunk_bps = TEN_G / 2;
	terms.weights[1] = terms.weights[2] = terms.weights[BEST_EFFORT] = GBIT;
	begin_world(terms);
	far = add_greedy(2, 4, 1);
	beside = add_greedy(3, 5, BEST_EFFORT);
	near = add_greedy(6, 4, 2);
	run_for(20 * MS);
	run_for(50 * MS);
	CHECK_NEAR(bps_of(far->delivered, 50 * MS), 0.25 * TEN_G, 0.03);
	CHECK_NEAR(bps_of(beside->delivered, 50 * MS), 0.25 * TEN_G, 0.03);
	CHECK_NEAR(bps_of(near->delivered, 50 * MS), 0.75 * TEN_G, 0.03);
	CHECK(!all_dropped());
}

static void rates_lapse_when_the_arbiter_dies(void)
{
	begin_world(usual_terms());
	add_greedy(1, 0, 1);
	add_greedy(2, 0, 2);
	run_for(10 * MS);
	CHECK(is_held(&world.flows[0]) && is_held(&world.flows[1]));
	world.hosts[0].is_dead = true;
	run_for(100 * MS);
	CHECK(!is_held(&world.flows[0]) && !is_held(&world.flows[1]) && !world.hosts[1].wake_ns);
}

static void a_dead_senders_share_is_lent(void)
{
	begin_world(usual_terms());
	add_greedy(1, 0, 1);
	add_greedy(2, 0, 2);
	run_for(10 * MS);
	world.hosts[1].is_dead = true;
	world.flows[0].backlog = 0;
	run_for(30 * MS);
	run_for(10 * MS);
	CHECK(part_of(delivered_by(2), 10 * MS, 0) > 0.99);
}

static void the_next_arbiter_takes_over_and_hands_back(void)
{
	begin_world(usual_terms());
	add_greedy(2, GATEWAY, 1);
	add_greedy(3, GATEWAY, BEST_EFFORT);
	for (u32 turn = 0; turn < 3; turn++) {
		world.hosts[0].is_dead = turn == 1;
		world.hosts[1].is_dead = turn == 2;
		run_for(100 * MS);
		run_for(20 * MS);
		CHECK_NEAR(delivered_by(1), 4 * delivered_by(BEST_EFFORT), 0.03);
		CHECK(!all_dropped());
	}
}

static void room_is_left_for_a_sender_with_no_agent(void)
{
	struct terms terms = usual_terms();

	terms.weights[1] = 0.3 * TEN_G;
	begin_world(terms);
	add_greedy(1, 0, 1);
	add_greedy(2, 0, 2);
	run_for(10 * MS);
	add_flow((struct flow){ 3, 0, BEST_EFFORT, .offered_bps = 0.3 * TEN_G, .has_no_agent = true });
	run_for(60 * MS);
	run_for(50 * MS);
	CHECK(!all_dropped() && part_of(all_delivered(), 50 * MS, 0) > 0.94);

	/* A flood takes all that was lent, and no host is held under its guarantee for it. */
	world.flows[2].offered_bps = TEN_G;
	run_for(100 * MS);
	CHECK_NEAR(world.flows[0].lane.rate_bps, 0.3 * TEN_G, 0.02);
}

static void an_unknown_address_is_held_only_where_it_arrives(void)
{
	struct flow *stranger;

	begin_world(usual_terms());
	add_greedy(1, 0, 1);
	stranger = add_flow((struct flow){ 2, 0, BEST_EFFORT, .offered_bps = GREEDY, .is_to_stranger = true });
	run_for(20 * MS);
	run_for(20 * MS);
	CHECK_NEAR(delivered_by(1), 4 * stranger->delivered, 0.03);

	stranger->to = GATEWAY;
	add_greedy(3, 0, 2);
	run_for(120 * MS);
	CHECK(is_held(&world.flows[0]) && !is_held(stranger));
}

static void a_capped_tenant_does_not_borrow(void)
{
	struct terms terms = usual_terms();

	terms.cap_of_tenant = 2;
	begin_world(terms);
	for (u32 host = 1; host < 4; host++)
		add_flow((struct flow){ host, 0, 2, .offered_bps = terms.weights[2] });
	run_for(50 * MS);
	run_for(100 * MS);
	CHECK_NEAR(bps_of(delivered_by(2), 100 * MS), terms.weights[2], 0.04);
}

static void a_dedicated_tenant_is_counted_and_not_held(void)
{
	struct flow *dedicated;

	begin_world(usual_terms());
	dedicated = add_flow((struct flow){ 1, 0, 1, .offered_bps = 0.5 * TEN_G, .is_dedicated = true });
	add_greedy(2, 0, 2);
	run_for(20 * MS);
	run_for(50 * MS);
	CHECK(dedicated->has_lane && !is_held(dedicated) && !all_dropped());
	CHECK_NEAR(part_of(delivered_by(2), 50 * MS, 0), 0.49, 0.04);
}

static void what_a_trunk_may_not_carry_is_marked(void)
{
	struct terms terms = usual_terms();

	terms.first_of_rack_1 = 4;
	terms.safe_trunk_bps = 0.78 * TEN_G;
	terms.has_classes = true;
	begin_world(terms);

	/* A tenant that is alone in the reserved queues can harm nobody there, so it stays in order. */
	add_greedy(2, 4, 1);
	run_for(30 * MS);
	CHECK(is_held(&world.flows[0]) && world.flows[0].lane.safe_bps == QS_FREE);

	add_greedy(3, 5, 2);
	run_for(30 * MS);
	CHECK_NEAR(world.flows[0].lane.safe_bps, 0.72 * TEN_G, 0.01);
	CHECK_NEAR(world.flows[1].lane.safe_bps, 0.06 * TEN_G, 0.01);

	/* Best effort that is heard of has its share already. */
	add_flow((struct flow){ 1, 6, BEST_EFFORT, .offered_bps = GREEDY });
	world.flows[2].guarantee_bps = GBIT;
	run_for(30 * MS);
	CHECK(world.flows[0].lane.safe_bps > 0.96 * world.flows[0].lane.rate_bps);
}

static void what_is_lent_beside_a_dead_agent_is_marked(void)
{
	struct terms terms = usual_terms();
	struct flow *borrower;

	terms.has_classes = true;
	begin_world(terms);
	borrower = add_greedy(1, 0, 2);
	add_greedy(3, 0, 1);
	run_for(10 * MS);
	add_flow((struct flow){ 2, 0, 3, .offered_bps = 0.4 * TEN_G, .has_no_agent = true });
	run_for(100 * MS);
	CHECK(is_held(borrower) && borrower->lane.rate_bps > 1.1 * borrower->guarantee_bps);
	CHECK_NEAR(borrower->lane.safe_bps, borrower->guarantee_bps, 0.02);
}

int main(void)
{
	RUN(nothing_runs_while_no_port_is_busy);
	RUN(a_lone_sender_is_never_held_for_a_fifo_port);
	RUN(a_sender_that_fills_a_port_with_classes_keeps_a_grant_that_does_not_slow_it);
	RUN(a_waking_tenant_has_its_guarantee_within_5_ms);
	RUN(on_and_off_traffic_fills_the_port);
	RUN(many_quiet_senders_are_held_together);
	RUN(a_tenant_divides_its_share_by_its_guarantees);
	RUN(what_one_port_denies_another_lends);
	RUN(rates_lapse_when_the_arbiter_dies);
	RUN(a_dead_senders_share_is_lent);
	RUN(the_next_arbiter_takes_over_and_hands_back);
	RUN(room_is_left_for_a_sender_with_no_agent);
	RUN(an_unknown_address_is_held_only_where_it_arrives);
	RUN(a_capped_tenant_does_not_borrow);
	RUN(a_dedicated_tenant_is_counted_and_not_held);
	RUN(what_a_trunk_may_not_carry_is_marked);
	RUN(what_is_lent_beside_a_dead_agent_is_marked);
	RUN(ports_settle_at_fair_shares);
	RUN(so_do_ports_with_hundreds_of_senders);
	end_world();
}
