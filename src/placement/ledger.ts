import { sum } from 'd3-array';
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
  /** The words that follow "is free, because". */
  reason: string;
}

const NOBODY: readonly Tenant[] = [];

const shareOf = (totals: { reservedBps: number; reservableBps: number }) =>
  totals.reservedBps / (totals.reservableBps || 1);

/** Every placement reads every host, so the amounts are in arrays, by the index of a host or a link. */
interface Accounts {
  freeSlots: Int32Array;
  reservedBps: Float64Array;
  onLink: (readonly Tenant[])[];
  onHost: (readonly Tenant[])[];
  uplinks: { reservedBps: number; reservableBps: number };
  trunks: { reservedBps: number; reservableBps: number };
}

function emptyAccountsOf({ hosts, links }: Fabric): Accounts {
  const totalsOf = (some: Link[]) => ({ reservedBps: 0, reservableBps: 2 * sum(some, (link) => link.reservableBps) });
  return {
    freeSlots: Int32Array.from(hosts.values(), ({ slots }) => slots),
    reservedBps: new Float64Array(2 * links.length),
    onLink: links.map(() => NOBODY),
    onHost: [...hosts].map(() => NOBODY),
    uplinks: totalsOf(links.filter(isUplink)),
    trunks: totalsOf(links.filter((link) => !isUplink(link))),
  };
}

const copyOf = (accounts: Accounts): Accounts => ({
  freeSlots: accounts.freeSlots.slice(),
  reservedBps: accounts.reservedBps.slice(),
  onLink: accounts.onLink.slice(),
  onHost: accounts.onHost.slice(),
  uplinks: { ...accounts.uplinks },
  trunks: { ...accounts.trunks },
});

/** What admitted tenants have taken of a fabric. All amounts are integers, so releasing undoes reserving exactly. */
export class Ledger {
  /** `dead` for the fabric as it is cabled. */
  readonly noneDead: ReadonlySet<Link>;
  /** Of links that run under the fabric's speed: the stated speed over the real one. Hosts report it, so copies share it. */
  readonly slowdowns: Map<Link, number>;
  readonly caveats = new Map<Link, Caveat[]>();
  /** Hosts that placement chooses only if the others lack room. */
  avoided = (): ReadonlySet<Host> => new Set();
  /** The tenant that is being placed anew. No caveat takes from what it had. */
  replaced: Tenant | undefined;
  /** How many times a tenant has been reserved for. */
  bookings: number;
  readonly #accounts: Accounts;
  #outages: Outages;
  #dead: ReadonlySet<Link>;
  #closed: ReadonlySet<Host>;

  constructor(
    readonly fabric: Fabric,
    original?: Ledger,
  ) {
    this.noneDead = original?.noneDead ?? new Set();
    this.slowdowns = original?.slowdowns ?? new Map<Link, number>();
    this.bookings = original?.bookings ?? 0;
    this.#accounts = original ? copyOf(original.#accounts) : emptyAccountsOf(fabric);
    this.#outages = original?.outages ?? { down: [], draining: [] };
    this.#dead = original?.dead ?? this.noneDead;
    this.#closed = original ? original.#closed : new Set();
  }

  /** The copy has the same tenants and outages, and no caveats. Neither ledger sees the other's changes. */
  copy(): Ledger {
    return new Ledger(this.fabric, this);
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
    const links = new Set(dead.map(({ link }) => link));
    if (links.size !== this.#dead.size || [...links].some((link) => !this.#dead.has(link))) this.#dead = links;
    const cutOff = hit.filter((host) => this.isCutOff(host));
    this.#closed = new Set([...cutOff, ...outages.draining.flatMap((name) => hosts.get(name) ?? [])]);
  }

  isCutOff({ ports }: FabricNode): boolean {
    return ports.every(({ link }) => this.#dead.has(link));
  }

  /** Links that are down, or that end at a node that is. The set is a new one only when they change. */
  get dead(): ReadonlySet<Link> {
    return this.#dead;
  }

  /** Whether the host is neither draining nor cut off. */
  takesVms(host: Host): boolean {
    return this.#closed.size === 0 || !this.#closed.has(host);
  }

  freeSlots(host: Host): number {
    return this.#accounts.freeSlots[host.index] ?? 0;
  }

  /** For what leaves by `port`. */
  reservedBps({ link, side }: Port): number {
    return this.#accounts.reservedBps[2 * link.index + side] ?? 0;
  }

  /** For what leaves by that end of the link. */
  freeBps(link: Link, side: number): number {
    const freeBps = link.reservableBps - (this.#accounts.reservedBps[2 * link.index + side] ?? 0);
    const caveats = this.caveats.size > 0 && this.caveats.get(link);
    if (!caveats) return freeBps;
    const others = caveats.filter(({ tenant }) => tenant === undefined || tenant !== this.replaced?.spec.name);
    const hadBps = Math.min(freeBps, this.replaced?.links.get(link)?.[side] ?? 0);
    return Math.max(hadBps, freeBps - this.withheldBps(link, side, others));
  }

  /** What these caveats take of the link, beyond what their tenants still have. */
  withheldBps(link: Link, side: number, caveats: Omit<Caveat, 'reason'>[]): number {
    return sum(caveats, ({ bps, tenant }) => {
      const holder = this.tenantsOn(link).find(({ spec }) => spec.name === tenant);
      return Math.max(0, (bps[side] ?? 0) - (holder?.links.get(link)?.[side] ?? 0));
    });
  }

  /** At the speed that the link really has. */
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
    return this.#accounts.onLink[link.index] ?? NOBODY;
  }

  tenantsAt(host: Host): readonly Tenant[] {
    return this.#accounts.onHost[host.index] ?? NOBODY;
  }

  /** The share of bandwidth that is reserved: on the hosts' links or on those between switches, whichever is more. */
  get load(): number {
    return Math.max(shareOf(this.#accounts.uplinks), shareOf(this.#accounts.trunks));
  }

  reserve(tenant: Tenant): void {
    this.bookings++;
    this.#book(tenant, 1);
  }

  release(tenant: Tenant): void {
    this.#book(tenant, -1);
  }

  #totalsOf(link: Link) {
    return isUplink(link) ? this.#accounts.uplinks : this.#accounts.trunks;
  }

  #book(tenant: Tenant, sign: number): void {
    const list = (lists: (readonly Tenant[])[], index: number) => {
      const others = (lists[index] ?? NOBODY).filter((other) => other !== tenant);
      lists[index] = sign > 0 ? [...others, tenant] : others;
    };
    for (const [host, vms] of tenant.hosts) {
      this.#accounts.freeSlots[host.index] = this.freeSlots(host) - sign * slotsFor(tenant.spec, vms);
      list(this.#accounts.onHost, host.index);
    }
    for (const [link, reservation] of tenant.links) {
      for (const port of link.ends) {
        this.#accounts.reservedBps[2 * link.index + port.side] = this.reservedBps(port) + sign * reservation[port.side];
        this.#totalsOf(link).reservedBps += sign * reservation[port.side];
      }
      list(this.#accounts.onLink, link.index);
    }
  }
}
