/**
 * Reservations for traffic that no route keeps on one tree. Where there is only one path, they are the tree's.
 *
 * A gateway is one more member. Any VM's outside traffic may take any gateway, so each has room for all of it.
 */
import { group, max, sum } from 'd3-array';
import {
  lacksAgent,
  leafAt,
  nodesOf,
  peerOf,
  type Host,
  type Link,
  type Port,
  type Reservation,
  type Switch,
} from '../model/fabric.js';
import { hosesOf, outsideBpsOn, peakBpsOf, wholeOutsideBpsOf, type Hose } from '../model/hose.js';
import { pathsOf, type Tenant, type TenantPaths } from '../model/tenant.js';
import type { Work } from '../model/work.js';
import type { Ledger } from './ledger.js';
import { multipathOf, type Multipath, type Passage, type Site } from './paths/multipath.js';
import { add, raise, Twins, type Family, type Loads } from './paths/twins.js';
import type { Route, Placed } from './routing.js';

export const takesEveryPath = ({ fabric }: Ledger, placed: Placed) => pathsOf(fabric, placed) !== 'pinned';

/** Whether the tenant is on one tree, as it should be. A tenant that was stored under other `paths` may not be. */
export function isPinned(ledger: Ledger, tenant: Tenant): boolean {
  const { links } = tenant;
  return !takesEveryPath(ledger, tenant) && (!links.size || links.size < nodesOf(links.keys()).length);
}

/** The most that each of some hosts sends, or receives. */
type Rates = Map<Host, number>;

/** Traffic from any of `senders` to any of `receivers`. */
interface Demand {
  senders: Rates;
  receivers: Rates;
  /** The most that one link can carry of it. */
  peakBps?: number;
}

function addLoads(totals: Loads, loads: Loads, times = 1): Loads {
  for (const [port, bps] of loads) add(totals, port, times * bps);
  return totals;
}

type Total = (rates: (number | undefined)[]) => number | undefined;

/** Gives a function that takes the sum, or the maximum, of a rate over the hosts of some sites. */
function overSites(total: Total, hostsAt: Map<Site, Host[]>, bpsOf: (host: Host) => number | undefined) {
  const bySite = new Map([...hostsAt].map(([site, hosts]) => [site, total(hosts.map(bpsOf))]));
  return (sites: Site[]) => total(sites.map((site) => bySite.get(site))) ?? 0;
}

/** What a demand puts on each link at most, however its senders choose their receivers. */
class Loading {
  readonly #senders: Map<Site, Host[]>;
  readonly #receivers: Map<Site, Host[]>;
  readonly #sentBps: number;
  readonly #receivedBps: number;

  constructor(
    private readonly multipath: Multipath,
    private readonly paths: TenantPaths,
    private readonly demand: Demand,
  ) {
    this.#senders = group(demand.senders.keys(), (host) => multipath.siteOf(host));
    this.#receivers = group(demand.receivers.keys(), (host) => multipath.siteOf(host));
    this.#sentBps = sum(demand.senders.values());
    this.#receivedBps = sum(demand.receivers.values());
  }

