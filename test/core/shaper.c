/* Several schedulers on one shaper, and a device that serves their rings in turn, on a simulated clock. */
#include "../../kmod/core/sched.h"
#include "check.h"

#define SHARDS QS_MAX_SHARDS
#define TENANTS 5
#define EVERY_SHARD ((1 << SHARDS) - 1)

struct tenant {
	u32 percent;
	u32 shards;	/* a bit for each one on which it has a backlog */
	bool limited;
};

static struct {
	struct qs_shaper shaper;
	struct qs_sched scheds[SHARDS];
	struct qs_shared_tenant shared_tenants[TENANTS];
	struct qs_shared_lane shared_lanes[TENANTS];
	struct qs_sched_tenant tenants[TENANTS][SHARDS];
	struct qs_sched_vm vms[TENANTS][SHARDS];
	struct qs_packet packets[TENANTS][SHARDS][2];
	u64 wake_ns[SHARDS];
	/* With no speed, the device never pushes back. */
	u64 device_bps, wire_free_ns;
	u64 pause_ns;	/* after about every 10 ms of sending */
	u32 ring_packets[SHARDS], ring_limit, next_ring, len;
	unsigned long is_stopped[SHARDS];
	/* With no speed, a ring is as fast as the device. */
	u64 ring_bps[SHARDS], ring_free_ns[SHARDS];
} world;

static u64 now_ns, sent[TENANTS], sent_by[TENANTS][SHARDS];

static bool mark(struct qs_sched *sched, struct qs_sched_lane *lane, struct qs_packet *packet)
{
	return true;
}

static const struct qs_sched_ops ops = { .signal = mark };

static void start(u64 speed_bps, const struct tenant tenants[TENANTS], u32 len)
{
	memset(&world, 0, sizeof(world));
	now_ns = world.wire_free_ns = 1000 * SECOND;
	world.len = len;
	for (int s = 0; s < SHARDS; s++) {
		qs_sched_init(&world.scheds[s], &ops);
		qs_sched_set_speed(&world.scheds[s], speed_bps, 0);
		qs_sched_share(&world.scheds[s], 0, &world.shaper, s);
		world.shaper.bids[s].ring_state = &world.is_stopped[s];
		for (int t = 0; t < TENANTS; t++) {
			u64 bps = speed_bps * tenants[t].percent / 100;
			struct qs_sched_vm *vm = &world.vms[t][s];

			if (!bps)
				continue;
			vm->tenant = &world.tenants[t][s];
			vm->tenant->shared = &world.shared_tenants[t];
			qs_sched_init_lane(&vm->lane, vm, &world.shared_lanes[t], NULL);
			qs_sched_set_terms(vm->tenant, &(struct qs_sched_terms){ bps, bps, tenants[t].limited });
			for (int n = 0; n < 2 && tenants[t].shards >> s & 1; n++) {
				world.packets[t][s][n] = (struct qs_packet){ .len = len, .frames = 1, .memory = len };
				qs_sched_enqueue(&world.scheds[s], &vm->lane, &world.packets[t][s][n], 1, &(struct qs_fifo){});
			}
		}
	}
}

/* Its rings hold 100 us each, as byte queue limits leave them. */
static void push_back(u64 device_bps)
{
	world.device_bps = device_bps;
	world.ring_limit = 2 + device_bps / 80000 / world.len;
}

static u64 turn_ns_of(int ring)
{
	return qs_most(qs_most(now_ns, world.wire_free_ns), world.ring_free_ns[ring]);
}

static int next_full_ring(int hung)
{
	int next = -1;

	for (int i = 0; i < SHARDS; i++) {
		int ring = (world.next_ring + i) % SHARDS;

		if (world.ring_packets[ring] && ring != hung && (next < 0 || turn_ns_of(ring) < turn_ns_of(next)))
			next = ring;
	}
	return next;
}

