/**
 * allocator/rates/ draws each host's map for rate control: the hosts that it sends to, and the ports on the way.
 *
 * With a fifo switch a host knows every other, since anyone's best effort can take from a guarantee. Otherwise it knows
 * those that share a tenant with it, and the arbiters of its ports. An arbiter knows whoever may claim from it.
 */
import { group, min, rollup } from 'd3-array';
import { gatewaysOf } from '../../binding/describe.js';
import { hasFifo, hostsAndGatewaysOf, lacksAgent, peerOf, type Host } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { Ledger } from '../../placement/ledger.js';
import type { Chart, Contacts, Place, Rates, UnmeteredPort } from '../../protocol/rates.js';
import { MOST_LISTED_HOSTS, pageNumberOf, type Page } from '../../protocol/rosters.js';
import type { Modes } from '../control/modes.js';
import { tenantsTaggedBy } from '../control/states.js';
import type { HostDesire } from '../peers/host-peer.js';
import type { Inventory } from '../peers/inventory.js';
import { idsOf, pageOf, pagesOfHosts, placeOf } from '../peers/rosters.js';
import { chooseArbiters } from './arbiters.js';
import { keyBetween, keysOf, type Secrets } from './keys.js';
import {
  Crossings,
  hasClasses,
  isKnown,
  safeBpsOf,
  siteNumberOf,
  tenantsAt,
  weightsAt,
  type Crossing,
  type Parallel,
} from './ports.js';

export interface Limiting {
  isLimited: (tenant: Tenant) => boolean;
  /** A limited tenant may not borrow. */
  isCapping: boolean;
}

/** The hosts, and the gateways that its tree leads to. A changed tenant is a new object. */
const ends = new WeakMap<Tenant, Host[]>();
function endsOf(tenant: Tenant): Host[] {
  const found = ends.get(tenant) ?? [...tenant.hosts.keys(), ...gatewaysOf(tenant)];
  ends.set(tenant, found);
  return found;
}

const NO_CHART: Chart = { ports: [], routes: {}, contacts: {} };

export class RateMaps {
  readonly #everyone: Host[];
  readonly #hasFifo: boolean;
  readonly #holdsBestEffort: boolean;
  /** Every state can then list every host. */
  readonly #isSmall: boolean;
  #crossings: Crossings;
  #arbiters = new Map<Crossing, Host[]>();
  #arbitrated = new Map<Host, Crossing[]>();
  /** What the arbiters were chosen by. */
  #grounds: unknown[] = [];
  /** By name: each crossing as its senders were last told of it. */
  #told = new Map<string, { crossing: Crossing; port: UnmeteredPort; text: string }>();
  readonly #reweighed = new Set<Crossing>();
  #versions = { all: -1, addresses: -1 };
  /** Each is made once for all the hosts that need it. */
  #placePages: Page[] | undefined;
  readonly #contactPages = new Map<number, Page>();
  readonly #chartPages = new Map<number, Page>();

  constructor(
    private readonly ledger: Ledger,
    private readonly inventory: Inventory,
    private readonly modes: Modes,
    private readonly secrets: Secrets,
    private readonly limiting: Limiting,
  ) {
    this.#everyone = hostsAndGatewaysOf(ledger.fabric);
    this.#hasFifo = hasFifo(ledger.fabric);
    this.#holdsBestEffort =
      this.#hasFifo || [...ledger.fabric.switches.values()].some(({ driver }) => driver === 'static');
    this.#isSmall = this.#everyone.length <= MOST_LISTED_HOSTS;
    this.#crossings = new Crossings(ledger);
  }

