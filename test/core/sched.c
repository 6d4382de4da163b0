/* The scheduler on a simulated clock. */
#include "../../kmod/core/sched.h"
#include "check.h"

#define VMS 8

static struct qs_sched sched;
static struct qs_sched_tenant tenants[VMS];
static struct qs_sched_vm vms[VMS];
static struct qs_shared_tenant shared_tenants[VMS];
static struct qs_shared_lane shared_lanes[VMS];
static u64 now_ns, sent[VMS];

static u32 splits, signals;
static bool heeds_ecn;

/* A packet of 13 frames cannot be split. */
static struct qs_link *split(struct qs_sched *sched, struct qs_sched_lane *lane, struct qs_packet *packet)
{
	struct qs_fifo list = {};

	for (u32 i = 0; i < packet->frames && packet->frames != 13; i++) {
		struct qs_packet *segment = malloc(sizeof(*segment));

		*segment = (struct qs_packet){
			.len = packet->len / packet->frames, .frames = 1, .memory = packet->memory / packet->frames,
			.queued_at = packet->queued_at,
		};
		qs_fifo_push(&list, &segment->link);
	}
	splits++;
	free(packet);
	return list.head;
}

static bool mark_or_drop(struct qs_sched *sched, struct qs_sched_lane *lane, struct qs_packet *packet)
{
	signals++;
	if (!heeds_ecn)
		free(packet);
	return heeds_ecn;
}

static void release(struct qs_fifo *dropped)
{
	while (dropped->head)
		free(container_of(qs_fifo_pop(dropped), struct qs_packet, link));
}

/* A lane of the first VM's, with what its owner keeps for it. */
struct place {
	struct qs_sched_lane lane;
	struct qs_shared_lane shared;
	struct qs_pace pace;
};

static struct place *diverting_to;

/* The tests that divert have one flow. */
static struct qs_sched_lane *divert(struct qs_sched *sched, struct qs_sched_lane *own,
				    struct qs_packet *packet, u32 *hash)
{
	*hash = 0;
	return diverting_to && qs_pace_holds(&diverting_to->pace) ? &diverting_to->lane : NULL;
}

static void shed(struct qs_sched *sched, struct qs_sched_lane *lane, struct qs_fifo *dropped)
{
	release(dropped);
}

static const struct qs_sched_ops ops = { split, mark_or_drop, divert, shed };

static void flush(int vm)
{
	struct qs_fifo dropped = {};

	qs_sched_flush(&sched, &vms[vm].lane, &dropped);
	release(&dropped);
}

static void start(u64 speed_bps)
{
	for (int i = 0; i < VMS; i++)
		flush(i);
	CHECK(!sched.memory && !sched.ready.count);
	CHECK(!sched.waiting_lanes.count && !sched.waiting_tenants.count);
	memset(&sched, 0, sizeof(sched));
	memset(tenants, 0, sizeof(tenants));
	memset(vms, 0, sizeof(vms));
	memset(shared_tenants, 0, sizeof(shared_tenants));
	memset(shared_lanes, 0, sizeof(shared_lanes));
	qs_sched_init(&sched, &ops);
	splits = signals = 0;
	heeds_ecn = true;
	diverting_to = NULL;
	for (int i = 0; i < VMS; i++) {
		vms[i].tenant = &tenants[i];
		tenants[i].shared = &shared_tenants[i];
		qs_sched_init_lane(&vms[i].lane, &vms[i], &shared_lanes[i], NULL);
	}
	now_ns = 1000 * SECOND;
	qs_sched_set_speed(&sched, speed_bps, 0);
}

static void terms(int tenant, u64 reservation_bps, u64 guarantee_bps, bool limited)
{
	qs_sched_set_terms(&tenants[tenant], &(struct qs_sched_terms){
		.reservation_bps = reservation_bps, .guarantee_bps = guarantee_bps,
		.limited = limited,
	});
}

static void offer_like(struct qs_sched_lane *lane, struct qs_packet model, u32 hash)
{
	struct qs_packet *packet = malloc(sizeof(*packet));
	struct qs_fifo dropped = {};

	*packet = model;
	packet->queued_at = qs_ticks(now_ns);
	qs_sched_enqueue(&sched, lane, packet, hash, &dropped);
	release(&dropped);
}

static void offer_to(struct qs_sched_lane *lane, u32 len, u32 hash)
{
	offer_like(lane, (struct qs_packet){ .len = len, .frames = 1, .memory = len }, hash);
}

