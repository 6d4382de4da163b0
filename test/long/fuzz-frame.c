// SPDX-License-Identifier: GPL-2.0 OR MIT
/* For libFuzzer: all that the module does with the bytes of a tenant's frame. */

#include "../../kmod/core/small.h"
#include "../core/check.h"

static u32 ipv4_sum(const u8 *ip)
{
	u32 sum = 0, i;

	for (i = 0; i < QS_IPV4_HEADER_LEN; i += 2)
		sum += qs_frame_be16(ip + i);
	return sum % 0xffff;
}

/* A new flow is small unless its first packet alone is too long. */
static void check_flow(const u8 *ip, u32 len, enum qs_frame_kind kind, u32 mss)
{
	struct qs_flow_packet packet = qs_flow_packet_of(ip, len, kind, len, mss);
	struct qs_small_flows flows = {};

	CHECK(!(packet.message & ~(QS_FLOW_TURN | QS_FLOW_ENDED)));
	CHECK(qs_flow_is_small(&flows, qs_flow_hash(ip, len, kind), &packet, 0) == (len < QS_SMALL_FLOW_BYTES));
}

/* The first byte has the DSCP to set, which is also the MSS, and the tags that travel beside the frame. */
int LLVMFuzzerTestOneInput(const u8 *input, size_t size)
{
	const u8 *data = input + 1;
	struct qs_frame frame, again;
	u32 len = size - 1, tags, at, i;
	u8 dscp, *copy;

	if (!size)
		return 0;
	dscp = input[0] & 0x3f;
	tags = input[0] >> 7;
	frame = qs_frame_parse(data, len, tags);
	again = qs_frame_parse(data, len < QS_FRAME_PARSE_LEN ? len : QS_FRAME_PARSE_LEN, tags);
	CHECK(again.kind == frame.kind && again.taggable == frame.taggable);
	if (frame.kind != QS_FRAME_IPV4 && frame.kind != QS_FRAME_IPV6) {
		CHECK(!frame.taggable);
		return 0;
	}

	at = frame.ip_offset;
	CHECK(qs_frame_write_len(&frame) <= len);
	check_flow(data + at, len - at, frame.kind, dscp);
	copy = memcpy(malloc(len), data, len);
	qs_frame_set_dscp(copy, &frame, dscp);
	again = qs_frame_parse(copy, len, tags);
	CHECK(again.kind == frame.kind && again.dscp == dscp && again.taggable == frame.taggable);
	CHECK(qs_flow_hash(copy + at, len - at, frame.kind) == qs_flow_hash(data + at, len - at, frame.kind));
	if (frame.kind == QS_FRAME_IPV4) {
		CHECK(ipv4_sum(copy + at) == ipv4_sum(data + at));
		CHECK((copy[at + 1] & 3) == (data[at + 1] & 3));
	} else {
		CHECK((copy[at + 1] & 0x3f) == (data[at + 1] & 0x3f));
	}
	for (i = 0; i < len; i++)
		CHECK(copy[i] == data[i] || i - at < 2 || (frame.kind == QS_FRAME_IPV4 && i - at - 10 < 2));
	free(copy);
	return 0;
}
