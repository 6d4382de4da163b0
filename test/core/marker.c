/* Which packets are excess while no lane holds a VM back. */
#include "../../kmod/core/marker.h"
#include "check.h"

/* A frame's time at the guarantee. */
#define COST_NS 100000
#define BURST_NS QS_MARKER_LONGEST_BURST_NS

static u64 now_ns = 1000 * SECOND, tenant_due_ns;

static bool is_excess(struct qs_marker *marker)
{
	return qs_marker_is_excess(marker, COST_NS, BURST_NS, &tenant_due_ns, COST_NS, now_ns);
}

/* Sends at ten times the guarantee until a frame is excess. Gives the time at the guarantee of those that were not. */
static u64 spend_credit(struct qs_marker *marker)
{
	u64 spent_ns = 0;

	for (; !is_excess(marker); now_ns += COST_NS / 10)
		spent_ns += COST_NS;
	return spent_ns;
}

static void a_flood_has_its_guarantee_unmarked_and_in_long_runs(void)
{
	struct qs_marker marker = {};
	u64 within = 0, changes = 0;
	bool last = false, next;

	for (u64 end_ns = now_ns + 10 * SECOND; now_ns < end_ns; now_ns += COST_NS / 10, last = next) {
		next = is_excess(&marker);
		within += !next;
		changes += next != last;
	}
	CHECK_NEAR(within * COST_NS, 10 * SECOND, 0.005);
	CHECK(changes <= 2 * 10 * SECOND / BURST_NS);
}

static void nothing_within_the_guarantee_is_marked(void)
{
	struct qs_marker marker = {};

	for (int i = 0; i < 10000; i++) {
		now_ns += 10 * MS + draw(10 * MS);
		for (u32 frames = draw(100); frames; frames--)
			CHECK(!is_excess(&marker));
	}
}

static void a_probe_after_a_pause_is_unmarked_and_only_a_stall_earns_more_than_a_burst(void)
{
	struct qs_marker marker = {};

	now_ns += SECOND;
	CHECK_NEAR(spend_credit(&marker), BURST_NS / 0.9, 0.02);
	now_ns += 4 * MS;
	CHECK_NEAR(spend_credit(&marker), 2 * MS / 0.9, 0.05);
	now_ns += 200 * MS;
	CHECK_NEAR(spend_credit(&marker), 101 * MS / 0.9, 0.02);
	now_ns += 2 * MS;
	CHECK_NEAR(spend_credit(&marker), 51.5 * MS / 0.9, 0.02);
	now_ns += 10 * SECOND;
	CHECK_NEAR(spend_credit(&marker), BURST_NS / 0.9, 0.02);
}

static void no_pattern_of_pauses_or_second_vm_gains_more_than_the_reservation(void)
{
	struct qs_marker markers[2] = {};
	u64 within = 0, end_ns = now_ns + 20 * SECOND;

	while (now_ns < end_ns) {
		now_ns += draw(50) ? draw(COST_NS / 5) : draw(3 * MS);
		within += !is_excess(&markers[draw(2)]);
	}
	CHECK_NEAR(within * COST_NS, 20 * SECOND, 0.015);
}

/* What a rested VM sends unmarked at the link's speed, in frames of 1,514 bytes. */
static u64 burst_bytes(u64 guarantee_bps, u64 link_bps)
{
	struct qs_rate guarantee = qs_rate_of(guarantee_bps), link = qs_rate_of(link_bps);
	struct qs_marker marker = {};
	u64 bytes = 0;

	for (; !qs_marker_is_excess(&marker, qs_rate_time_ns(&guarantee, 1514),
				    qs_marker_burst_ns(&guarantee, link_bps), NULL, 0, now_ns); bytes += 1514)
		now_ns += qs_rate_time_ns(&link, 1514);
	return bytes;
}

static void rested_vms_fit_their_bursts_in_one_ports_buffer(void)
{
	CHECK(8 * burst_bytes(2.5e9, 25e9) < 1.5e6);
	CHECK(8 * burst_bytes(100e6, 1e9) < 400e3);
	CHECK(burst_bytes(100e6, 1e9) >= QS_MARKER_LEAST_BURST_BYTES);
}

int main(void)
{
	RUN(a_flood_has_its_guarantee_unmarked_and_in_long_runs);
	RUN(nothing_within_the_guarantee_is_marked);
	RUN(a_probe_after_a_pause_is_unmarked_and_only_a_stall_earns_more_than_a_burst);
	RUN(no_pattern_of_pauses_or_second_vm_gains_more_than_the_reservation);
	RUN(rested_vms_fit_their_bursts_in_one_ports_buffer);
}