static void offer_gso(int vm, u32 frames, u32 hash)
{
	offer_like(&vms[vm].lane, (struct qs_packet){
		.len = frames * 1514, .frames = frames, .memory = frames * 2304, .splitting = QS_SPLIT_IF_LONG,
	}, hash);
}

static void offer(int vm, u32 len, u32 hash)
{
	offer_to(&vms[vm].lane, len, hash);
}

/* Returns the length of the packet that left, or moves the clock on and returns 0. */
static u32 step(void)
{
	struct qs_sched_lane *lane;
	struct qs_packet *packet = qs_sched_dequeue(&sched, now_ns, &lane);
	u32 len = packet ? packet->len : 0;
	u64 wake_ns = packet ? 0 : qs_sched_wake_ns(&sched, now_ns);

	if (packet)
		sent[lane->vm - vms] += 8 * len;
	CHECK(packet || !sched.memory || wake_ns > now_ns);
	if (wake_ns)
		now_ns = wake_ns + draw(50000); /* timers are late */
	free(packet);
	return len;
}

/* Keeps each VM that has a length backlogged. Leaves bits sent in `sent`. */
static void saturate(u64 duration_ns, const u32 lens[VMS])
{
	memset(sent, 0, sizeof(sent));
	for (u64 end_ns = now_ns + duration_ns; now_ns < end_ns; step()) {
		for (int i = 0; i < VMS; i++) {
			if (lens[i] && vms[i].lane.flows.packets < 2)
				offer(i, lens[i], 0);
		}
	}
}

static void tenants_share_by_reservation_whatever_their_packets(void)
{
	start(1e9);
	terms(0, 175e6, 175e6, false);
	terms(1, 50e6, 50e6, false);
	saturate(SECOND, (u32[VMS]){ 200, 65000 });
	CHECK_NEAR(sent[0], 3.5 * sent[1], 0.005);
	CHECK_NEAR(sent[0] + sent[1], 1e9, 0.01);
}

static void shares_are_of_the_wire_with_its_framing(void)
{
	start(1e9);
	qs_sched_set_speed(&sched, 1e9, 24);
	terms(0, 700e6, 700e6, false);
	terms(1, 200e6, 200e6, false);
	saturate(100 * MS, (u32[VMS]){ 1514, 60 });
	saturate(SECOND, (u32[VMS]){ 1514, 60 });
	CHECK_NEAR(sent[0], 1e9 * 7 / 9 * 1514 / 1538, 0.005);
	CHECK_NEAR(sent[1], 1e9 * 2 / 9 * 60 / 84, 0.005);
}

static void a_big_tcp_packet_stays_whole_on_a_fast_link(void)
{
	start(25e9);
	terms(0, 5e9, 5e9, true);
	terms(1, 5e9, 5e9, false);
	CHECK(qs_sched_max_len(&sched, &vms[0].lane) > 550000);
	CHECK(qs_sched_max_len(&sched, &vms[1].lane) > 550000);
	saturate(SECOND, (u32[VMS]){ 550000, 1514 });
	CHECK_NEAR(sent[0], 5e9, 0.03);
}

static void a_tiny_tenant_is_served_beside_a_huge_one(void)
{
	start(5.001e9);
	terms(0, 5e9, 5e9, false);
	terms(1, 1e6, 1e6, false);
	saturate(2 * SECOND, (u32[VMS]){ 65000, 1514 });
	CHECK_NEAR(sent[1], 2e6, 0.02);
}

static void idle_time_earns_nothing(void)
{
	start(1e9);
	terms(0, 100e6, 100e6, false);
	terms(1, 100e6, 100e6, false);
	saturate(SECOND, (u32[VMS]){ 1514 });
	saturate(10 * MS, (u32[VMS]){ 1514, 1514 });
	CHECK_NEAR(sent[0], sent[1], 0.01);
}

static void limiters_hold_from_1_mbit_to_400_gbit(void)
{
	static const struct { u64 bps; u32 len; } cases[] = {
		{ 1e6, 60 }, { 1e6, 1514 }, { 1e9, 1514 }, { 34360e6, 65226 }, { 400e9, 130000 },
	};

	for (int i = 0; i < 5; i++) {
		start(800e9);
		terms(0, cases[i].bps, cases[i].bps, true);
		saturate(10 * SECOND, (u32[VMS]){ cases[i].len });
		CHECK_NEAR(sent[0], 10 * cases[i].bps, 0.005);
	}
}

