import { uplinkOf, type Host } from '../model/fabric.js';
import type { Tenant } from '../model/tenant.js';

export interface Usage {
  txBps: number;
  rxBps: number;
}

/** The paper's U is continuous. Steps keep a stray ARP, or noise around 100%, from moving queues. */
const USAGE_STEPS = 20;

/** Equation 1: how much of its reservation the tenant uses on its busiest host, in either direction, up to 1. */
export function usageFactor({ hosts, links }: Tenant, usageOn: (host: Host) => Usage | undefined): number {
  let most = 0;
  for (const host of hosts.keys()) {
    const [usage, reservedBps] = [usageOn(host), links.get(uplinkOf(host).link)];
    if (usage && reservedBps) most = Math.max(most, Math.max(usage.txBps, usage.rxBps) / reservedBps);
  }
  return Math.round(Math.min(most, 1) * USAGE_STEPS) / USAGE_STEPS;
}

/** Equation 2, with k = 1: the payment factor N·B times the usage factor. */
export function score({ spec }: Tenant, usage: number): number {
  return spec.vms * spec.guarantee * usage;
}
