/*
 * Runs kmod/core/steer.h on frames, as a host with the given policy and addresses would.
 * It reads a policy, a count and that many address entries, and then packets. It writes a verdict for each.
 */
#include "../core/check.h"
#include "../../kmod/core/steer.h"

#define READ(value) (fread(&(value), sizeof(value), 1, stdin) == 1)

struct qs_addresses {
	u32 count;
	struct qs_address_entry entries[1 << 16];
};

/* A packet of the host's own has no scope. */
struct packet {
	struct qs_steering steering;
	u32 origin;
	u8 frame[124];
};

static __always_inline u32 qs_role_of(const struct qs_addresses *table, u32 scope,
				      const struct qs_address *address)
{
	for (u32 i = table->count; i--;) {
		if (table->entries[i].scope == scope &&
		    qs_address_equals(&table->entries[i].address, address))
			return table->entries[i].role;
	}
	return QS_ROLE_NONE;
}

static struct qs_addresses table;
static struct qs_policy policy;
static struct qs_sparse sparse;

static struct qs_verdict steer(const struct packet *packet, u64 pool, u64 now_ns)
{
	struct qs_frame frame = qs_frame_parse(packet->frame, sizeof(packet->frame), 0);
	struct qs_host_packet facts = {
		.headers = { qs_mac_at(packet->frame), qs_mac_at(packet->frame + QS_MAC_LEN) },
		.origin = packet->origin, .is_ip = true, .taggable = frame.taggable, .len = 100,
	};

	CHECK(frame.taggable);
	qs_headers_read_ip(&facts.headers, packet->frame + frame.ip_offset, &frame);
	if (packet->steering.scope)
		return qs_steer_vm(&table, &policy, &packet->steering, &facts.headers, packet->origin);
	return qs_steer_host(&table, &policy, &sparse, pool, &facts, now_ns);
}

int main(void)
{
	struct packet packet;
	u64 pool;

	CHECK(READ(policy) && READ(pool) && READ(table.count) && table.count <= 1 << 16);
	for (u32 i = 0; i < table.count; i++)
		CHECK(READ(table.entries[i]));
	for (u64 now_ns = SECOND; READ(packet); now_ns += SECOND) {
		struct qs_verdict verdict = steer(&packet, pool, now_ns);

		printf("%u %u\n", verdict.ifindex, verdict.dscp);
	}
}
