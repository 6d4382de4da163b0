/**
 * allocator/rates/ draws each host's map for rate control: the hosts that it sends to, and the ports on the way.
 *
 * With a fifo switch a host knows every other, since anyone's best effort can take from a guarantee. Otherwise it knows
 * those that share a tenant with it, and the arbiters of its ports. An arbiter knows whoever may claim from it.
 */
import { min, rollup } from 'd3-array';
import { gatewaysOf, tagOf } from '../../binding/describe.js';
import { taggedBinding } from '../../binding/leases.js';
import { hasFifo, hostsAndGatewaysOf, lacksAgent, peerOf, type Host } from '../../model/fabric.js';
import { isUnwritten } from '../../model/levels.js';
import type { Tenant } from '../../model/tenant.js';
import type { Chart, Contacts, Place, Rates } from '../../protocol/rates.js';
import { MOST_LISTED_HOSTS, pageNumberOf, type Page } from '../../protocol/rosters.js';
import type { Situation } from '../control/situation.js';
import { idsOf, pageOf, pagesOfHosts, placeOf } from '../peers/rosters.js';
import type { Reach } from '../states/coverage.js';
import { remembered } from '../states/remembered.js';
import { arbitrationOf, type Arbitrated, type Arbitration } from './arbiters.js';
import type { Secrets } from './keys.js';
import { hasClasses, isKnown, siteNumberOf, tenantsAt, weightsAt, type Crossing, type Parallel } from './ports.js';

/** The hosts, and the gateways that its tree leads to. A changed tenant is a new object. */
const ends = new WeakMap<Tenant, Host[]>();
function endsOf(tenant: Tenant): Host[] {
  const found = ends.get(tenant) ?? [...tenant.hosts.keys(), ...gatewaysOf(tenant)];
  ends.set(tenant, found);
  return found;
}

const NO_CHART: Chart = { ports: [], routes: {}, contacts: {} };

/** The entries of either that the other lacks, or tells otherwise. */
function differencesOf(one: Arbitration, other: Arbitration): Arbitrated[] {
  const onlyIn = ({ byName }: Arbitration, rival: Arbitration) =>
    [...byName.values()].filter(({ port, text }) => rival.byName.get(port.name)?.text !== text);
  return one === other ? [] : [...onlyIn(one, other), ...onlyIn(other, one)];
}