  /** The tenant's weights, or the addresses of its hosts, may have changed. */
  touch({ links }: Tenant): void {
    for (const link of links.keys()) for (const crossing of this.#crossings.on(link)) this.#reweighed.add(crossing);
  }

  /** Takes in all that has changed since the last call, and returns the hosts whose maps may differ for that. */
  review(): Set<Host> {
    const { version: all, addressVersion: addresses } = this.inventory;
    const [isNews, hasMoved] = [all !== this.#versions.all, addresses !== this.#versions.addresses];
    this.#versions = { all, addresses };
    if (isNews) this.#placePages = undefined;
    if (hasMoved) this.#contactPages.clear();
    const stale = new Set((isNews && this.#hasFifo) || (hasMoved && this.#isSmall) ? this.#everyone : []);

    const weighed = [...this.#reweighed];
    this.#reweighed.clear();
    for (const crossing of weighed) for (const host of this.#arbiters.get(crossing) ?? []) stale.add(host);
    const changed = this.#tell(this.#chooseArbiters() ? this.#crossings.all : weighed, stale);
    if (!changed.length) return stale;
    this.#chartPages.clear();
    if (this.#hasFifo || this.#isSmall) return new Set(this.#everyone);
    for (const tenant of new Set(changed.flatMap((crossing) => tenantsAt(this.ledger, crossing))))
      for (const host of endsOf(tenant)) stale.add(host);
    return stale;
  }

  /** Returns whether they were chosen anew. */
  #chooseArbiters(): boolean {
    const { ledger, inventory, modes } = this;
    const grounds = [ledger.dead, inventory.addressVersion, modes.fabric, modes.own];
    if (grounds.every((each, i) => each === this.#grounds[i])) return false;
    this.#grounds = grounds;
    if (this.#crossings.dead !== ledger.dead) this.#crossings = new Crossings(ledger);
    const canServe = (host: Host) =>
      inventory.addressOf(host) && modes.of(host) === 'enforce' && !ledger.isCutOff(host);
    this.#arbiters = chooseArbiters(this.#crossings.all, new Set(this.#everyone.filter(canServe)));
    const jobs = [...this.#arbiters].flatMap(([crossing, hosts]) => hosts.map((host) => ({ host, crossing })));
    this.#arbitrated = rollup(
      jobs,
      (some) => some.map(({ crossing }) => crossing),
      ({ host }) => host,
    );
    return true;
  }

  /** Returns the crossings of which senders must hear anew, and adds their old and new arbiters to `stale`. */
  #tell(crossings: Crossing[], stale: Set<Host>): Crossing[] {
    const changed: { crossing: Crossing; port: UnmeteredPort }[] = [];
    for (const crossing of crossings) {
      const { name, speedBps, quietBps, hasClasses } = crossing;
      const hosts = this.#arbiters.get(crossing) ?? [];
      const safeBps = safeBpsOf(this.ledger, crossing);
      const port = { name, speedBps, safeBps, quietBps, hasClasses, arbiters: hosts.map((host) => host.name) };
      const text = JSON.stringify([port, hosts.map((host) => this.inventory.addressOf(host))]);
      const before = this.#told.get(name);
      this.#told.set(name, { crossing, port, text });
      if (before?.text !== text) changed.push({ crossing, port }, ...(before ? [before] : []));
    }
    for (const [name, told] of crossings === this.#crossings.all ? this.#told : []) {
      if (!this.#arbiters.has(told.crossing) && this.#told.delete(name)) changed.push(told);
    }
    const names = new Set(changed.flatMap(({ port }) => port.arbiters));
    for (const host of names.size ? this.#everyone : []) if (names.has(host.name)) stale.add(host);
    return changed.map(({ crossing }) => crossing);
  }

  /** `desire` has its tenants' `covers` and rosters. */
  addTo(desire: HostDesire, host: Host): HostDesire {
    const { inventory } = this;
    const site = siteNumberOf(this.ledger.fabric, host);
    const { known, paired, places } = this.#companyOf(desire, host);
    const isRostered = !this.#isSmall && (this.#hasFifo || desire.tenants.some(({ roster }) => roster));
    const contactOf = (peer: Host) =>
      this.#isSmall || paired.has(peer) ? keyBetween(this.secrets, host, peer) : undefined;
    const arbitrated = this.#arbitrated.get(host) ?? [];
    const destinations = this.#hasFifo ? this.#everyone : [...known];
    const chart = isRostered ? NO_CHART : this.#chartOf(site, destinations);
    const greeted = new Set(this.#hasFifo && this.#isSmall ? this.#everyone : known);
    const others = this.#isSmall ? this.#contactsInSmallFabric(host).filter((peer) => !greeted.has(peer)) : [];
    const pages = [
      ...(this.#hasFifo ? this.#pagesOfPlaces() : this.#pagesOfClaimants(this.#isSmall ? [] : arbitrated)),
      ...(isRostered ? [this.#pageOfChart(site)] : []),
    ];
    const rates: Rates = {
      holdsBestEffort: this.#holdsBestEffort,
      places,
      ports: [...new Set([...chart.ports, ...arbitrated.flatMap(({ name }) => this.#told.get(name)?.port ?? [])])],
      routes: chart.routes,
      contacts: this.#isSmall
        ? this.#contactsOf(others, contactOf)
        : { ...chart.contacts, ...this.#contactsOf(this.#arbitersOf(arbitrated)) },
      downlink: this.#downlinkOf(host),
      arbitrated: Object.fromEntries(arbitrated.map((crossing) => [crossing.name, this.#weightsAt(crossing)])),
      ...(pages.length && { pages: idsOf(pages) }),
    };
    greeted.delete(host);
    const hasStrangers = pages.length > 0 || rates.ports.length > 0 || paired.size < known.size;
    const hostIps = Object.fromEntries([...known].map((each) => [each.name, inventory.ipsOf(each)]));
    return {
      ...desire,
      rates,
      steering: desire.steering && { ...desire.steering, hostIps },
      feedback: {
        ...keysOf(this.secrets, host, !this.#isSmall && hasStrangers),
        addresses: this.#contactsOf([...greeted], contactOf),
      },
    };
  }

  /** The hosts that its state lists, among which are those with which it has keys of their own. Both are mutual. */
  #companyOf({ tenants: entries }: HostDesire, host: Host) {
    const { ledger, inventory } = this;
    const [known, paired] = [new Set([host]), new Set([host])];
    const vms = new Map([[host, inventory.vmAddressesOn(host)]]);
    for (const [i, tenant] of tenantsTaggedBy(ledger, host).entries()) {
      const { roster, covers, inbound } = entries[i] ?? {};
      for (const peer of roster ? endsOf(tenant).slice(tenant.hosts.size) : endsOf(tenant)) {
        known.add(peer);
        if (tenant.hosts.size <= MOST_LISTED_HOSTS) paired.add(peer);
        if (!(roster ?? covers ?? inbound) && peer !== host)
          vms.set(peer, [...(vms.get(peer) ?? []), ...inventory.destinationsOf(tenant.spec, peer)]);
      }
    }
    const placeOfPeer = (peer: Host): [string, Place] => [peer.name, placeOf(ledger, inventory, peer, vms.get(peer))];
    return { known, paired, places: this.#hasFifo ? {} : Object.fromEntries([...known].map(placeOfPeer)) };
  }

  #contactsInSmallFabric(host: Host): Host[] {
    return this.#arbitrated.has(host) ? this.#everyone : [...this.#arbitrated.keys()];
  }

  #arbitersOf(crossings: Iterable<Crossing>): Host[] {
    return [...crossings].flatMap((crossing) => this.#arbiters.get(crossing) ?? []);
  }

  #contactsOf(hosts: Host[], keyOf?: (peer: Host) => string | undefined): Contacts {
    const contacts: Contacts = {};
    for (const peer of hosts) {
      const address = this.inventory.addressOf(peer);
      const key = address && keyOf?.(peer);
      if (address) contacts[peer.name] = key ? { ...address, key } : address;
    }
    return contacts;
  }

  #chartOf(from: number, destinations: Host[]): Chart {
    const crossings = this.#crossings;
    const sites = new Set(destinations.map((host) => siteNumberOf(this.ledger.fabric, host)));
    const routes = [...sites]
      .map((to) => ({ to, trunks: crossings.between(from, to) }))
      .filter(({ trunks }) => trunks.length);
    const used = new Set([
      ...routes.flatMap(({ trunks }) => trunks),
      ...destinations.flatMap((host) => crossings.before(host) ?? []),
    ]);
    return {
      ports: [...used].flatMap(({ name }) => this.#told.get(name)?.port ?? []),
      routes: Object.fromEntries(routes.map(({ to, trunks }) => [to, trunks.map(({ name }) => name)])),
      contacts: this.#contactsOf(this.#arbitersOf(used)),
    };
  }

  #pageOfChart(site: number): Page {
    const page = this.#chartPages.get(site) ?? pageOf({ chart: this.#chartOf(site, this.#everyone) });
    this.#chartPages.set(site, page);
    return page;
  }

  #pagesOfPlaces(): Page[] {
    const { ledger, inventory } = this;
    return (this.#placePages ??= pagesOfHosts(ledger, inventory, this.#everyone, (host) =>
      inventory.vmAddressesOn(host),
    ));
  }

  /** Whole pages, which all arbiters share, and which change only when an agent moves. */
  #pagesOfClaimants(crossings: Crossing[]): Page[] {
    const numbers = new Set<number>();
    for (const tenant of new Set(crossings.flatMap((crossing) => tenantsAt(this.ledger, crossing))))
      for (const { index } of endsOf(tenant)) numbers.add(pageNumberOf(index));
    if (numbers.size && !this.#contactPages.size) {
      for (const [number, hosts] of group(this.#everyone, ({ index }) => pageNumberOf(index)))
        this.#contactPages.set(number, pageOf({ chart: { ...NO_CHART, contacts: this.#contactsOf(hosts) } }));
    }
    return [...this.#contactPages].flatMap(([number, page]) => (numbers.has(number) ? page : []));
  }

  #weightsAt(parallel: Parallel) {
    const { isLimited, isCapping } = this.limiting;
    return weightsAt(this.ledger, parallel, (tenant) => isCapping && isLimited(tenant));
  }

  #downlinkOf(host: Host): Rates['downlink'] {
    const ports = host.ports.map(peerOf);
    if (!isKnown(ports) || lacksAgent(host)) return undefined;
    const parallel = { ports, isPooled: this.ledger.fabric.spec.paths === 'spread' };
    const weights = this.#weightsAt(parallel);
    // A cap must be noticed even if the traffic is split evenly between the links.
    const leastCapBps = min(weights.tenants, ({ bps, isCap }) => (isCap ? bps : undefined)) ?? 0;
    return {
      ...weights,
      hasClasses: hasClasses(ports),
      quietBps: Math.ceil(leastCapBps / ports.length),
      isSilent: hasClasses(ports) && !tenantsAt(this.ledger, parallel).some(this.limiting.isLimited),
    };
  }
}
