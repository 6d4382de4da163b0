/* Rate allocation against a link that reports congestion whenever it is offered too much. */
#include "../../kmod/core/pairs.h"
#include "../../kmod/core/probe.h"
#include "check.h"

#define LINK 1000000000ULL
#define STEP (40 * MS)

static u64 now_ns = 1000 * SECOND;

static u64 step(struct qs_probe *probe, u64 guarantee, u8 feedback, u32 probing)
{
	struct qs_lane_terms terms = {
		.feedback = feedback, .guarantee_bps = guarantee,
		.sent_bps = qs_most(probe->rate_bps, guarantee),
	};
	u64 rate = qs_probe_step(probe, &terms, probing, LINK, now_ns);

	CHECK(rate >= guarantee);
	return rate;
}

static void a_lone_pair_fills_the_link_and_falls_without_feedback(void)
{
	for (u32 probing = QS_PROBING_OFF; probing <= QS_PROBING_AGGRESSIVE; probing++) {
		struct qs_probe probe = {};

		for (int i = 0; i < 25; i++, now_ns += STEP)
			step(&probe, 10e6, QS_FEEDBACK_CLEAR, probing);
		CHECK(probe.rate_bps == ((u64[]){ 10e6, 1000e6, 1000e6 })[probing]);
		CHECK(step(&probe, 10e6, QS_FEEDBACK_NONE, probing) == 10e6);
	}
}

static void two_pairs_share_a_link_and_the_larger_guarantee_gets_more(void)
{
	struct qs_probe big = {}, small = { .rate_bps = 900e6 };
	u64 sums[2] = {}, congested = 0;

	for (int i = 0; i < 5000; i++, now_ns += STEP) {
		u8 feedback = big.rate_bps + small.rate_bps > LINK ? QS_FEEDBACK_CONGESTED : QS_FEEDBACK_CLEAR;

		congested += feedback == QS_FEEDBACK_CONGESTED;
		sums[0] += step(&big, 200e6, feedback, QS_PROBING_CONSERVATIVE);
		sums[1] += step(&small, 100e6, feedback, QS_PROBING_CONSERVATIVE);
	}
	CHECK(sums[0] > 1.5 * sums[1] && sums[0] + sums[1] > 5000 * 0.7 * LINK);
	CHECK(congested < 5000 / 10);
}

static void a_ceiling_holds_at_once(void)
{
	struct qs_lane_terms terms = {
		.feedback = QS_FEEDBACK_CLEAR, .ceiling = 250, .guarantee_bps = 10e6, .sent_bps = 900e6,
	};

	CHECK(qs_probe_step(&(struct qs_probe){ .rate_bps = 900e6 }, &terms, QS_PROBING_CONSERVATIVE, LINK, now_ns) == 25e6);
}

static void the_extremes_do_not_overflow(void)
{
	struct qs_lane_terms terms = { .feedback = QS_FEEDBACK_CLEAR, .sent_bps = QS_MAX_RATE_BPS };

	for (terms.guarantee_bps = QS_MIN_RATE_BPS; terms.guarantee_bps < QS_MAX_RATE_BPS; terms.guarantee_bps *= 999) {
		struct qs_probe probe = {};

		for (int i = 0; i < 200; i++, now_ns += STEP)
			qs_probe_step(&probe, &terms, QS_PROBING_AGGRESSIVE, QS_MAX_RATE_BPS, now_ns);
		CHECK(probe.rate_bps == QS_MAX_RATE_BPS);
	}
}

static void a_spray_cannot_push_out_a_transfer_and_old_pairs_expire(void)
{
	static struct qs_pair table[QS_MAX_PAIRS];
	u64 counted = 0;

	for (int i = 0; i < 100000; i++) {
		if (i % 100 == 0)
			qs_pairs_count(table, 7, (struct qs_wire_size){ 65000, 44 }, false, now_ns);
		qs_pairs_count(table, 8 + draw(QS_PAIR_MASK - 8), (struct qs_wire_size){ 1514, 1 }, false, now_ns);
	}
	for (int i = 0; i < QS_MAX_PAIRS; i++) {
		counted += table[i].id == 7 ? table[i].packets : 0;
		CHECK(!qs_pair_is_live(&table[i], now_ns + 13 * SECOND));
	}
	CHECK(counted == 44000);
}

int main(void)
{
	RUN(a_lone_pair_fills_the_link_and_falls_without_feedback);
	RUN(two_pairs_share_a_link_and_the_larger_guarantee_gets_more);
	RUN(a_ceiling_holds_at_once);
	RUN(the_extremes_do_not_overflow);
	RUN(a_spray_cannot_push_out_a_transfer_and_old_pairs_expire);
}