/* A slow ring takes from half to one and a half times its mean for a packet. */
static void serve_ring(int ring)
{
	world.next_ring = ring + 1;
	world.wire_free_ns = now_ns + 8e9 * world.len / world.device_bps;
	if (world.ring_bps[ring])
		world.ring_free_ns[ring] = now_ns + 8e7 * (50 + draw(101)) * world.len / world.ring_bps[ring];
	if (world.pause_ns && !draw(world.device_bps / 800 / world.len))
		world.wire_free_ns += world.pause_ns;
	if (--world.ring_packets[ring] < world.ring_limit && world.is_stopped[ring]) {
		world.is_stopped[ring] = 0;
		world.wake_ns[ring] = now_ns + 1000 + draw(4000);
	}
}

/* A packet takes its CPU 100 ns, and a timer is up to 100 us late. */
static void run_shard(int s)
{
	struct qs_sched_lane *lane;
	struct qs_packet *packet = qs_sched_dequeue(&world.scheds[s], now_ns, &lane);
	int tenant;

	world.wake_ns[s] = packet ? now_ns + 100 : qs_sched_wake_ns(&world.scheds[s], now_ns) + draw(100000);
	CHECK(world.wake_ns[s] > now_ns);
	if (!packet)
		return;
	tenant = (lane->vm - &world.vms[0][0]) / SHARDS;
	sent[tenant] += 8 * packet->len;
	sent_by[tenant][s] += 8 * packet->len;
	qs_sched_enqueue(&world.scheds[s], lane, packet, 1, &(struct qs_fifo){});
	if (world.device_bps && ++world.ring_packets[s] >= world.ring_limit)
		world.is_stopped[s] = 1;
}

/* The shard @stalled does not run. If the device pushes back, it is that shard's ring that is not served. */
static void run(u64 duration_ns, int stalled)
{
	memset(sent, 0, sizeof(sent));
	memset(sent_by, 0, sizeof(sent_by));
	for (u64 end_ns = now_ns + duration_ns; now_ns < end_ns;) {
		int shard = -1, ring = next_full_ring(stalled);
		u64 next_ns;

		for (int s = 0; s < SHARDS; s++) {
			if ((s != stalled || world.device_bps) && world.scheds[s].memory && !world.is_stopped[s] &&
			    (shard < 0 || world.wake_ns[s] < world.wake_ns[shard]))
				shard = s;
		}
		if (ring >= 0 && (shard < 0 || turn_ns_of(ring) < world.wake_ns[shard]))
			shard = -1;
		next_ns = shard < 0 ? turn_ns_of(ring) : world.wake_ns[shard];
		now_ns = next_ns > now_ns ? next_ns : now_ns;
		if (shard < 0)
			serve_ring(ring);
		else
			run_shard(shard);
	}
}

static const struct { u64 bps, ms; u32 len; } LINKS[] = {
	{ 50e6, 4000, 1514 }, { 1e9, 2000, 65000 }, { 25e9, 200, 1514 }, { 400e9, 200, 65000 },
};

static void assert_shares(const struct tenant tenants[TENANTS], u32 percent_in_use)
{
	for (int n = 0; n < 4; n++) {
		double bits = 1e-3 * LINKS[n].bps * LINKS[n].ms, all = 0;

		start(LINKS[n].bps, tenants, LINKS[n].len);
		run(LINKS[n].ms * MS / 4, -1);
		run(LINKS[n].ms * MS, -1);
		for (int t = 0; t < TENANTS && tenants[t].percent; t++) {
			CHECK_NEAR(sent[t], bits * tenants[t].percent / percent_in_use, 0.05);
			all += sent[t];
		}
		CHECK_NEAR(all, bits, 0.005);
	}
}

static void tenants_on_different_shards_share_by_reservation(void)
{
	assert_shares((struct tenant[TENANTS]){ { 35, 1 }, { 10, 2 }, { 2, 4 }, { 3, 1 } }, 50);
}

static void a_tenant_gains_nothing_by_using_every_shard(void)
{
	assert_shares((struct tenant[TENANTS]){ { 35, 1 }, { 10, EVERY_SHARD }, { 5, 6 } }, 50);
}

