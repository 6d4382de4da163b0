/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Rates as time. A pacer holds the moment at which its next packet may leave,
 * and each packet pushes that on by its length over the rate. A packet of any
 * size may leave once the moment has come, so none can stall a slow pacer.
 */
#ifndef _QS_CORE_PACER_H
#define _QS_CORE_PACER_H

#include "bucket.h"

/* Times are fixed point: a small frame takes 1.2 ns at 400 Gbit/s. The longest
 * packet at the lowest rate (1 kbit/s) must fit in 64 bits.
 */
#define QS_TIME_SHIFT 18
#define QS_MAX_PACKET_LEN (1U << 22)

struct qs_rate {
	u64 bps;
	u64 byte_time;
};

struct qs_pacer {
	u64 next_ns;
	u32 fraction;
};

static inline struct qs_rate qs_rate_of(u64 bps)
{
	return (struct qs_rate){
		.bps = bps,
		.byte_time = ((8000000000ULL << QS_TIME_SHIFT) + bps / 2) / bps,
	};
}

static inline u64 qs_rate_time_ns(const struct qs_rate *rate, u32 len)
{
	return (len * rate->byte_time) >> QS_TIME_SHIFT;
}

static inline u64 qs_rate_bytes(const struct qs_rate *rate, u32 ms)
{
	return rate->bps * ms / 8000;
}

static inline void qs_pacer_advance(struct qs_pacer *pacer,
				    const struct qs_rate *rate, u32 len)
{
	u64 time = len * rate->byte_time + pacer->fraction;

	pacer->next_ns += time >> QS_TIME_SHIFT;
	pacer->fraction = time & ((1U << QS_TIME_SHIFT) - 1);
}

/* However long the pacer rested, it is credited with @burst_ns at most. */
static inline void qs_pacer_charge(struct qs_pacer *pacer,
				   const struct qs_rate *rate, u32 len,
				   u64 now_ns, u64 burst_ns)
{
	pacer->next_ns = now_ns - qs_credit_of(pacer->next_ns, burst_ns, now_ns);
	qs_pacer_advance(pacer, rate, len);
}

/*
 * Charges a limiter that several schedulers share. Each keeps its place in line in a
 * pacer of its own, and sends when that comes, so they take turns packet by packet.
 */
static inline void qs_pacer_charge_shared(struct qs_pacer *place, u64 *next_ns,
					  const struct qs_rate *rate, u32 len,
					  u64 now_ns, u64 burst_ns)
{
	place->next_ns = 0;
	qs_pacer_advance(place, rate, len);
	place->next_ns = qs_bucket_charge(next_ns, place->next_ns, burst_ns, now_ns);
}

/* As a policer: whether the packet may leave now, in which case it is charged. */
static inline bool qs_rate_admit(u64 *bucket, const struct qs_rate *rate, u32 len, u32 burst_bytes,
				 u64 now_ns)
{
	return qs_bucket_admit(bucket, qs_rate_time_ns(rate, len), 0,
			       qs_rate_time_ns(rate, burst_bytes), now_ns);
}

#endif
