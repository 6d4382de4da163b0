/* Which flows are small, and what an allowance admits, on a simulated clock. */
#include "../../kmod/core/express.h"
#include "../../kmod/core/small.h"
#include "check.h"

#define HEADERS 40
#define MSS 1460

static u32 flow;
static u64 now_ns = 1000 * SECOND;

static bool is_small(u8 protocol, u32 payload, u32 ack)
{
	u8 ip[HEADERS] = { 0x45, [9] = protocol, [28] = ack >> 24, ack >> 16, ack >> 8, ack, 0x50 };
	struct qs_flow_packet packet = qs_flow_packet_of(ip, sizeof(ip), QS_FRAME_IPV4, HEADERS + payload,
							 payload > MSS ? MSS : 0);

	return qs_flow_is_small(&flow, &packet, now_ns);
}

#define tcp(payload, ack) is_small(6, payload, ack)
#define udp(payload) is_small(17, payload, 0)

static void a_flow_is_small_for_its_first_bytes_and_again_after_a_long_pause(void)
{
	u32 sent = 0;

	flow = 0;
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

		flow = 0;
		for (int i = 0; i < 1000; i++, now_ns += gap_ms * MS)
			always &= udp(1000);
		CHECK(always == (gap_ms == 8));
	}
}

static void each_response_on_a_connection_is_a_flow_of_its_own(void)
{
	u32 ack = 0, small = 0;

	flow = 0;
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
	flow = 0;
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
	flow = 0;
	CHECK(is_small(1, 56, 0));
	qs_flow_set_large(&flow);
	now_ns += MS;
	CHECK(!is_small(1, 56, 0));
	now_ns += 20 * MS;
	CHECK(is_small(1, 56, 0));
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
	RUN(an_allowance_holds_its_rate_and_spares_short_packets);
}
