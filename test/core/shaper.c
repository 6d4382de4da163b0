/* Several schedulers on one shaper, on a simulated clock. Each has one tenant with a backlog, or two. */
#include "../../kmod/core/sched.h"
#include "check.h"

#define SEATS 4
#define TENANTS (2 * SEATS)

static struct qs_shaper shaper;
static struct qs_sched scheds[SEATS];
static struct qs_sched_tenant tenants[TENANTS];
static struct qs_sched_vm vms[TENANTS];
static struct qs_packet packets[TENANTS][2];
static u64 now_ns, wake_ns[SEATS], sent[TENANTS];

static void offer(int tenant, struct qs_packet *packet)
{
	qs_sched_enqueue(&scheds[tenant % SEATS], &vms[tenant].lane, packet, 1, &(struct qs_fifo){});
}

static void start(u64 speed_bps, const u32 percents[TENANTS], u32 len)
{
	memset(&shaper, 0, sizeof(shaper));
	memset(scheds, 0, sizeof(scheds));
	memset(tenants, 0, sizeof(tenants));
	memset(vms, 0, sizeof(vms));
	now_ns = 1000 * SECOND;
	for (int i = 0; i < SEATS; i++) {
		qs_sched_init(&scheds[i]);
		qs_sched_set_speed(&scheds[i], speed_bps);
		qs_sched_share(&scheds[i], &shaper, i);
		wake_ns[i] = now_ns;
	}
	for (int i = 0; i < TENANTS; i++) {
		u64 bps = speed_bps * percents[i] / 100;

		if (!bps)
			continue;
		vms[i].tenant = &tenants[i];
		qs_sched_init_lane(&vms[i].lane, &vms[i]);
		qs_sched_set_terms(&tenants[i], &(struct qs_sched_terms){ bps, bps, bps });
		for (int n = 0; n < 2; n++) {
			packets[i][n] = (struct qs_packet){ .len = len, .memory = len };
			offer(i, &packets[i][n]);
		}
	}
}

/* A packet takes its CPU 100 ns, and a timer is up to 100 us late. The user @stalled does not run. */
static void run(u64 duration_ns, int stalled)
{
	memset(sent, 0, sizeof(sent));
	for (u64 end_ns = now_ns + duration_ns; now_ns < end_ns;) {
		struct qs_sched_lane *lane;
		struct qs_packet *packet;
		int user = -1;

		for (int i = 0; i < SEATS; i++) {
			if (i != stalled && scheds[i].memory && (user < 0 || wake_ns[i] < wake_ns[user]))
				user = i;
		}
		now_ns = wake_ns[user] > now_ns ? wake_ns[user] : now_ns;
		packet = qs_sched_dequeue(&scheds[user], now_ns, &lane);
		wake_ns[user] = packet ? now_ns + 100 : qs_sched_wake_ns(&scheds[user], now_ns) + draw(100000);
		CHECK(wake_ns[user] > now_ns);
		if (packet) {
			sent[lane->vm - vms] += 8 * packet->len;
			offer(lane->vm - vms, packet);
		}
	}
}

static void tenants_on_different_seats_share_by_reservation(void)
{
	const u32 percents[TENANTS] = { 35, 10, 2, 0, 3 };
	const struct { u64 bps, ms; u32 len; } links[] = {
		{ 50e6, 4000, 1514 }, { 1e9, 1000, 65000 }, { 25e9, 100, 1514 }, { 400e9, 100, 65000 },
	};

	for (int n = 0; n < 4; n++) {
		start(links[n].bps, percents, links[n].len);
		run(links[n].ms * MS / 4, -1);
		run(links[n].ms * MS, -1);
		for (int i = 0; i < TENANTS; i++) {
			if (percents[i])
				CHECK_NEAR(sent[i], 1e-3 * links[n].bps * links[n].ms * percents[i] / 50, 0.05);
		}
		CHECK_NEAR(sent[0] + sent[1] + sent[2] + sent[4], 1e-3 * links[n].bps * links[n].ms, 0.005);
	}
}

static void a_seat_that_stalls_wastes_nothing_and_saves_up_nothing(void)
{
	start(10e9, (u32[TENANTS]){ 30, 20, 10 }, 9000);
	run(20 * MS, -1);
	run(200 * MS, 0);
	CHECK_NEAR(sent[1], 2e9 * 2 / 3, 0.02);
	CHECK_NEAR(sent[2], 2e9 / 3, 0.02);
	run(50 * MS, -1);
	CHECK_NEAR(sent[0], 0.5e9 / 2, 0.05);
	CHECK_NEAR(sent[2], 0.5e9 / 6, 0.05);
}

int main(void)
{
	RUN(tenants_on_different_seats_share_by_reservation);
	RUN(a_seat_that_stalls_wastes_nothing_and_saves_up_nothing);
	return 0;
}
