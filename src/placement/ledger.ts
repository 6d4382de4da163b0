import {
  findNode,
  isUplink,
  peerOf,
  type Fabric,
  type FabricNode,
  type Host,
  type Link,
  type Port,
  type Reservation,
} from '../model/fabric.js';
import { slotsFor, type Tenant } from '../model/tenant.js';

/** What is out of service, by name, so that it outlives a change of the fabric file. */
export interface Outages {
  /** Hosts, switches, and links by one of their ports. */
  down: string[];
  /** Hosts that take no more VMs. */
  draining: string[];
  /** Ports whose switches report no carrier. Unlike `down`, they come back by themselves. */
  failed?: string[] | undefined;
}

/** Bandwidth that may not be sold, although it is free. A `tenant` may still be using it, and only that one can have it back. */
export interface Caveat {
  bps: Reservation;
  tenant?: string;
  /** It follows "is free, because". */
  reason: string;
}

const NOBODY: readonly Tenant[] = [];

const shareOf = (totals: { reservedBps: number; reservableBps: number }) =>
  totals.reservedBps / (totals.reservableBps || 1);

/**
 * What admitted tenants have taken of a fabric. All amounts are integers, so releasing undoes reserving exactly.
 * Every placement reads every host, so the amounts are in arrays, by the index of a host or a link.
 */
export class Ledger {
  /** `dead` for the fabric as it is cabled. */
  readonly noneDead: ReadonlySet<Link> = new Set();
  readonly caveats = new Map<Link, Caveat[]>();
  /** Of links that run under the fabric's speed: the stated speed over the real one. */
  readonly slowdowns = new Map<Link, number>();
  /** Hosts that placement chooses only if the others lack room. */
  avoided = (): ReadonlySet<Host> => new Set();
  /** The tenant that is being placed anew. No caveat takes from what it had. */
  replaced: Tenant | undefined;
  /** How many times a tenant has been reserved for. */
  bookings = 0;
  readonly #freeSlots: Int32Array;
  readonly #reservedBps: Float64Array;
  readonly #onLink: (readonly Tenant[])[];
  readonly #onHost: (readonly Tenant[])[];
  readonly #uplinks = { reservedBps: 0, reservableBps: 0 };
  readonly #trunks = { reservedBps: 0, reservableBps: 0 };
  #outages: Outages = { down: [], draining: [] };
  #dead = this.noneDead;
  #closed: ReadonlySet<Host> = new Set();

  constructor(readonly fabric: Fabric) {
    const { links } = fabric;
    const hosts = [...fabric.hosts.values()];
    this.#freeSlots = Int32Array.from(hosts, ({ slots }) => slots);
    this.#reservedBps = new Float64Array(2 * links.length);
    this.#onLink = links.map(() => NOBODY);
    this.#onHost = hosts.map(() => NOBODY);
    for (const link of links) this.#totalsOf(link).reservableBps += 2 * link.reservableBps;
  }

  get outages(): Outages {
    return this.#outages;
  }

  set outages(outages: Outages) {
    const { hosts, ports } = this.fabric;
    const portsOf = (name: string) => findNode(this.fabric, name)?.ports ?? ports.get(name) ?? [];
    const dead = [...outages.down, ...(outages.failed ?? [])].flatMap(portsOf);
    const hit = dead.flatMap((port) => [port.node, peerOf(port).node]).filter((node) => node.kind === 'host');
    this.#outages = outages;
    this.#dead = new Set(dead.map(({ link }) => link));
    const cutOff = hit.filter((host) => this.isCutOff(host));
    this.#closed = new Set([...cutOff, ...outages.draining.flatMap((name) => hosts.get(name) ?? [])]);
  }

