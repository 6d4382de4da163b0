/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Holds a shared tenant to its rates on all of a host's links together, which no HTB can.
 * Each policer is as deep as the queue behind it. So while a class uses one link, its HTB
 * does the limiting, and the policer drops only what that queue would have.
 *
 * On several links, the one with the longest queue would keep the policer full and lock out
 * the flows of the others. So a packet within its link's equal part of the rate finds the
 * policer twice as deep.
 *
 * On one link, only a slow class has a cap. Its TBF splits a GSO packet under HTB's lock
 * before it looks for room, so the cap keeps most of a flood of them away from it.
 */
#ifndef _QS_BPF_CAPS_H
#define _QS_BPF_CAPS_H

#include "maps.h"

#define CAP_BURST_NS 20000000
#define CAP_QUEUE_NS 30000000
#define CAP_QUEUE_BYTES (144 << 10)

/* Enough that a FIFO of a few frames, which keeps only the start of each packet, stays busy. */
#define SPLIT_CAP_MULTIPLE 8
#define SPLIT_CAP_LEAST_BPS 1000000
#define SPLIT_CAP_BURST_BYTES (256 << 10)

/* 0 on a host with one link. */
static __always_inline u64 capped_links(void)
{
	u64 *count = bpf_map_lookup_elem(&qs_caps, &(u32){ 0 });

	return count ? *count : 0;
}

/* 0 for none. A lane's own class has none, since the thread sets its rate and divides that between the links. */
static __always_inline u64 cap_of(u32 class)
{
	u64 *bps = bpf_map_lookup_elem(&qs_caps, &class);

	return bps && class < QS_CLASS_LANE ? *bps : 0;
}

/* Whether the packet is within its link's part of the class's rate. If so, it is charged to that part. */
static __always_inline bool take_from_part(struct qs_part_key key, u64 duration_ns, u64 now_ns)
{
	u64 *next_ns = bpf_map_lookup_elem(&qs_cap_parts, &key);

	if (!next_ns)
		return !bpf_map_update_elem(&qs_cap_parts, &key, &now_ns, BPF_ANY);
	if (*next_ns > now_ns)
		return false;
	*next_ns = qs_most(*next_ns, now_ns - CAP_BURST_NS) + duration_ns * capped_links();
	return true;
}

/* Whether the class has room for the packet on this link. If so, @duration_ns is what it will cost. */
static __always_inline bool fits_cap(u32 class, u32 ifindex, u32 len, u64 now_ns, u64 *duration_ns)
{
	struct qs_capping *capping = bpf_map_lookup_elem(&qs_cappings, &class);
	u64 bps = cap_of(class), depth_ns;
	struct qs_rate rate;

	*duration_ns = 0;
	if (!capping || !bps)
		return true;
	rate = qs_rate_of(bps);
	*duration_ns = qs_rate_time_ns(&rate, len);
	depth_ns = CAP_QUEUE_NS + qs_rate_time_ns(&rate, CAP_QUEUE_BYTES);
	/* The debt stays bounded, even if the parts are forgotten. */
	if (take_from_part((struct qs_part_key){ class, ifindex }, *duration_ns, now_ns))
		depth_ns *= 2;
	return capping->next_ns <= now_ns + depth_ns;
}

static __always_inline void charge_cap(u32 class, u64 duration_ns, u64 now_ns)
{
	struct qs_capping *capping = bpf_map_lookup_elem(&qs_cappings, &class);

	if (!capping || !duration_ns)
		return;
	if (capping->next_ns + CAP_BURST_NS < now_ns)
		capping->next_ns = now_ns - CAP_BURST_NS;
	qs_add(&capping->next_ns, duration_ns);
}

static __always_inline void count_drops(u32 slot, u64 drops)
{
	struct qs_capping *capping = bpf_map_lookup_elem(&qs_cappings, &(u32){ QS_CLASS_VM + slot });

	if (capping)
		qs_add(&capping->drops, drops);
}

static __always_inline bool drop_over_cap(u32 slot)
{
	count_drops(slot, 1);
	return false;
}

/* For a GSO packet that a class of @bps would split. */
__noinline int qs_admit_for_splitting(u32 slot, u32 class, u64 bps, u32 len)
{
	struct qs_capping *capping = bpf_map_lookup_elem(&qs_cappings, &class);
	struct qs_rate rate;
	u64 now_ns;

	if (!capping || !bps)
		return true;
	now_ns = bpf_ktime_get_ns();
	if (capping->next_ns > now_ns)
		return drop_over_cap(slot);
	rate = qs_rate_of(SPLIT_CAP_MULTIPLE * qs_most(bps, SPLIT_CAP_LEAST_BPS));
	capping->next_ns = qs_most(capping->next_ns, now_ns - qs_rate_time_ns(&rate, SPLIT_CAP_BURST_BYTES)) +
			   qs_rate_time_ns(&rate, len);
	return true;
}

__noinline int qs_admit_under_caps(u32 slot, u32 class, u32 tenant_slot, u32 ifindex, u32 len)
{
	u32 tenant_class = QS_CLASS_SHARED + tenant_slot;
	u64 now_ns = bpf_ktime_get_ns(), class_ns, tenant_ns = 0;

	if (fits_cap(class, ifindex, len, now_ns, &class_ns) &&
	    fits_cap(tenant_class, ifindex, len, now_ns, &tenant_ns)) {
		charge_cap(class, class_ns, now_ns);
		charge_cap(tenant_class, tenant_ns, now_ns);
		return true;
	}
	return drop_over_cap(slot);
}

/* For a packet of a limited VM that is about to be queued in @class. */
static __always_inline bool is_under_caps(u32 slot, u32 class, u32 tenant_slot, u32 ifindex,
					  struct qs_wire_size size)
{
	if (capped_links())
		return qs_admit_under_caps(slot, class, tenant_slot, ifindex, size.bytes);
	return size.frames == 1 || qs_admit_for_splitting(slot, class, cap_of(class), size.bytes);
}

#endif