static void vms_are_held_alone_and_together(void)
{
	start(1e9);
	terms(0, 20e6, 10e6, true);
	vms[1].tenant = vms[2].tenant = vms[3].tenant = &tenants[0];
	saturate(SECOND, (u32[VMS]){ 1514 });
	CHECK_NEAR(sent[0], 10e6, 0.03);
	saturate(5 * SECOND, (u32[VMS]){ 1514, 100, 1514, 700 });
	for (int i = 0; i < 4; i++)
		CHECK_NEAR(sent[i], 5 * 5e6, 0.02);
}

static void a_small_flow_passes_its_own_vms_backlog(void)
{
	start(1e9);
	terms(0, 1e6, 1e6, true);
	for (int i = 0; i < 1000; i++)
		offer(0, 1514, i % 4);
	CHECK(vms[0].lane.flows.memory < 300000);
	for (int i = 0; i < 20; i++)
		step();
	offer(0, 98, 99);
	for (u32 len = 0; len != 98; len = step())
		CHECK(!len);
}

static void one_packet_flows_leave_a_bulk_flow_half_of_the_lane(void)
{
	u64 bulk = 0, all = 0, due_ns;
	u32 hash = 1;

	start(1e9);
	terms(0, 10e6, 10e6, true);
	for (due_ns = now_ns; all < 5000000;) {
		u32 len;

		/* Each kind is offered at 1.05 times the lane's rate. */
		for (; due_ns <= now_ns; due_ns += 1500 * 800 / 1.05) {
			offer(0, 1500, ++hash);
			offer(0, 1514, 0);
		}
		if (!sched.memory)
			now_ns = due_ns;
		len = step();
		all += len;
		bulk += len == 1514 ? len : 0;
	}
	CHECK(bulk > 0.2 * all && bulk < 0.8 * all);
}

/* A full frame pins 2,304 bytes, and a GSO packet has up to 45 of them. */
static void a_slow_limiter_queues_one_gso_packet_and_well_under_a_second(void)
{
	u32 frames;

	start(1e9);
	terms(0, 1e6, 1e6, true);
	for (int i = 0; i < 200; i++)
		offer(0, 2304, 0);
	frames = vms[0].lane.flows.packets;
	CHECK(frames >= 45 && frames * 1514 * 8 < 0.7 * 1e6);
}

/* A sender that adds a frame to its window in each round trip, and halves it at a signal. */
static void a_flow_that_heeds_signals_keeps_its_queue_short_and_its_lane_busy(void)
{
	for (int ecn = 0; ecn < 2; ecn++) {
		double window = 2, waiting = 0;
		u32 heeded = 0, frames = 0;

		start(1e9);
		heeds_ecn = ecn;
		terms(0, 1e6, 1e6, true);
		for (u64 end_ns = now_ns + 60 * SECOND; now_ns < end_ns;) {
			while (vms[0].lane.flows.packets < (u32)window)
				offer_like(&vms[0].lane, (struct qs_packet){ .len = 1514, .frames = 1, .memory = 2304 }, 1);
			if (!step())
				continue;
			frames++;
			waiting += window;
			window = signals > heeded ? window / 2 + 1 : window + 1 / window;
			heeded = signals;
		}
		CHECK_NEAR(frames * 1514 * 8, 60e6, 0.01);
		CHECK(waiting / frames * 1514 * 8 < 0.07 * 1e6);
	}
}

static void a_burst_that_drains_within_an_interval_is_left_alone(void)
{
	start(1e9);
	terms(0, 10e6, 10e6, true);
	for (int burst = 0; burst < 20; burst++) {
		for (int i = 0; i < 80; i++)
			offer(0, 1514, 1);
		while (sched.memory)
			step();
	}
	CHECK(!signals);
}

static void only_what_leaves_of_a_flood_is_split(void)
{
	for (u32 flows = 1; flows <= 100; flows *= 100) {
		u32 offered = 0, frames = 0, len;

		start(1e9);
		terms(0, 1e6, 1e6, true);
		for (u64 begun_ns = now_ns; now_ns < begun_ns + 30 * SECOND; frames += !!len) {
			while (offered * 45ULL * 1514 * 800 <= now_ns - begun_ns)
				offer_gso(0, 45, offered++ % flows);
			len = step();
			CHECK(len <= 1514 && sched.memory < 2 * QS_GSO_MEMORY + 8192);
		}
		CHECK_NEAR(frames * 1514 * 8, 30e6, 0.01);
		CHECK(splits <= frames / 45 + 3 && offered > 9 * splits);
	}
}