static void a_tenant_divides_its_share_among_its_shards(void)
{
	start(10e9, (struct tenant[TENANTS]){ { 40, EVERY_SHARD }, { 40, 1 } }, 9000);
	run(SECOND, -1);
	for (int s = 0; s < SHARDS; s++)
		CHECK_NEAR(sent_by[0][s], 5e9 / SHARDS, 0.3);
}

static void a_limiter_is_one_for_all_shards_and_serves_each(void)
{
	start(10e9, (struct tenant[TENANTS]){ { 10, EVERY_SHARD, true }, { 40, 1 } }, 1514);
	run(100 * MS, -1);
	run(SECOND, -1);
	CHECK_NEAR(sent[0], 1e9, 0.01);
	CHECK_NEAR(sent[1], 9e9, 0.01);
	for (int s = 0; s < SHARDS; s++)
		CHECK(sent_by[0][s] > 1e9 / SHARDS / 3);
}

static void weights_hold_on_a_device_that_is_slower_than_the_shaper(void)
{
	const u32 lens[] = { 65000, 1514, 600, 200 }, percents[] = { 100, 98, 89, 50, 10 };
	const u32 shards[][2] = { { 1, 2 }, { 1, EVERY_SHARD }, { EVERY_SHARD, 1 } };

	for (int n = 0; n < 4 * 5 * 3; n++) {
		u64 device_bps = 1e9 * percents[n % 5] / 100;

		start(1e9, (struct tenant[TENANTS]){ { 70, shards[n % 3][0] }, { 20, shards[n % 3][1] } }, lens[n % 4]);
		push_back(device_bps);
		run(1e17 / device_bps * 3, -1);
		run(1e18 / device_bps, -1);
		CHECK_NEAR(sent[0], 3.5 * sent[1], 0.03);
		CHECK_NEAR(sent[0] + sent[1], 1e9, 0.03);
	}
}

static void weights_hold_under_pauses_that_outlast_a_bid(void)
{
	start(10e9, (struct tenant[TENANTS]){ { 70, 1 }, { 20, EVERY_SHARD } }, 9000);
	push_back(10e9);
	world.pause_ns = 3 * MS;
	run(100 * MS, -1);
	run(2 * SECOND, -1);
	CHECK_NEAR(sent[0], 3.5 * sent[1], 0.03);
	CHECK_NEAR(sent[0] + sent[1], 20e9 / 1.3, 0.08);
}

static void a_shard_that_stalls_wastes_nothing_and_saves_up_nothing(void)
{
	start(10e9, (struct tenant[TENANTS]){ { 30, 1 }, { 20, 2 }, { 10, 4 } }, 9000);
	run(20 * MS, -1);
	run(200 * MS, 0);
	CHECK_NEAR(sent[1], 2e9 * 2 / 3, 0.02);
	CHECK_NEAR(sent[2], 2e9 / 3, 0.02);
	run(50 * MS, -1);
	CHECK_NEAR(sent[0], 0.5e9 / 2, 0.05);
	CHECK_NEAR(sent[2], 0.5e9 / 6, 0.05);
}

static void a_ring_that_hangs_holds_the_others_up_for_a_tenth_of_a_second(void)
{
	start(1e9, (struct tenant[TENANTS]){ { 70, 1 }, { 20, 2 } }, 1514);
	push_back(900e6);
	run(100 * MS, -1);
	run(SECOND, 0);
	CHECK(sent[1] > 0.85 * 900e6);
}

static const struct tenant ONE_ON_EACH[TENANTS] = { { 60, 1 }, { 20, 2 }, { 10, 4 | 8 } };

/* The first shard's tenant has what it can send, and the two others split the rest by their weights. */
static void assert_the_others_fill(double device_bps, double slow_bps, u64 duration_ns)
{
	run(400 * MS, -1);
	run(duration_ns, -1);
	CHECK_NEAR(sent[0] + sent[1] + sent[2], device_bps * duration_ns / SECOND, 0.03);
	CHECK_NEAR(sent[1], 2 * sent[2], 0.05);
	CHECK(sent[0] > 0.8 * slow_bps * duration_ns / SECOND);
}

