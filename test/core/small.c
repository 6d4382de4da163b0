/* Which flows are small, and what an allowance admits, on a simulated clock. */
#include "../../kmod/core/express.h"
#include "../../kmod/core/small.h"
#include "check.h"

#define HEADERS 40
#define MSS 1460

static struct qs_small_flows flows;
static u32 last_hash;
static u64 now_ns = 1000 * SECOND;

static void forget_flows(void)
{
	memset(&flows, 0, sizeof(flows));
}

static bool is_small(u8 protocol, u16 port, u32 payload, u32 ack)
{
	u8 ip[HEADERS] = { 0x45, [9] = protocol, [20] = port >> 8, port,
			   [28] = ack >> 24, ack >> 16, ack >> 8, ack, 0x50 };
	struct qs_flow_packet packet = qs_flow_packet_of(ip, sizeof(ip), QS_FRAME_IPV4, HEADERS + payload,
							 payload > MSS ? MSS : 0);

	last_hash = qs_flow_hash(ip, sizeof(ip), QS_FRAME_IPV4);
	return qs_flow_is_small(&flows, last_hash, &packet, now_ns);
}

#define tcp(payload, ack) is_small(6, 0, payload, ack)
#define udp(payload) is_small(17, 0, payload, 0)
#define ping() is_small(1, 0, 56, 0)
#define bulk(port, payload) is_small(6, port, payload, 1)

static void a_flow_is_small_for_its_first_bytes_and_again_after_a_long_pause(void)
{
	u32 sent = 0;

	forget_flows();
	while (tcp(MSS, 1))
		sent += MSS;
	CHECK(sent > 28000 && sent < QS_SMALL_FLOW_BYTES);
	/* A slow flow's window comes back after each wait in a long queue. */
	for (int i = 0; i < 100; i++) {
		now_ns += 400 * MS;
		CHECK(!tcp(2 * MSS, 1));
	}
	now_ns += 600 * MS;
	CHECK(tcp(MSS, 1));
}

static void a_slow_flow_stays_small_and_a_quick_one_does_not(void)
{
	for (u32 gap_ms = 2; gap_ms <= 8; gap_ms *= 4) {
		bool always = true;

		forget_flows();
		for (int i = 0; i < 1000; i++, now_ns += gap_ms * MS)
			always &= udp(1000);
		CHECK(always == (gap_ms == 8));
	}
}

static void each_response_on_a_connection_is_a_flow_of_its_own(void)
{
	u32 ack = 0, small = 0;

	forget_flows();
	for (int i = 0; i < 1000; i++) {
		CHECK(!tcp(40 * MSS, ack += 8 + draw(500)) && !tcp(3 * MSS + 100, ack));
		ack += 8;
		tcp(0, ack);
		small += tcp(500, ack);
	}
	CHECK(small > 950);
}

static void nothing_overtakes_what_may_still_be_queued(void)
{
	forget_flows();
	CHECK(!tcp(40 * MSS, 1));
	for (u32 ack = 2; ack < 1000; ack++, now_ns += MS) {
		/* Bulk in both directions, whose acknowledgements move on. */
		CHECK(!tcp(ack % 2 ? MSS : 3 * MSS, ack) && !tcp(0, ack + 1));
	}
	/* A stream of short writes that nobody answers. */
	for (int i = 0; i < 100; i++, now_ns += 50 * MS)
		CHECK(!tcp(300, 999));
}

static void a_ping_that_was_refused_soon_goes_express_again(void)
{
	forget_flows();
	CHECK(ping());
	qs_flow_make_large(&flows, last_hash);
	now_ns += MS;
	CHECK(!ping());
	now_ns += 20 * MS;
	CHECK(ping());
}

static void no_port_makes_a_bulk_flow_and_a_ping_one_flow(void)
{
	for (u32 port = 1024; port < 8192; port++) {
		forget_flows();
		CHECK(!bulk(port, 40 * MSS) && ping() && !bulk(port, MSS));
	}
}

static void a_refusal_is_for_its_own_flow_alone(void)
{
	for (u32 port = 1024; port < 8192; port++) {
		forget_flows();
		CHECK(udp(100) && bulk(port, MSS));
		qs_flow_make_large(&flows, last_hash);
		CHECK(udp(100) && !bulk(port, MSS));
	}
}

/* The percentage of 20,000 new flows that are small. No bulk flow may be, once it has been large. */
static u32 small_beside(u32 bulk_flows)
{
	u32 small = 0;

	forget_flows();
	for (u32 i = 0; i < bulk_flows; i++)
		bulk(32768 + 2 * i, 40 * MSS);
	for (u32 port = 1; port <= 20000; port++, now_ns += MS / 50) {
		small += is_small(6, port, 500, 7);
		CHECK(!bulk(32768 + 2 * (port % bulk_flows), MSS));
	}
	return small / 200;
}

static void new_flows_neither_push_bulk_flows_out_nor_are_taken_for_them(void)
{
	CHECK(small_beside(200) >= 97);
	small_beside(3000);
}

static void large_flows_that_have_ended_leave_room(void)
{
	forget_flows();
	for (u32 port = 1; port <= 20000; port++, now_ns += MS / 50)
		CHECK(bulk(port, MSS) && !bulk(port, 40 * MSS + 100));
}

static u32 admitted_in_ten_seconds(u32 len, u32 broadcast_len, u32 *pings)
{
	struct qs_rate rate = qs_rate_of(1e6);
	struct qs_allowance allowance = { rate.byte_time, qs_rate_time_ns(&rate, 16000) };
	u64 used_ns = 0;
	u32 bytes = 0;

	for (int ms = 0; ms < 10000; ms++, now_ns += MS) {
		qs_allowance_take(&allowance, &used_ns, broadcast_len, now_ns);
		while (qs_allowance_admit(&allowance, &used_ns, len, now_ns))
			bytes += len;
		if (pings && ms % 100 == 0)
			*pings += qs_allowance_admit(&allowance, &used_ns, 98, now_ns);
	}
	return bytes;
}

static void an_allowance_holds_its_rate_and_spares_short_packets(void)
{
	u32 pings = 0;

	CHECK_NEAR(admitted_in_ten_seconds(1514, 0, NULL), 1250000 + 14000, 0.002);
	CHECK_NEAR(admitted_in_ten_seconds(1514, 100, NULL), 250000 + 14000, 0.01);
	CHECK(!admitted_in_ten_seconds(15000, 0, NULL));
	admitted_in_ten_seconds(1514, 0, &pings);
	CHECK(pings == 100);
}

int main(void)
{
	RUN(a_flow_is_small_for_its_first_bytes_and_again_after_a_long_pause);
	RUN(a_slow_flow_stays_small_and_a_quick_one_does_not);
	RUN(each_response_on_a_connection_is_a_flow_of_its_own);
	RUN(nothing_overtakes_what_may_still_be_queued);
	RUN(a_ping_that_was_refused_soon_goes_express_again);
	RUN(no_port_makes_a_bulk_flow_and_a_ping_one_flow);
	RUN(a_refusal_is_for_its_own_flow_alone);
	RUN(new_flows_neither_push_bulk_flows_out_nor_are_taken_for_them);
	RUN(large_flows_that_have_ended_leave_room);
	RUN(an_allowance_holds_its_rate_and_spares_short_packets);
}
