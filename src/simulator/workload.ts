import { randomExponential, randomLcg } from 'd3-random';
import { present } from '../model/errors.js';
import type { TenantSpec } from '../model/tenant.js';

export interface Workload {
  /** Sizes are exponential. */
  meanVms: number;
  /** Each tenant draws one. */
  guaranteesBps: number[];
  survivability: number;
  faultDomain?: TenantSpec['faultDomain'];
}

export const PAPER_WORKLOAD = { meanVms: 49, guaranteesBps: [10e6, 50e6, 100e6, 200e6, 300e6] };

/** Separate streams of one seed, so that two algorithms meet the same tenants whatever else they draw. */
export function randomOf(seed: number, stream: 'tenants' | 'arrivals' | 'idleness'): () => number {
  // Neighbouring seeds would start an LCG on neighbouring values.
  let mixed = seed;
  for (const byte of new TextEncoder().encode(stream)) mixed = Math.imul(mixed ^ (mixed >>> 15) ^ byte, 0x85ebca6b);
  return randomLcg((mixed >>> 0) / 2 ** 32);
}

/** A tenant too small for the workload's survivability gets the most that it can have: one VM in each domain. */
export function* tenantsOf(workload: Workload, seed: number): Generator<TenantSpec, never> {
  const { meanVms, guaranteesBps, survivability, faultDomain } = workload;
  const random = randomOf(seed, 'tenants');
  const size = randomExponential.source(random)(1 / meanVms);
  for (let serial = 1; ; serial++) {
    const vms = Math.max(1, Math.round(size()));
    const guarantee = present(guaranteesBps[Math.floor(random() * guaranteesBps.length)]);
    yield { name: `t${serial}`, vms, guarantee, survivability: Math.min(survivability, 1 - 1 / vms), faultDomain };
  }
}