static void express_packets_leave_at_once_and_come_out_of_their_tenants_share(void)
{
	u64 express = 0, begun_ns;

	for (int limited = 0; limited < 2; limited++) {
		start(1e9);
		terms(0, 700e6, 700e6, false);
		terms(1, 100e6, 100e6, limited);
		memset(sent, 0, sizeof(sent));
		for (begun_ns = now_ns, express = 0; now_ns < begun_ns + 2 * SECOND; step()) {
			for (; express * 40 < now_ns - begun_ns; express += 8 * 1500)
				qs_sched_pass_express(&sched, &vms[1].lane, (struct qs_wire_size){ 1500, 1 }, now_ns);
			for (int i = 0; i < 2; i++) {
				if (vms[i].lane.flows.packets < 2)
					offer(i, 1514, 1);
			}
		}
		CHECK_NEAR(express, 2 * 25e6, 0.01);
		CHECK_NEAR(sent[1] + express, 2 * (limited ? 100e6 : 125e6), 0.02);
		CHECK_NEAR(sent[0] + sent[1] + express, 2e9, 0.01);
	}
}

/* Tenant 1 offers a frame whenever it has none queued, and so is always the one that may jump. */
static void a_quiet_tenant_passes_at_once_and_gains_nothing_by_it(void)
{
	u64 end_ns, passed = 0;

	start(1e9);
	terms(0, 700e6, 700e6, false);
	terms(1, 100e6, 100e6, false);
	saturate(10 * MS, (u32[VMS]){ 65000 });
	CHECK(sched.memory);
	while (qs_sched_pass(&sched, &vms[1].lane, (struct qs_wire_size){ 100, 1 }, now_ns))
		passed += 100;
	CHECK_NEAR(passed, 25000, 0.01); /* 2 ms of its reservation */

	passed = 0;
	memset(sent, 0, sizeof(sent));
	for (end_ns = now_ns + SECOND; now_ns < end_ns; step()) {
		while (qs_sched_pass(&sched, &vms[1].lane, (struct qs_wire_size){ 1500, 1 }, now_ns))
			passed += 8 * 1500;
		if (!vms[1].lane.flows.packets)
			offer(1, 1500, 1);
		if (vms[0].lane.flows.packets < 2)
			offer(0, 65000, 1);
	}
	CHECK_NEAR(sent[0], 875e6, 0.01);
	CHECK_NEAR(sent[1] + passed, 125e6, 0.02);
}

static void random_use_loses_no_packet_and_never_stalls(void)
{
	start(100e6);
	for (int i = 0; i < VMS; i++) {
		terms(i, 1e6, 1e6, false);
		vms[i].tenant = &tenants[i % 3];
	}
	for (int round = 0; round < 500000; round++) {
		u32 choice = draw(1000), queued = 0;

		heeds_ecn = draw(2);
		if (choice < 50)
			offer_gso(draw(VMS), 2 + draw(44), draw(200));
		else if (choice < 600)
			offer(draw(VMS), 60 + draw(draw(10) ? 1500 : 65000), draw(200));
		else if (choice < 990)
			step();
		else if (choice < 998)
			terms(draw(3), 1000 + draw(1e8), 1000 + draw(1e8), draw(2));
		else
			flush(draw(VMS));
		for (int i = 0; i < VMS; i++)
			queued += vms[i].lane.flows.memory;
		CHECK(queued == sched.memory);
	}
	while (sched.memory)
		step();
	CHECK(splits > 1000 && signals > 10);
}

static void start_open(u64 speed_bps, u64 guarantee_bps)
{
	start(speed_bps);
	terms(0, guarantee_bps, guarantee_bps, true);
	tenants[0].is_open = true;
}

static struct place *add_place(void)
{
	struct place *place = calloc(1, sizeof(*place));

	qs_sched_init_lane(&place->lane, &vms[0], &place->shared, &place->pace);
	return place;
}

