/** What a placement costs, and get_desired_TR in the paper's Algorithm 1. */
import { isUplink, type Link } from '../model/fabric.js';
import { hosesOf } from '../model/hose.js';
import type { Tenant } from '../model/tenant.js';
import type { Ledger } from './ledger.js';

/** Past this, more tenants make a link no dearer. It bounds the cost, which allocation relies on. */
const MAX_CROWDING = 4;

/** In a fabric with little load, tenants spread out and have more to borrow. Packing comes in between 15% and 25%. */
const packingAt = (load: number) => Math.max(0, Math.min(1, (load - 0.15) / 0.1));

/**
 * The queue cost of one more tenant that reserves `bps` on a link: about 1 on an empty one.
 *
 * The paper takes the most tenants on any link of the tree. That is blind to how many links a tenant takes, to all but
 * the worst of them, and to bandwidth: a link that fills with two tenants wastes its other queues. So here each link
 * has a price, and a tree pays their sum. The prices steer a link to run out of queues and of bandwidth together. Their
 * coefficients were fitted by search on the paper's workload, with other seeds than those that the docs report. They
 * only choose among placements that fit, so a poor fit to another workload breaks no guarantee.
 *
 * A link that the tenant already has is free, which keeps it on its tree.
 */
export function queueCost(ledger: Ledger, link: Link, bps: number, before: Tenant | undefined): number {
  if (before?.links.has(link)) return 0;
  const tenants = ledger.tenantsOn(link).length + 1;
  const crowding = Math.min(MAX_CROWDING, tenants / Math.max(1, link.dedicatedQueues));
  const reserved = 1 - Math.min(ledger.freeBps(link, 0), ledger.freeBps(link, 1)) / link.reservableBps;
  const wanted = Math.min(1, bps / link.reservableBps);

  // Most tenants want little, and this tells them apart.
  const size = Math.sqrt(wanted);

  const excess = tenants - link.dedicatedQueues;
  const scarcity = excess < 0 ? 0 : excess === 0 ? 1.6 : 16 - 6 * size + (excess > 1 ? 4 : 0);
  const forQueue = crowding * (4 + 3 * crowding) + scarcity;
  const forBandwidth = wanted * (3.5 * wanted + 3 * reserved) + size * reserved;

  // A host's last queues go to tenants that use its bandwidth up, or that find little of it left.
  const pairing = crowding * (9.5 * wanted + 3 * size + 5.2 * reserved) + 3.6 * reserved * reserved;
  const completion = reserved + wanted > 0.985 ? Math.min(1, crowding) - 0.8 : 0;
  const rebate = isUplink(link) ? packingAt(ledger.load) * (pairing + completion) : 0;
  return Math.max(0.01, 1 + (forQueue + forBandwidth - rebate) / 12);
}

export interface Costs {
  /** The sum of the reservations, over the sum of the VMs' guarantees. */
  bandwidth: number;
  queues: number;
}

/** Queues count for more in an empty fabric, and bandwidth in a full one. */
export function weigh({ load }: Ledger, { bandwidth, queues }: Costs): number {
  return (1 + load) * bandwidth + (1 - load / 2) * queues;
}

export function costOf(ledger: Ledger, tenant: Tenant, before: Tenant | undefined): number {
  let reservedBps = 0;
  let guaranteedBps = 0;
  let queues = 0;
  for (const { outBps, inBps } of hosesOf(tenant).values()) guaranteedBps += outBps + inBps;
  for (const [link, [one, other]] of tenant.links) {
    reservedBps += one + other;
    queues += queueCost(ledger, link, Math.max(one, other), before);
  }
  return weigh(ledger, { bandwidth: reservedBps / guaranteedBps, queues });
}

/** The cheapest, and the first of those. */
export function elect(ledger: Ledger, candidates: Tenant[], before: Tenant | undefined): Tenant | undefined {
  const costs = candidates.map((tenant) => costOf(ledger, tenant, before));
  return candidates[costs.indexOf(Math.min(...costs))];
}
