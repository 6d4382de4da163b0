/* What the rate controller makes of feedback and maps that are forged, replayed or damaged. */
#include "rates-world.h"

#include "../../kmod/core/rates/feedback.h"

#define TEN_G (10 * GBIT)
#define SIGNED_FROM offsetof(struct qs_message_head, from)

static struct letter samples[64];

/* Contends for a downlink and a trunk, and keeps some of what is said. */
static void begin_contention(void)
{
	u32 count = 0;

	begin_world((struct terms){ .hosts = 6, .first_of_rack_1 = 3, .speed_bps = TEN_G, .weights = { GBIT, 4 * GBIT, GBIT } });
	add_greedy(1, 3, 1);
	add_greedy(2, 4, 2);
	add_greedy(5, 3, 0);
	while (count < 64) {
		step();
		if (world.letter_count)
			samples[count++] = letters[draw(world.letter_count)];
	}
	run_for(5 * MS);
}

static bool is_refused(const struct letter *letter)
{
	struct qs_controller *controller = world.hosts[letter->to].controller;
	u64 before = qs_controller_counters(controller)->refused_messages;
	/* Of just this length, so that a read past its end is caught. */
	void *bytes = memcpy(malloc(letter->len ?: 1), letter->bytes, letter->len);

	qs_controller_hear(controller, bytes, letter->len, world.now_ns);
	free(bytes);
	return qs_controller_counters(controller)->refused_messages > before;
}

/* As a peer that has the key would send it now. */
static void sign_anew(struct letter *letter, u64 order)
{
	struct qs_message_head *head = (void *)letter->bytes;
	struct qs_peer peer = { .key = { (head->from - 1) ^ letter->to } };

	head->order = order;
	head->signature = sign(NULL, &peer, (u8 *)head + SIGNED_FROM, letter->len - SIGNED_FROM);
}

static void a_replay_is_refused(void)
{
	begin_contention();
	run_for(100 * MS);
	for (u32 i = 0; i < 64; i++)
		CHECK(is_refused(&samples[i]));
}

static void any_changed_bit_or_length_is_refused(void)
{
	begin_contention();
	for (u32 i = 0; i < 64; i++) {
		struct letter fresh = samples[i], letter;

		sign_anew(&fresh, 10 * SECOND + i);
		for (u32 bit = 0; bit < 8 * fresh.len; bit++) {
			letter = fresh;
			((u8 *)letter.bytes)[bit / 8] ^= 1 << bit % 8;
			CHECK(is_refused(&letter));
		}
		for (letter = fresh, letter.len = 0; letter.len <= QS_MAX_FEEDBACK_LEN; letter.len++)
			CHECK(letter.len == fresh.len || is_refused(&letter));
		letter = fresh;
		letter.to = (fresh.to + 1) % world.terms.hosts;
		CHECK(is_refused(&letter));
		CHECK(!is_refused(&fresh));
	}
}

static u64 draw_word(void)
{
	switch (draw(4)) {
	case 0:
		return draw(8);
	case 1:
		return ~0ULL - draw(3);
	case 2:
		return 1ULL << draw(64);
	default:
		return (u64)draw(1U << 31) << draw(34);
	}
}

/* A host that has the key can spoil rates while it talks, but cannot crash a controller or leave it spoilt. */
static void signed_nonsense_does_no_lasting_harm(void)
{
	u32 taken = 0;

	begin_contention();
	for (u32 turn = 0; turn < 40000; turn++) {
		struct letter letter = samples[draw(64)];
		struct qs_message *message = (void *)letter.bytes;
		u32 size = message->head.kind == QS_CLAIMS ? sizeof(struct qs_claim) : sizeof(struct qs_grant);

		message->head.count = draw(QS_ENTRIES_OF(struct qs_claim) + 1);
		letter.len = sizeof(message->head) + message->head.count * size;
		for (u32 changes = draw(40); changes; changes--)
			letter.bytes[draw(8) ? 7 + draw(letter.len / 8 - 7) : draw(letter.len / 8)] = draw_word();
		sign_anew(&letter, 10 * SECOND + turn);
		taken += !is_refused(&letter);
		for (u32 i = 0; i < world.terms.hosts && !draw(40); i++)
			run_host(&world.hosts[draw(world.terms.hosts)]);
		if (!draw(20))
			step();
	}
	CHECK(taken > 20000);
	run_for(1500 * MS);
	run_for(50 * MS);
	CHECK(!all_dropped() && bps_of(delivered_by(1), 50 * MS) > 7.5 * GBIT);
}

static void a_damaged_map_is_refused_or_harmless(void)
{
	u32 refused = 0;

	for (u32 turn = 0; turn < 200; turn++) {
		struct host *host;
		struct qs_controller_terms terms;
		struct qs_rate_map *map;

		if (turn % 20 == 0)
			begin_contention();
		host = &world.hosts[draw(world.terms.hosts)];
		map = map_for(host - world.hosts);
		for (u32 changes = 1 + draw(3); changes; changes--)
			((u16 *)map)[draw(map_size() / 2)] = draw_word();
		CHECK(qs_rate_map_fault(map, draw(map_size())));
		/* The modelled network delivers by a peer's id. */
		if (qs_rate_map_fault(map, map_size()) || ((struct qs_peer *)(map + 1))[world.terms.hosts - 1].id != world.terms.hosts ||
		    ((struct qs_peer *)(map + 1))[0].id != 1) {
			refused++;
			free(map);
			continue;
		}
		if (!qs_controller_remap(host->controller, map)) {
			terms = (struct qs_controller_terms){ &world_ops, host, &host->traffic, 100 * US, 2 * US, turn * SECOND };
			free(host->controller);
			host->controller = qs_controller_init(calloc(1, qs_controller_size(map)), map, &terms);
		}
		free(host->map);
		host->map = map;
		run_for(2 * MS);
	}
	CHECK(refused > 25 && refused < 175);
}

int main(void)
{
	RUN(a_replay_is_refused);
	RUN(any_changed_bit_or_length_is_refused);
	RUN(signed_nonsense_does_no_lasting_harm);
	RUN(a_damaged_map_is_refused_or_harmless);
	end_world();
}