  isCutOff({ ports }: FabricNode): boolean {
    return ports.every(({ link }) => this.#dead.has(link));
  }

  /** Links that are down, or that end at a node that is. It is another set after each change. */
  get dead(): ReadonlySet<Link> {
    return this.#dead;
  }

  /** It is neither draining nor cut off. */
  takesVms(host: Host): boolean {
    return this.#closed.size === 0 || !this.#closed.has(host);
  }

  freeSlots(host: Host): number {
    return this.#freeSlots[host.index] ?? 0;
  }

  /** One to try placements in. It has the same tenants, and from now on neither sees the other's changes. */
  copy(): Ledger {
    const copy = new Ledger(this.fabric);
    copy.#freeSlots.set(this.#freeSlots);
    copy.#reservedBps.set(this.#reservedBps);
    Object.assign(copy.#onLink, this.#onLink);
    Object.assign(copy.#onHost, this.#onHost);
    Object.assign(copy.#uplinks, this.#uplinks);
    Object.assign(copy.#trunks, this.#trunks);
    copy.#outages = this.#outages;
    copy.#dead = this.#dead;
    copy.#closed = this.#closed;
    copy.bookings = this.bookings;
    copy.avoided = this.avoided;
    for (const [link, caveats] of this.caveats) copy.caveats.set(link, caveats);
    return copy;
  }

  /** For what leaves by `port`. */
  reservedBps({ link, side }: Port): number {
    return this.#reservedBps[2 * link.index + side] ?? 0;
  }

  /** For what leaves by that end of the link. */
  freeBps(link: Link, side: number): number {
    const freeBps = link.reservableBps - (this.#reservedBps[2 * link.index + side] ?? 0);
    const caveats = this.caveats.size > 0 && this.caveats.get(link);
    if (!caveats) return freeBps;
    const others = caveats.filter(({ tenant }) => tenant === undefined || tenant !== this.replaced?.spec.name);
    const hadBps = Math.min(freeBps, this.replaced?.links.get(link)?.[side] ?? 0);
    return Math.max(hadBps, freeBps - this.withheldBps(link, side, others));
  }

  /** What these take of the link, beyond what their tenants still have. */
  withheldBps(link: Link, side: number, caveats: Omit<Caveat, 'reason'>[]): number {
    return caveats.reduce((sum, { bps, tenant }) => {
      const holder = this.tenantsOn(link).find(({ spec }) => spec.name === tenant);
      return sum + Math.max(0, (bps[side] ?? 0) - (holder?.links.get(link)?.[side] ?? 0));
    }, 0);
  }

  /** At the speed that it really has. */
  reservableBps(link: Link): number {
    return Math.floor(link.reservableBps / (this.slowdowns.get(link) ?? 1));
  }

  addCaveat(link: Link, caveat: Caveat): void {
    const others = this.caveats.get(link)?.filter(({ tenant }) => tenant !== caveat.tenant) ?? [];
    this.caveats.set(link, [...others, caveat]);
  }

  /** By how much the link misses a further reservation, in its worse direction. Not positive if it has room. */
  lackBps(link: Link, reservation: Reservation): number {
    return Math.max(reservation[0] - this.freeBps(link, 0), reservation[1] - this.freeBps(link, 1));
  }

  tenantsOn(link: Link): readonly Tenant[] {
    return this.#onLink[link.index] ?? NOBODY;
  }

  tenantsAt(host: Host): readonly Tenant[] {
    return this.#onHost[host.index] ?? NOBODY;
  }

  /** The share of bandwidth that is reserved: on the hosts' links or on those between switches, whichever is more. */
  get load(): number {
    return Math.max(shareOf(this.#uplinks), shareOf(this.#trunks));
  }

  reserve(tenant: Tenant): void {
    this.bookings++;
    this.#book(tenant, 1);
  }

  release(tenant: Tenant): void {
    this.#book(tenant, -1);
  }

  #totalsOf(link: Link) {
    return isUplink(link) ? this.#uplinks : this.#trunks;
  }

  #book(tenant: Tenant, sign: number): void {
    const list = (lists: (readonly Tenant[])[], index: number) => {
      const others = (lists[index] ?? NOBODY).filter((other) => other !== tenant);
      lists[index] = sign > 0 ? [...others, tenant] : others;
    };
    for (const [host, vms] of tenant.hosts) {
      this.#freeSlots[host.index] = this.freeSlots(host) - sign * slotsFor(tenant.spec, vms);
      list(this.#onHost, host.index);
    }
    for (const [link, reservation] of tenant.links) {
      for (const port of link.ends) {
        this.#reservedBps[2 * link.index + port.side] = this.reservedBps(port) + sign * reservation[port.side];
        this.#totalsOf(link).reservedBps += sign * reservation[port.side];
      }
      list(this.#onLink, link.index);
    }
  }
}