static void the_others_fill_the_link_beside_a_slow_ring(void)
{
	const u32 ring_percents[] = { 1, 5, 20 }, device_percents[] = { 100, 98, 70 };

	for (int n = 0; n < 3 * 3; n++) {
		start(1e9, ONE_ON_EACH, n % 2 ? 1514 : 9000);
		push_back(1e7 * device_percents[n / 3]);
		world.ring_bps[0] = 1e7 * ring_percents[n % 3];
		assert_the_others_fill(world.device_bps, world.ring_bps[0], SECOND);
	}
}

static void the_others_fill_the_link_beside_two_slow_rings(void)
{
	const u64 second_bps[] = { 20e6, 22e6, 60e6 };

	for (int n = 0; n < 3; n++) {
		start(1e9, (struct tenant[TENANTS]){ { 60, 1 | 16 }, { 20, 2 }, { 10, 4 } }, 9000);
		push_back(1e9);
		world.ring_bps[0] = 20e6;
		world.ring_bps[4] = second_bps[n];
		run(400 * MS, -1);
		assert_the_others_fill(1e9, 20e6 + second_bps[n], SECOND);
	}
}

static void a_ring_that_slows_on_a_slow_device_is_passed_at_once(void)
{
	start(1e9, ONE_ON_EACH, 9000);
	push_back(700e6);
	run(SECOND, -1);
	world.ring_bps[0] = 50e6;
	assert_the_others_fill(700e6, 40e6, SECOND);
}

/* If its turns at the device give it little more than it had, that is seen only at the next trial. */
static void a_ring_that_recovers_has_its_share_again(void)
{
	const struct { u64 device_bps, ring_bps, within_ns; } cases[] = {
		{ 1e9, 50e6, 300 * MS }, { 700e6, 50e6, 300 * MS }, { 1e9, 300e6, 10 * SECOND },
	};

	for (int n = 0; n < 3; n++) {
		start(1e9, ONE_ON_EACH, 9000);
		push_back(cases[n].device_bps);
		world.ring_bps[0] = cases[n].ring_bps;
		run(SECOND, -1);
		world.ring_bps[0] = 0;
		run(cases[n].within_ns, -1);
		run(SECOND, -1);
		CHECK_NEAR(sent[0], cases[n].device_bps * 2 / 3, 0.03);
	}
}

static void a_trial_on_a_slow_device_costs_no_weight(void)
{
	start(1e9, (struct tenant[TENANTS]){ { 70, 1 }, { 20, EVERY_SHARD - 1 } }, 9000);
	push_back(500e6);
	run(50 * MS, -1);
	run(SECOND / 2, -1);
	CHECK_NEAR(sent[0], 3.5 * sent[1], 0.03);
}

int main(void)
{
	RUN(tenants_on_different_shards_share_by_reservation);
	RUN(a_tenant_gains_nothing_by_using_every_shard);
	RUN(a_tenant_divides_its_share_among_its_shards);
	RUN(a_limiter_is_one_for_all_shards_and_serves_each);
	RUN(weights_hold_on_a_device_that_is_slower_than_the_shaper);
	RUN(weights_hold_under_pauses_that_outlast_a_bid);
	RUN(a_shard_that_stalls_wastes_nothing_and_saves_up_nothing);
	RUN(a_ring_that_hangs_holds_the_others_up_for_a_tenth_of_a_second);
	RUN(the_others_fill_the_link_beside_a_slow_ring);
	RUN(the_others_fill_the_link_beside_two_slow_rings);
	RUN(a_ring_that_slows_on_a_slow_device_is_passed_at_once);
	RUN(a_ring_that_recovers_has_its_share_again);
	RUN(a_trial_on_a_slow_device_costs_no_weight);
	return 0;
}
