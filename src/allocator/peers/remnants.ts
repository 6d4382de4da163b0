/**
 * A remnant is what a tenant has given up and its hosts may still let it send, because they have yet to confirm the change.
 * Switches keep the weight for it, and while one of those hosts is silent it is not sold again.
 */
import { isDeepStrictEqual } from 'node:util';
import { gatewaysOf } from '../../binding/describe.js';
import { findHostOrGateway, type Host, type Link, type Port, type Reservation } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { Change } from '../../placement/draft.js';
import type { Ledger } from '../../placement/ledger.js';
import type { Current } from '../control/snapshot.js';
import { endsOf, findLink, oriented, type RemnantRecord } from '../store/records.js';
import type { Inventory } from './inventory.js';
import type { Peers } from './peers.js';
import type { Publisher } from './publisher.js';

export interface Remnant {
  tenant: string;
  hosts: Set<Host>;
  wasShared: boolean;
  /** The most that the tenant has had on each link where it now has less. */
  links: Map<Link, Reservation>;
  /** The generation that tells its hosts. */
  since: number;
}

const hasSameVms = (one: Tenant, other: Tenant) =>
  one.hosts.size === other.hosts.size &&
  [...one.hosts].every(([host, vms]) => other.hosts.get(host) === vms) &&
  isDeepStrictEqual(one.spec, other.spec);

export function remnantRecord({ tenant, hosts, wasShared, links }: Remnant): RemnantRecord {
  return {
    tenant,
    hosts: [...hosts].map(({ name }) => name),
    wasShared,
    links: [...links].map(([link, bps]) => ({ ends: endsOf(link), bps })),
  };
}

export class Remnants {
  readonly #byTenant = new Map<string, Remnant>();
  readonly #byLink = new Map<Link, Set<Remnant>>();

  constructor(
    private readonly now: Current & { inventory: Inventory; peers: Peers; publisher: Publisher },
    records: RemnantRecord[],
  ) {
    const { fabric, publisher } = now;
    for (const { hosts, links, ...rest } of records) {
      const found = links.flatMap(({ ends, bps }) => {
        const link = findLink(fabric, ends);
        return link ? [[link, oriented(link, ends, bps)] as const] : [];
      });
      const members = hosts.flatMap((name) => findHostOrGateway(fabric, name) ?? []);
      this.add({ ...rest, hosts: new Set(members), links: new Map(found), since: publisher.nextGeneration });
    }
  }

  [Symbol.iterator](): Iterator<Remnant> {
    return this.#byTenant.values();
  }

  /** What this change would leave, together with what its tenant has left before. A host that has never connected holds nothing. */
  leftBy(ledger: Ledger, { before, after }: Change, wasShared: boolean): Remnant | undefined {
    const { inventory, peers, publisher } = this.now;
    // Where a tenant has only changed trees, the switches move its traffic, whatever its hosts do.
    if (!before || (after && hasSameVms(before, after))) return undefined;
    const tenant = (after ?? before).spec.name;
    const lessened = [...before.links].filter(([link, had]) =>
      had.some((bps, side) => bps > (after?.links.get(link)?.[side] ?? 0)),
    );
    const senders = lessened.length ? [...before.hosts.keys(), ...gatewaysOf(before)] : [];
    const hasAgent = (host: Host) => inventory.hasHeard(host) || peers.greeted.has(host);
    const hosts = senders.filter((host) => hasAgent(host) && !ledger.isCutOff(host));
    if (!hosts.length) return undefined;
    const earlier = this.#byTenant.get(tenant);
    const links = new Map(earlier?.links);
    for (const [link, had] of lessened) {
      const [one = 0, other = 0] = links.get(link) ?? [];
      links.set(link, [Math.max(one, had[0]), Math.max(other, had[1])]);
    }
    return {
      tenant,
      hosts: new Set([...(earlier?.hosts ?? []), ...hosts]),
      wasShared: wasShared || earlier?.wasShared === true,
      links,
      since: publisher.nextGeneration,
    };
  }

  add(remnant: Remnant): void {
    this.#remove(remnant.tenant);
    this.#byTenant.set(remnant.tenant, remnant);
    for (const link of remnant.links.keys()) this.#byLink.set(link, (this.#byLink.get(link) ?? new Set()).add(remnant));
  }

  /** Drops the remnants whose hosts have all confirmed, or been declared down, and returns them. */
  sweep(): Remnant[] {
    const ended = [...this].filter(({ hosts, since }) => {
      for (const host of hosts) {
        if (!this.now.publisher.confirmed(host, since) && !this.now.ledger.isCutOff(host)) return false;
        hosts.delete(host);
      }
      return true;
    });
    for (const { tenant } of ended) this.#remove(tenant);
    return ended;
  }

  /** Has a draft's ledger keep the remnant from others, if it waits for a host that is silent. */
  withhold(ledger: Ledger, remnant: Remnant, nowMs: number): void {
    const { tenant, links } = remnant;
    const silent = this.silentHostOf(remnant, nowMs, ledger)?.name;
    if (silent === undefined) return;
    const reason = `${silent} may let "${tenant}" use the rest until it answers or "qshare fabric down ${silent}" is run`;
    for (const [link, bps] of links) ledger.addCaveat(link, { bps, tenant, reason });
  }

  silentHostOf({ hosts }: Remnant, nowMs: number, ledger: Ledger): Host | undefined {
    return [...hosts].find((host) => this.now.peers.isSilent(host, nowMs, ledger));
  }

  on(link: Link): Remnant[] {
    return [...(this.#byLink.get(link) ?? [])];
  }

  /** Of the remnants that were in the shared queue, for what leaves by `port`. */
  sharedBpsAt({ link, side }: Port): number {
    if (!this.#byLink.has(link)) return 0;
    const shared = this.on(link).filter(({ wasShared }) => wasShared);
    const marks = shared.map(({ tenant, links }) => ({ tenant, bps: links.get(link) ?? ([0, 0] as const) }));
    return this.now.ledger.withheldBps(link, side, marks);
  }

  #remove(tenant: string): void {
    const remnant = this.#byTenant.get(tenant);
    if (!remnant) return;
    this.#byTenant.delete(tenant);
    for (const link of remnant.links.keys()) {
      const others = this.#byLink.get(link);
      if (others?.delete(remnant) && !others.size) this.#byLink.delete(link);
    }
  }
}
