// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * What a host learns of its own downlink by counting what arrives: whether it is busy, how
 * much comes that no host has claimed, and which unknown addresses lie beyond it.
 */

#include "state.h"

/*
 * Claims lag behind the bytes that they tell of, so some paces' worth may go unexplained. That is more while
 * the port is free, since hosts then speak seldom, and a mistake would hold back a sender that has room.
 */
#define LAG_PACES 3
#define FREE_LAG_PACES (2 * QS_PACES_TO_REPEAT)
#define MEMORY_PACES 8
/* So small a part of a free link goes unclaimed on any network, as control traffic. */
#define USUAL_UNCLAIMED_PART 256

#define PACES_BETWEEN_STRANGERS 4
/* An unknown address counts once it gets this part of the link, which ARP does not. */
#define STRANGER_PART 1024

void qs_meter_prepare(struct qs_controller *controller, const struct qs_port *port)
{
	u32 i;

	for (i = 0; i < QS_MAX_UPLINKS; i++) {
		u64 link_bps = port ? controller->map.head->link_bps[i] : 0;

		qs_gauge_set(controller, &controller->terms.traffic->arrivals[i],
			     link_bps ? port->quiet_bps ?: link_bps - link_bps / 8 : 0);
	}
}

u64 qs_meter_busy_ns(const struct qs_controller *controller)
{
	u64 busy_ns = 0;
	u32 i;

	for (i = 0; i < QS_MAX_UPLINKS; i++)
		busy_ns = qs_most(busy_ns, qs_read(&controller->terms.traffic->arrivals[i].high_ns));
	return busy_ns;
}

/* Gives what a counter has gained since @last, and moves that on. */
static u64 take_gain(const u64 *counter, u64 *last)
{
	u64 before = *last;

	*last = qs_read(counter);
	return *last - before;
}

void qs_meter_start(struct qs_controller *controller, u64 now_ns)
{
	struct qs_traffic *traffic = controller->terms.traffic;
	struct qs_meter_of_port *meter = &controller->meter;
	u32 i;

	__builtin_memset(meter, 0, sizeof(*meter));
	meter->read_ns = now_ns;
	meter->strangers_read_ns = now_ns;
	for (i = 0; i < QS_MAX_UPLINKS; i++)
		take_gain(&traffic->arrivals[i].bytes, &meter->link_bytes[i]);
	for (i = 0; i < QS_STRANGE_PLACES; i++)
		take_gain(&traffic->stranger_bytes[i], &meter->stranger_bytes[i]);
	qs_write(&traffic->counts_strangers, true);
}

void qs_meter_stop(struct qs_controller *controller)
{
	qs_write(&controller->terms.traffic->counts_strangers, false);
}

/* A switch spreads flows over a bond by their hashes, so one link can be full while another is idle. */
static u64 read_links(struct qs_controller *controller, u64 elapsed_ns, u64 memory_ns)
{
	const struct qs_rate_map *head = controller->map.head;
	struct qs_meter_of_port *meter = &controller->meter;
	u64 arrived_bytes = 0, total_bps = 0;
	u32 i;

	for (i = 0; i < QS_MAX_UPLINKS; i++) {
		u64 bytes = take_gain(&controller->terms.traffic->arrivals[i].bytes, &meter->link_bytes[i]);

		meter->link_bps[i] = head->link_bps[i] ? qs_average_bps(meter->link_bps[i], bytes, elapsed_ns, memory_ns) : 0;
		total_bps += meter->link_bps[i];
		arrived_bytes += bytes;
	}
	meter->speed_bps = controller->link_bps;
	for (i = 0; i < QS_MAX_UPLINKS; i++) {
		if (meter->link_bps[i])
			meter->speed_bps = qs_least(meter->speed_bps,
						    qs_at_level(head->link_bps[i], qs_level_of(total_bps, meter->link_bps[i])));
	}
	return arrived_bytes;
}

static void read_strangers(struct qs_controller *controller, u64 pace_ns, u64 now_ns)
{
	struct qs_meter_of_port *meter = &controller->meter;
	u64 least_bytes = qs_bytes_in(meter->speed_bps, now_ns - meter->strangers_read_ns) / STRANGER_PART;
	u32 i;

	meter->strangers_read_ns = now_ns;
	__builtin_memset(meter->strangers, 0, sizeof(meter->strangers));
	for (i = 0; i < QS_STRANGE_PLACES; i++) {
		if (take_gain(&controller->terms.traffic->stranger_bytes[i], &meter->stranger_bytes[i]) > least_bytes)
			meter->stranger_until_ns[i] = now_ns + 4 * qs_refresh_at(pace_ns);
		if (now_ns < meter->stranger_until_ns[i])
			meter->strangers[i / 64] |= 1ULL << i % 64;
	}
}

void qs_meter_read(struct qs_controller *controller, const struct qs_arbiter *arbiter, s64 claimed_bytes, u64 now_ns)
{
	u64 pace_ns = arbiter->verdict.pace_ns, lag_ns = (arbiter->is_contended ? LAG_PACES : FREE_LAG_PACES) * pace_ns;
	struct qs_meter_of_port *meter = &controller->meter;
	u64 elapsed_ns = now_ns - meter->read_ns, memory_ns = MEMORY_PACES * pace_ns;
	u64 bytes = meter->unexplained_bytes + read_links(controller, elapsed_ns, memory_ns);

	if (!arbiter->is_contended)
		claimed_bytes += qs_bytes_in(meter->speed_bps, elapsed_ns) / USUAL_UNCLAIMED_PART;
	bytes = qs_bytes_after(bytes, -claimed_bytes);
	meter->unexplained_bytes = qs_least(bytes, qs_bytes_in(meter->speed_bps, lag_ns));
	meter->unclaimed_bps = qs_average_bps(meter->unclaimed_bps, bytes - meter->unexplained_bytes, elapsed_ns,
					      memory_ns);
	meter->read_ns = now_ns;
	if (now_ns - meter->strangers_read_ns >= PACES_BETWEEN_STRANGERS * pace_ns)
		read_strangers(controller, pace_ns, now_ns);
}