export class RateMaps {
  readonly #everyone: Host[];
  readonly #hasFifo: boolean;
  readonly #holdsBestEffort: boolean;
  readonly #arbitration: () => Arbitration;
  /** Tenants whose arbiters must be told again. */
  readonly #reweighed = new Set<Tenant>();
  #reviewed: { version: number; addressVersion: number; arbitration: Arbitration } | undefined;
  // Each page is made once for all the hosts that need it.
  readonly #placePages = remembered(
    () => [this.now.inventory.version],
    () =>
      pagesOfHosts(this.now.ledger, this.now.inventory, this.#everyone, (host) =>
        this.now.inventory.vmAddressesOn(host),
      ),
  );
  readonly #contactPages = remembered(
    () => [this.now.inventory.addressVersion],
    () =>
      rollup(
        this.#everyone,
        (hosts) => this.#pageOfContacts(hosts),
        ({ index }) => pageNumberOf(index),
      ),
  );
  readonly #chartPages = remembered(
    () => [this.#arbitration()],
    () => new Map<number, Page>(),
  );

  constructor(
    private readonly now: Situation,
    private readonly secrets: Secrets,
  ) {
    const { fabric } = now;
    this.#everyone = hostsAndGatewaysOf(fabric);
    this.#hasFifo = hasFifo(fabric);
    this.#holdsBestEffort = [...fabric.switches.values()].some(isUnwritten);
    this.#arbitration = arbitrationOf(now);
  }

  /** Every state can then list every host. */
  get #isSmall(): boolean {
    return this.#everyone.length <= MOST_LISTED_HOSTS;
  }

  /** The tenant's weights, or the addresses of its hosts, may have changed. */
  touch(tenant: Tenant): void {
    this.#reweighed.add(tenant);
  }

  /** The hosts whose maps may have changed since the last call. */
  review(): Host[] {
    const { version, addressVersion } = this.now.inventory;
    const arbitration = this.#arbitration();
    const before = this.#reviewed;
    const reweighed = [...this.#reweighed];
    this.#reviewed = { version, addressVersion, arbitration };
    this.#reweighed.clear();
    if (!before) return this.#everyone;
    const changed = differencesOf(before.arbitration, arbitration);
    if (this.#hasFifo && (changed.length || version !== before.version)) return this.#everyone;
    if (this.#isSmall && (changed.length || addressVersion !== before.addressVersion)) return this.#everyone;

    const weighed = new Set<Crossing>();
    for (const { links } of reweighed)
      for (const link of links.keys()) for (const crossing of arbitration.crossings.on(link)) weighed.add(crossing);
    const senders = new Set(changed.flatMap(({ crossing }) => tenantsAt(this.now.ledger, crossing)));
    return [
      ...this.#arbitersOf(weighed),
      ...changed.flatMap(({ arbiters }) => arbiters),
      ...[...senders].flatMap(endsOf),
    ];
  }

  /** `reaches` are those of the tenants that the host tags for. */
  of(host: Host, reaches: Map<Tenant, Reach>) {
    const { fabric, inventory } = this.now;
    const site = siteNumberOf(fabric, host);
    const { known, paired, places } = this.#companyOf(host, reaches);
    const isRostered = !this.#isSmall && (this.#hasFifo || [...reaches.values()].some(({ roster }) => roster));
    const contactOf = (peer: Host) =>
      this.#isSmall || paired.has(peer) ? this.secrets.keyBetween(host, peer) : undefined;
    const arbitrated =
      this.#arbitration()
        .byArbiter.get(host)
        ?.map(({ crossing }) => crossing) ?? [];
    const destinations = this.#hasFifo ? this.#everyone : [...known];
    const chart = isRostered ? NO_CHART : this.#chartOf(site, destinations);
    const greeted = new Set(this.#hasFifo && this.#isSmall ? this.#everyone : known);
    const others = this.#isSmall ? this.#contactsInSmallFabric(host).filter((peer) => !greeted.has(peer)) : [];
    const pages = [
      ...(this.#hasFifo ? this.#placePages() : this.#pagesOfClaimants(this.#isSmall ? [] : arbitrated)),
      ...(isRostered ? [this.#pageOfChart(site)] : []),
    ];
    const rates: Rates = {
      holdsBestEffort: this.#holdsBestEffort,
      places,
      ports: [...new Set([...chart.ports, ...this.#portsOf(arbitrated)])],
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
      rates,
      hostIps,
      feedback: {
        ...this.secrets.keysOf(host, !this.#isSmall && hasStrangers),
        addresses: this.#contactsOf([...greeted], contactOf),
      },
    };
  }

  /** The hosts that the host's state lists, and those of them with which it has keys of their own. Both are mutual. */
  #companyOf(host: Host, reaches: Map<Tenant, Reach>) {
    const { ledger, inventory } = this.now;
    const [known, paired] = [new Set([host]), new Set([host])];
    const vms = new Map([[host, inventory.vmAddressesOn(host)]]);
    for (const [tenant, { roster, covers, inbound }] of reaches) {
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
    const { byArbiter } = this.#arbitration();
    return byArbiter.has(host) ? this.#everyone : [...byArbiter.keys()];
  }

  #arbitersOf(crossings: Iterable<Crossing>): Host[] {
    const { byName } = this.#arbitration();
    return [...crossings].flatMap(({ name }) => byName.get(name)?.arbiters ?? []);
  }

  #portsOf(crossings: Iterable<Crossing>) {
    const { byName } = this.#arbitration();
    return [...crossings].flatMap(({ name }) => byName.get(name)?.port ?? []);
  }

  #contactsOf(hosts: Host[], keyOf?: (peer: Host) => string | undefined): Contacts {
    const contacts: Contacts = {};
    for (const peer of hosts) {
      const address = this.now.inventory.addressOf(peer);
      const key = address && keyOf?.(peer);
      if (address) contacts[peer.name] = key ? { ...address, key } : address;
    }
    return contacts;
  }

  #chartOf(from: number, destinations: Host[]): Chart {
    const { crossings } = this.#arbitration();
    const sites = new Set(destinations.map((host) => siteNumberOf(this.now.fabric, host)));
    const routes = [...sites]
      .map((to) => ({ to, trunks: crossings.between(from, to) }))
      .filter(({ trunks }) => trunks.length);
    const used = new Set([
      ...routes.flatMap(({ trunks }) => trunks),
      ...destinations.flatMap((host) => crossings.before(host) ?? []),
    ]);
    return {
      ports: this.#portsOf(used),
      routes: Object.fromEntries(routes.map(({ to, trunks }) => [to, trunks.map(({ name }) => name)])),
      contacts: this.#contactsOf(this.#arbitersOf(used)),
    };
  }

  #pageOfChart(site: number): Page {
    const page = this.#chartPages().get(site) ?? pageOf({ chart: this.#chartOf(site, this.#everyone) });
    this.#chartPages().set(site, page);
    return page;
  }

  #pageOfContacts(hosts: Host[]): Page {
    return pageOf({ chart: { ...NO_CHART, contacts: this.#contactsOf(hosts) } });
  }

  /** Whole pages, which all arbiters share, and which change only when an agent moves. */
  #pagesOfClaimants(crossings: Crossing[]): Page[] {
    const numbers = new Set<number>();
    for (const tenant of new Set(crossings.flatMap((crossing) => tenantsAt(this.now.ledger, crossing))))
      for (const { index } of endsOf(tenant)) numbers.add(pageNumberOf(index));
    return numbers.size ? [...this.#contactPages()].flatMap(([number, page]) => (numbers.has(number) ? page : [])) : [];
  }

  #isLimited(tenant: Tenant): boolean {
    return tagOf(this.now.fabric, tenant, taggedBinding(this.now.leases.of(tenant))).queue === 'shared';
  }

  /** Without probing, a limited tenant may not borrow. */
  #weightsAt(parallel: Parallel) {
    const { ledger, timing } = this.now;
    return weightsAt(ledger, parallel, (tenant) => timing.probing === 'off' && this.#isLimited(tenant));
  }

  #downlinkOf(host: Host): Rates['downlink'] {
    const ports = host.ports.map(peerOf);
    if (!isKnown(ports) || lacksAgent(host)) return undefined;
    const parallel = { ports, isPooled: this.now.fabric.spec.paths === 'spread' };
    const weights = this.#weightsAt(parallel);
    // A cap must be noticed even if the traffic is split evenly between the links.
    const leastCapBps = min(weights.tenants, ({ bps, isCap }) => (isCap ? bps : undefined)) ?? 0;
    return {
      ...weights,
      hasClasses: hasClasses(ports),
      quietBps: Math.ceil(leastCapBps / ports.length),
      isSilent: hasClasses(ports) && !tenantsAt(this.now.ledger, parallel).some((tenant) => this.#isLimited(tenant)),
    };
  }
}
