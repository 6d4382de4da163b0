/** The paper's table of queue scarcity. Shares are fractions of 1. */
import { allocateQueues } from '../binding/queues.js';
import { score } from '../binding/score.js';
import type { Link } from '../model/fabric.js';
import type { Tenant } from '../model/tenant.js';
import type { Datacenter } from './datacenter.js';

export type Scarcity = Record<
  | 'tenants'
  | 'vms'
  | 'slotsFilled'
  | 'refused'
  /** Of all tenants. They need no queue, and the shares below leave them out. */
  | 'linkless'
  | 'linksUnder9'
  | 'links9To12'
  | 'linksOver12'
  /** None of its links has more tenants than queues to lend. */
  | 'alwaysDedicated'
  | 'dedicated'
  /** The same tenants, if each had to have one class along its whole tree. */
  | 'dedicatedByClass'
  | 'dscpsUsed'
  | 'dscpsNeeded',
  number
>;

/** NaN if there are none. */
function shareOf<T>(items: T[], test: (item: T) => boolean): number {
  return items.filter(test).length / items.length;
}

/** The allocator spreads tenants over its whole pool. The paper gives each the lowest value that its links have free. */
function dscpsNeeded(dedicated: Tenant[]): number {
  const taken = new Map<Link, number[]>();
  let needed = 0;
  for (const { links } of dedicated) {
    const near = new Set([...links.keys()].flatMap((link) => taken.get(link) ?? []));
    let dscp = 1;
    while (near.has(dscp)) dscp++;
    for (const link of links.keys()) taken.set(link, [...(taken.get(link) ?? []), dscp]);
    needed = Math.max(needed, dscp);
  }
  return needed;
}

/** With every tenant busy. */
export function measureScarcity(datacenter: Datacenter): Scarcity {
  datacenter.bind(datacenter.tenants);
  const { ledger, tenants, bindings, vms, slots, requests, refusals } = datacenter;
  const linked = [...tenants].filter(({ links }) => links.size);
  const crowds = ledger.fabric.links.map((link) => ledger.tenantsOn(link).length);
  const roomy = (link: Link) => ledger.tenantsOn(link).length <= link.dedicatedQueues;
  const candidates = linked.map((tenant) => ({ tenant, score: score(tenant, 1) }));
  return {
    tenants: tenants.size,
    vms,
    slotsFilled: vms / slots,
    refused: refusals / requests,
    linkless: 1 - linked.length / tenants.size,
    linksUnder9: shareOf(crowds, (crowd) => crowd < 9),
    links9To12: shareOf(crowds, (crowd) => crowd >= 9 && crowd <= 12),
    linksOver12: shareOf(crowds, (crowd) => crowd > 12),
    alwaysDedicated: shareOf(linked, ({ links }) => [...links.keys()].every(roomy)),
    dedicated: shareOf(linked, (tenant) => bindings.has(tenant)),
    dedicatedByClass: allocateQueues(ledger, { candidates, byClass: true }).size / linked.length,
    dscpsUsed: new Set([...bindings.values()].map(({ dscp }) => dscp)).size,
    dscpsNeeded: dscpsNeeded([...bindings.keys()]),
  };
}