/* As lanes.c does it. A rate of 0 frees the lane. Returns when to dequeue. */
static u64 hold(struct place *place, u64 bps)
{
	struct qs_pace pace = bps ? place->pace : (struct qs_pace){};

	if (!qs_pace_holds(&place->pace))
		place->shared.bucket = 0;
	if (bps)
		qs_pace_change(&pace, bps, 0, MS, now_ns);
	shared_lanes[0].earned_memory += (s64)pace.earned_memory - place->pace.earned_memory;
	return qs_sched_set_pace(&sched, &place->lane, &pace);
}

/* ASan then sees any pointer to it that is left. */
static void remove_place(struct place *place)
{
	struct qs_fifo dropped = {};

	qs_sched_flush(&sched, &place->lane, &dropped);
	release(&dropped);
	hold(place, 0);
	free(place);
}

/* Keeps the lane backlogged, and gives the bits that left. */
static u64 fill_place(struct place *place, u64 duration_ns)
{
	u64 end_ns = now_ns + duration_ns;

	for (sent[0] = 0; now_ns < end_ns; step()) {
		while (place->lane.flows.packets < 2)
			offer_to(&place->lane, 1500, 0);
	}
	now_ns = end_ns;
	return sent[0];
}

static void held_lanes_have_their_own_rates_and_can_be_freed(void)
{
	start_open(1e9, 1e6);
	for (int round = 0; round < 20; round++) {
		struct place *places[40];

		sent[0] = 0;
		for (int i = 0; i < 40; i++)
			hold(places[i] = add_place(), (i + 1) * 100000);
		for (u64 end_ns = now_ns + SECOND; now_ns < end_ns; step()) {
			for (int i = 0; i < 2; i++)
				offer_to(&places[draw(40)]->lane, 1514, draw(500));
		}
		CHECK_NEAR(sent[0], 82e6, 0.05);
		for (int i = 0; i < 40; i++)
			remove_place(places[i]);
		CHECK(!vms[0].held_lanes);
		for (int i = 0; i < QS_FLOWS; i++)
			CHECK(!vms[0].flows[i].owner);
	}
}

static void a_rate_that_falls_or_rises_acts_at_once(void)
{
	struct place *place = add_place();

	start_open(10e9, 1e6);
	hold(place, 1e9);
	fill_place(place, 100 * MS);
	hold(place, 10e6);
	CHECK_NEAR(fill_place(place, 24 * MS), 240e3, 0.1);

	/* A frame's debt is now over a second, and the rise must not wait for that. */
	hold(place, 10e3);
	fill_place(place, 2 * SECOND);
	CHECK(qs_sched_waits_for_pace(&sched, &place->lane, now_ns));
	CHECK(hold(place, 1e9) <= now_ns + 13000);
	CHECK_NEAR(fill_place(place, 10 * MS), 10e6, 0.02);
	remove_place(place);
}

static void a_rate_that_keeps_changing_gives_its_mean(void)
{
	struct place *place = add_place();
	u64 bits = 0;

	start_open(10e9, 1e6);
	/* Neither rate earns a frame between two changes. */
	for (int i = 0; i < 100000; i++) {
		hold(place, i % 2 ? 300e3 : 1700e3);
		bits += fill_place(place, MS / 10);
	}
	CHECK_NEAR(bits, 10e6, 0.01);
	remove_place(place);
}

static void a_closed_tenant_stays_within_its_guarantee_whatever_its_lanes_have(void)
{
	struct place *place = add_place();

	start(1e9);
	terms(0, 10e6, 10e6, true);
	hold(place, 100e6);
	CHECK_NEAR(fill_place(place, 5 * SECOND), 50e6, 0.01);
	CHECK(!qs_sched_waits_for_pace(&sched, &place->lane, now_ns));
	remove_place(place);
}

/* Each packet's number is in its count of frames, and the uplink is slow enough for both lanes to have queues. */
static void a_flow_stays_in_order_while_its_lane_is_held_and_freed(void)
{
	u32 offered = 0, last = 0, handed_back = 0, met_a_queue = 0;
	struct qs_sched_lane *own = &vms[0].lane, *from;
	struct place *place = add_place();

	start_open(100e6, 1e6);
	diverting_to = place;
	for (int round = 0; round < 200000 || sched.memory; round++) {
		struct qs_packet *packet;

		if (!draw(50)) {
			u64 bps = draw(2) ? 0 : 1e6 + draw(100e6);

			handed_back += !bps && place->lane.flows.packets;
			met_a_queue += bps && !vms[0].held_lanes && own->flows.packets;
			hold(place, bps);
		}
		for (u32 burst = offered < 4000 && sched.memory < 20000 && !draw(20) ? draw(20) : 0; burst; burst--)
			offer_like(vms[0].held_lanes && !own->flows.packets ? &place->lane : own,
				   (struct qs_packet){ .len = 1500, .frames = ++offered, .memory = 1500 }, 0);
		now_ns += draw(100000);
		packet = qs_sched_dequeue(&sched, now_ns, &from);
		if (!packet)
			continue;
		CHECK(packet->frames == ++last);
		CHECK(from == (vms[0].held_lanes ? &place->lane : own));
		free(packet);
	}
	CHECK(last == offered && handed_back > 20 && met_a_queue > 20 && !shared_lanes[0].held_memory);
	remove_place(place);
}

