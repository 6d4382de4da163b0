#include "../../kmod/core/frame.h"
#include "check.h"

static u16 header_sum(const u8 *ip)
{
	u32 sum = 0;

	for (int i = 0; i < QS_IPV4_HEADER_LEN; i += 2)
		sum += qs_frame_be16(ip + i);
	return sum % 0xffff;
}

/* Each frame has an allocation of its exact length, so ASan sees any read past it. */
static void random_frames_are_tagged_or_refused(void)
{
	static const u16 types[] = { 0x0800, 0x86dd, 0x8100, 0x8100, 0x88a8, 0x0806 };
	u32 seen[4] = {};

	for (int round = 0; round < 200000; round++) {
		u32 len = draw(100), at = 12;
		u8 *data = malloc(len), before[100], dscp = draw(64), *ip;
		struct qs_frame frame;

		for (u32 i = 0; i < len; i++)
			data[i] = draw(4) ? draw(256) : 58;
		for (u16 type = 0x8100; qs_frame_is_vlan(type) && at + 2 < len; at += 4) {
			type = types[draw(6)];
			data[at] = type >> 8;
			data[at + 1] = type;
			data[at + 2] = (type == 0x0800 ? 0x40 : 0x60) | draw(16);
		}
		memcpy(before, data, len);
		frame = qs_frame_parse(data, len, draw(2));
		seen[frame.kind]++;
		if (frame.kind >= QS_FRAME_IPV4) {
			CHECK(qs_frame_write_len(&frame) <= len);
			ip = data + frame.ip_offset;
			qs_frame_set_dscp(data, &frame, dscp);
			CHECK(qs_frame_parse(data, len, 0).dscp == dscp);
			if (frame.kind == QS_FRAME_IPV4)
				CHECK(header_sum(ip) == header_sum(before + frame.ip_offset));
			qs_frame_set_dscp(data, &frame, frame.dscp);
			if (frame.kind == QS_FRAME_IPV4) /* zero has two spellings */
				memcpy(ip + 10, before + frame.ip_offset + 10, 2);
			CHECK(!memcmp(before, data, len));
		}
		free(data);
	}
	for (int kind = 0; kind < 4; kind++)
		CHECK(seen[kind] > 1000);
}

int main(void)
{
	RUN(random_frames_are_tagged_or_refused);
}