  /** No more can cross a link than those before it may send, or than those after it may receive. */
  *loads(): Work<Loads> {
    const { senders, receivers } = this.demand;
    // A host with two leaves can be on both sides of a link, and the peak supposes that none is.
    const peakBps = (this.paths === 'shortest' ? this.demand.peakBps : undefined) ?? Infinity;
    const roleOf = (site: Site) => String([this.#senders.has(site), this.#receivers.has(site), this.#isAlone(site)]);
    const twins = new Twins(this.multipath, [...new Set([...this.#senders.keys(), ...this.#receivers.keys()])], roleOf);
    const leaving = yield* this.#passagesOf(twins, this.#senders, (site, other) => [site, other]);
    const arriving = yield* this.#passagesOf(twins, this.#receivers, (site, other) => [other, site]);
    const sent = yield* twins.loadsOf(
      leaving.map(([family, { shares, detours }]) => [
        family,
        detours.size ? new Map([...shares, ...detours]) : shares,
      ]),
      overSites(sum, this.#senders, (host) => senders.get(host)),
      add,
    );
    const received = yield* twins.loadsOf(
      arriving.map(([family, { shares }]) => [family, shares]),
      overSites(sum, this.#receivers, (host) => receivers.get(host)),
      add,
    );
    // Only one host's link has failed.
    const detoured = yield* twins.loadsOf(
      arriving.map(([family, { detours }]) => [family, detours]),
      overSites(max, this.#receivers, (host) => this.#receivedBy(host)),
      raise,
    );

    const loads: Loads = new Map();
    for (const host of [...this.#senders.values()].flat()) this.#loadUplinks(loads, host);
    for (const [family, { arrivals }] of arriving) {
      for (const site of family) {
        const shareAt = (leaf: Switch) => arrivals.get(family[0].leaves[site.leaves.indexOf(leaf)] ?? leaf);
        for (const host of this.#receivers.get(site) ?? []) this.#loadDownlinks(loads, host, shareAt);
      }
    }
    for (const [port, sentBps] of sent) {
      const receivedBps = Math.min(received.get(port) ?? 0, peakBps) + (detoured.get(port) ?? 0);
      loads.set(port, Math.min(sentBps, receivedBps));
    }
    return loads;
  }

  /** A host that is alone at its site sends nothing to that site. */
  #isAlone(site: Site): boolean {
    return new Set([...(this.#senders.get(site) ?? []), ...(this.#receivers.get(site) ?? [])]).size === 1;
  }

  /** For each family that is among `sites`: where the traffic between its first site and all the others can go. */
  *#passagesOf(
    twins: Twins,
    sites: Map<Site, Host[]>,
    pairOf: (site: Site, other: Site) => [from: Site, to: Site],
  ): Work<[Family, Passage][]> {
    const hasTraffic = ([from, to]: [Site, Site]) =>
      this.#senders.has(from) && this.#receivers.has(to) && (to !== from || !this.#isAlone(to));
    const passages: [Family, Passage][] = [];
    for (const family of twins.families.filter(([first]) => sites.has(first))) {
      const pairs = twins.counterpartsOf(family).map((other) => pairOf(family[0], other));
      passages.push([family, this.multipath.passageOf(pairs.filter(hasTraffic), this.paths)]);
      yield;
    }
    return passages;
  }

  #receivedBy(host: Host): number {
    const { senders, receivers, peakBps = Infinity } = this.demand;
    return Math.min(receivers.get(host) ?? 0, this.#sentBps - (senders.get(host) ?? 0), peakBps);
  }

  #loadUplinks(loads: Loads, host: Host): void {
    const { senders, receivers, peakBps = Infinity } = this.demand;
    const bps = Math.min(senders.get(host) ?? 0, this.#receivedBps - (receivers.get(host) ?? 0), peakBps);
    const uplinks = this.multipath.linksOf(host);
    for (const uplink of uplinks) loads.set(uplink, this.paths === 'spread' ? bps / uplinks.length : bps);
  }

  #loadDownlinks(loads: Loads, host: Host, shareAt: (leaf: Switch) => number | undefined): void {
    const uplinks = this.multipath.linksOf(host);
    const shareOf = (uplink: Port) => {
      if (uplinks.length === 1 || this.paths !== 'spread') return 1;
      const leaf = leafAt(uplink);
      return (shareAt(leaf) ?? 1 / uplinks.length) / uplinks.filter((other) => leafAt(other) === leaf).length;
    };
    for (const uplink of uplinks) loads.set(peerOf(uplink), shareOf(uplink) * this.#receivedBy(host));
  }
}

/** The tenant's loads on one state of the cabling, and the part of them that has no tag. */
function* loadsOn(
  multipath: Multipath,
  paths: TenantPaths,
  placed: Placed,
  exits: Host[],
): Work<{ reserved: Loads; untagged: Loads }> {
  const { spec } = placed;
  const hoses = hosesOf(placed);
  const each = (bpsOf: (hose: Hose, host: Host) => number) =>
    new Map([...hoses].map(([host, hose]) => [host, bpsOf(hose, host)]));
  const load = (demand: Demand) => new Loading(multipath, paths, demand).loads();
  const reserved = yield* load({
    senders: each(({ outBps }) => outBps),
    receivers: each(({ inBps }) => inBps),
    peakBps: peakBpsOf(spec),
  });
  const untagged: Loads = new Map();
  if (!spec.outside) return { reserved, untagged };

  const vms = each((_, host) => outsideBpsOn(placed, host));
  if (!exits.length) {
    for (const [host, bps] of vms) {
      const uplinks = multipath.linksOf(host);
      const partBps = paths === 'spread' ? bps / uplinks.length : bps;
      addLoads(reserved, new Map(uplinks.flatMap(({ link }) => link.ends.map((port) => [port, partBps]))));
      for (const uplink of uplinks) untagged.set(peerOf(uplink), partBps);
    }
    return { reserved, untagged };
  }
  const wholeBps = wholeOutsideBpsOf(spec);
  const gateways = (some: Host[]) => new Map(some.map((gateway) => [gateway, wholeBps]));
  const inbound = yield* load({ senders: gateways(exits), receivers: vms });
  const tagged = yield* load({ senders: gateways(exits.filter((gateway) => !lacksAgent(gateway))), receivers: vms });
  addLoads(addLoads(reserved, yield* load({ senders: vms, receivers: gateways(exits) })), inbound);
  return { reserved, untagged: addLoads(addLoads(untagged, inbound), tagged, -1) };
}

function reservationsOf(loads: Loads, dead: ReadonlySet<Link>): Map<Link, Reservation> {
  // Shares such as a third are not exact, and must not round a whole rate up.
  const bpsAt = (port: Port | undefined) => Math.max(0, Math.ceil(((port && loads.get(port)) ?? 0) - 1e-2));
  const reservations = new Map<Link, Reservation>();
  for (const { link } of loads.keys()) {
    if (reservations.has(link) || dead.has(link)) continue;
    const reservation = [bpsAt(link.ends[0]), bpsAt(link.ends[1])] as const;
    if (reservation.some(Boolean)) reservations.set(link, reservation);
  }
  return reservations;
}

const routedWith = new WeakMap<Tenant, ReadonlySet<Link>>();

/** The tenant on every path that works, whether or not it fits. Undefined if no path joins two of its hosts. */
export function* routeEveryPath(ledger: Ledger, placed: Placed): Work<Route | undefined> {
  const { spec, hosts, moves } = placed;
  const { fabric, dead } = ledger;
  const paths = pathsOf(fabric, placed);
  const live = multipathOf(ledger);
  const sites = [...new Set([...hosts.keys()].map((host) => live.siteOf(host)))];
  const apart = [...new Map(sites.map((site) => [String(live.islandsOf(site)), site])).values()];
  const reachesAll = (from: Site) => apart.every((to) => live.joins(from, to));
  if (!apart.every(reachesAll)) return undefined;
  const exits = [...(spec.outside ? fabric.gateways.values() : [])].filter((exit) => reachesAll(live.siteOf(exit)));

  const { reserved, untagged } = yield* loadsOn(live, paths === 'all' && dead.size ? 'shortest' : paths, placed, exits);
  // What it holds for a first failure is what it uses after that one. It does not then reserve for a second.
  if (paths === 'all' && dead.size) {
    const intact = yield* loadsOn(multipathOf({ fabric, dead: ledger.noneDead }), paths, placed, exits);
    for (const [port, bps] of intact.reserved) raise(reserved, port, bps);
    for (const [port, bps] of intact.untagged) raise(untagged, port, bps);
  }
  const links = reservationsOf(reserved, dead);
  const withNoTag = reservationsOf(untagged, dead);
  let lackBps = 0;
  for (const [link, reservation] of links) lackBps = Math.max(lackBps, ledger.lackBps(link, reservation));
  const tenant = { spec, hosts, links, ...(withNoTag.size && { untagged: withNoTag }), ...(moves && { moves }) };
  routedWith.set(tenant, dead);
  return { tenant, lackBps };
}

/** Whether the tenant's paths were worked out with the same links dead as now. */
export const isRoutedFor = ({ dead }: Ledger, tenant: Tenant) => routedWith.get(tenant) === dead;

/** A service does without its hosts that are cut off, so that the others keep their guarantee. */
export function liveMembersOf(ledger: Ledger, hosts: Map<Host, number>): Map<Host, number> {
  return new Map([...hosts].filter(([host]) => !ledger.isCutOff(host)));
}

function areSame(one: Tenant['untagged'] = new Map(), other: Tenant['untagged'] = new Map()): boolean {
  return one.size === other.size && [...one].every(([link, bps]) => String(other.get(link)) === String(bps));
}

export function reserveAlike(one: Tenant, other: Tenant): boolean {
  return areSame(one.links, other.links) && areSame(one.untagged, other.untagged);
}