#define CROWD 200

/* Floods a crowd of slow lanes with @model, beside a fast one that sends in bursts. Gives the most that was queued. */
static u64 most_queued_by_a_crowd(struct qs_packet model, u64 fast_bps)
{
	struct place *places[CROWD + 1];
	struct qs_sched_lane *fast;
	u64 most = 0;

	start_open(10e9, 10e6);
	for (int i = 0; i <= CROWD; i++)
		hold(places[i] = add_place(), i < CROWD ? 10e6 / CROWD : fast_bps);
	fast = &places[CROWD]->lane;
	for (int round = 0; round < 100; round++) {
		u32 burst = fast_bps / 8 / 50 / 1514, before;

		for (int i = 0; i < 3 * CROWD; i++)
			offer_like(&places[i % CROWD]->lane, model, i % CROWD);
		before = fast->flows.packets;
		for (u32 i = 0; i < burst; i++)
			offer_to(fast, 1514, CROWD);
		CHECK(fast->flows.packets == before + burst);
		most = sched.memory > most ? sched.memory : most;
		for (u64 end_ns = now_ns + SECOND / 40; now_ns < end_ns;)
			step();
	}
	for (int i = 0; i <= CROWD; i++)
		remove_place(places[i]);
	CHECK(!shared_lanes[0].held_memory && !shared_lanes[0].earned_memory);
	return most;
}

static void all_the_lanes_of_a_vm_queue_in_proportion_to_its_rate(void)
{
	struct qs_packet frame = { .len = 1514, .frames = 1, .memory = 2304 };
	struct qs_packet gso = { .len = 44 * 1514, .frames = 44, .memory = 44 * 2304, .splitting = QS_SPLIT_IF_LONG };

	CHECK(most_queued_by_a_crowd(frame, 1e6) < 2 << 20);
	CHECK(most_queued_by_a_crowd(gso, 1e6) < 2 << 20);
	CHECK(most_queued_by_a_crowd(gso, 100e6) < 4 << 20);
}

int main(void)
{
	RUN(tenants_share_by_reservation_whatever_their_packets);
	RUN(shares_are_of_the_wire_with_its_framing);
	RUN(a_big_tcp_packet_stays_whole_on_a_fast_link);
	RUN(a_tiny_tenant_is_served_beside_a_huge_one);
	RUN(idle_time_earns_nothing);
	RUN(limiters_hold_from_1_mbit_to_400_gbit);
	RUN(vms_are_held_alone_and_together);
	RUN(a_small_flow_passes_its_own_vms_backlog);
	RUN(one_packet_flows_leave_a_bulk_flow_half_of_the_lane);
	RUN(a_slow_limiter_queues_one_gso_packet_and_well_under_a_second);
	RUN(a_flow_that_heeds_signals_keeps_its_queue_short_and_its_lane_busy);
	RUN(a_burst_that_drains_within_an_interval_is_left_alone);
	RUN(only_what_leaves_of_a_flood_is_split);
	RUN(express_packets_leave_at_once_and_come_out_of_their_tenants_share);
	RUN(a_quiet_tenant_passes_at_once_and_gains_nothing_by_it);
	RUN(random_use_loses_no_packet_and_never_stalls);
	RUN(held_lanes_have_their_own_rates_and_can_be_freed);
	RUN(a_rate_that_falls_or_rises_acts_at_once);
	RUN(a_rate_that_keeps_changing_gives_its_mean);
	RUN(a_closed_tenant_stays_within_its_guarantee_whatever_its_lanes_have);
	RUN(a_flow_stays_in_order_while_its_lane_is_held_and_freed);
	RUN(all_the_lanes_of_a_vm_queue_in_proportion_to_its_rate);
	start(1e9);
}
