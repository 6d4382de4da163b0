// SPDX-License-Identifier: GPL-2.0 OR MIT
/* The claimant's table of stakes, by port and tenant. */

#include "state.h"

static u16 *bucket_of(struct qs_claimant *claimant, u32 port, u64 tenant)
{
	return &claimant->buckets[((tenant + port) * 0x9e3779b97f4a7c15ULL >> 32) % (QS_MAX_STAKES / 4)];
}

struct qs_stake *qs_stake_find(struct qs_claimant *claimant, u32 port, u64 tenant)
{
	u32 index = *bucket_of(claimant, port, tenant);

	while (index && (claimant->stakes[index].port != port || claimant->stakes[index].claim.tenant != tenant))
		index = claimant->stakes[index].next_in_bucket;
	return index ? &claimant->stakes[index] : NULL;
}

struct qs_stake *qs_stake_add(struct qs_claimant *claimant, u32 port, u64 tenant)
{
	u16 *bucket = bucket_of(claimant, port, tenant), *first = &claimant->crossings[port].first_stake;
	u16 index = claimant->free_stake;

	if (index)
		claimant->free_stake = claimant->stakes[index].next_in_bucket;
	else if (claimant->used_stakes < QS_MAX_STAKES)
		index = ++claimant->used_stakes;
	else
		return NULL;
	claimant->stakes[index] = (struct qs_stake){ .claim.tenant = tenant, .port = port,
						     .next_in_bucket = *bucket, .next_at_port = *first };
	*bucket = index;
	*first = index;
	return &claimant->stakes[index];
}

void qs_stake_remove(struct qs_claimant *claimant, u16 *link)
{
	u16 index = *link;
	struct qs_stake *stake = &claimant->stakes[index];
	u16 *in_bucket = bucket_of(claimant, stake->port, stake->claim.tenant);

	while (*in_bucket != index)
		in_bucket = &claimant->stakes[*in_bucket].next_in_bucket;
	*in_bucket = stake->next_in_bucket;
	*link = stake->next_at_port;
	stake->next_in_bucket = claimant->free_stake;
	claimant->free_stake = index;
}
