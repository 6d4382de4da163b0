/** The switch ports that hosts divide among themselves, and what each tenant weighs there. */
import { createHash } from 'node:crypto';
import { groups, max, min, sum } from 'd3-array';
import { bestEffortBpsOf, LEAST_OF_SYSTEM_SHARE } from '../../model/best-effort.js';
import { present } from '../../model/errors.js';
import {
  hostsAndGatewaysOf,
  lacksAgent,
  peerOf,
  type Fabric,
  type Host,
  type Link,
  type Port,
} from '../../model/fabric.js';
import { reservedAt } from '../../model/hose.js';
import { staticWeightsOf, totalOf } from '../../model/levels.js';
import { MAX_RATE_BPS, MIN_RATE_BPS } from '../../model/rate.js';
import type { Tenant } from '../../model/tenant.js';
import { mapping, type Work } from '../../model/work.js';
import type { Ledger } from '../../placement/ledger.js';
import { Multipath, type Site } from '../../placement/paths/multipath.js';
import { Stages, type Stage } from '../../placement/paths/stages.js';
import type { UnmeteredPort, Weights } from '../../protocol/rates.js';

/** Every sender must hear of a change in a port's safe rate, so that moves by this part of the port's speed. */
const SAFE_STEP = 1 / 64;

const asRate = (bps: number) => Math.max(MIN_RATE_BPS, Math.min(MAX_RATE_BPS, Math.floor(bps)));

export const hasClasses = (ports: Port[]) =>
  ports.every(({ node }) => node.kind === 'switch' && node.driver !== 'fifo');

/** Nothing is held back for a link that is only a guess. */
export const isKnown = (ports: Port[]) => ports.length > 0 && !ports.some(({ link }) => link.isGuess);

export const speedOf = (ports: Port[]) => asRate(sum(ports, ({ link }) => link.speedBps));

function owedBestEffortBps(ledger: Ledger, port: Port): number {
  const slowdown = ledger.slowdowns.get(port.link) ?? 1;
  const [speedBps, systemBps] = [port.link.speedBps / slowdown, port.link.systemBps / slowdown];
  const owedBps = bestEffortBpsOf({ speedBps, systemBps, reservedBps: ledger.reservedBps(port) });
  return Math.max(owedBps, LEAST_OF_SYSTEM_SHARE * systemBps);
}

/** Ports that are pooled carry the traffic between them. Of any others, one may have to carry it all. */
export interface Parallel {
  ports: Port[];
  isPooled: boolean;
}

export const tenantsAt = (ledger: Ledger, { ports }: Parallel) => [
  ...new Set(ports.flatMap(({ link }) => ledger.tenantsOn(link))),
];

export function weightsAt(ledger: Ledger, parallel: Parallel, isCapped: (tenant: Tenant) => boolean): Weights {
  const { ports, isPooled } = parallel;
  const together = (bpsOf: (port: Port) => number) => (isPooled ? sum(ports, bpsOf) : (max(ports, bpsOf) ?? 0));
  return {
    bestEffortBps: asRate(together((port) => owedBestEffortBps(ledger, port))),
    tenants: tenantsAt(ledger, parallel).flatMap((tenant) => {
      const bps = together((port) => reservedAt(tenant, port));
      return bps ? { name: tenant.spec.name, bps: asRate(bps), ...(isCapped(tenant) && { isCap: true as const }) } : [];
    }),
  };
}

/** One port that no host can meter, or several between which a switch chooses. */
export interface Crossing extends Parallel, Pick<UnmeteredPort, 'name' | 'speedBps' | 'quietBps' | 'hasClasses'> {
  /** The hosts on its smaller side. */
  neighbours: Host[];
}

/** What the port's reserved queues are sure to carry while its queue of best effort is full. */
function safeBpsAt(ledger: Ledger, port: Port): number {
  const { node, link } = port;
  if (node.kind === 'switch' && node.driver === 'static') {
    const weights = staticWeightsOf(ledger.fabric.spec.systemShare, node.maxWeight);
    return link.speedBps * (1 - weights.bestEffort / totalOf(weights));
  }
  const stepBps = SAFE_STEP * link.speedBps;
  return link.speedBps - stepBps * Math.ceil(owedBestEffortBps(ledger, port) / stepBps);
}

export function safeBpsOf(ledger: Ledger, crossing: Crossing): number {
  return crossing.hasClasses ? asRate(min(crossing.ports, (port) => safeBpsAt(ledger, port)) ?? 0) : crossing.speedBps;
}

function nameOf(ports: Port[]): string {
  const [first, ...others] = ports.map(({ id }) => id).sort();
  const digest = createHash('sha256').update(others.join(' ')).digest('base64url').slice(0, 8);
  return others.length ? `${present(first)}+${digest}` : present(first);
}

interface Cabling {
  /** By the number of the site. */
  sites: { site: Site; hosts: Host[] }[];
  numbers: Map<Host, number>;
}

const cablings = new WeakMap<Fabric, Cabling>();

/** Sites go by how the hosts are cabled, so that no failure changes a site's number. */
function cablingOf(fabric: Fabric): Cabling {
  const known = cablings.get(fabric);
  if (known) return known;
  const multipath = new Multipath(fabric, new Set());
  const sites = groups(hostsAndGatewaysOf(fabric), (host) => multipath.siteOf(host)).map(([site, hosts]) => ({
    site,
    hosts,
  }));
  const cabling = {
    sites,
    numbers: new Map(sites.flatMap(({ hosts }, number) => hosts.map((host) => [host, number]))),
  };
  cablings.set(fabric, cabling);
  return cabling;
}

export const siteNumberOf = (fabric: Fabric, host: Host) => present(cablingOf(fabric).numbers.get(host));

const explored = new WeakMap<ReadonlySet<Link>, Crossings>();

/** The crossings of a fabric, as long as the same links are dead. */
export class Crossings {
  readonly all: Crossing[] = [];
  readonly #ofStages = new Map<Stage, Crossing | undefined>();
  readonly #ofGateways = new Map<Host, Crossing | undefined>();
  readonly #onLinks = new Map<Link, Crossing[]>();
  readonly #hostsAt: Map<Site, { hosts: Host[]; mostBps: number }>;

  private constructor(
    private readonly fabric: Fabric,
    private readonly stages: Stages,
  ) {
    const { sites } = cablingOf(fabric);
    const mostBpsOf = ({ ports }: Host) => (isKnown(ports) ? speedOf(ports) : Infinity);
    this.#hostsAt = new Map(sites.map(({ site, hosts }) => [site, { hosts, mostBps: sum(hosts, mostBpsOf) }]));
  }

  /** The fabric is explored once, and again after a link fails or returns. That takes seconds for thousands of hosts. */
  static *of({ fabric, dead }: Ledger): Work<Crossings> {
    const known = explored.get(dead);
    if (known) return known;
    const sites = cablingOf(fabric).sites.map(({ site }) => site);
    const stages = yield* Stages.explore(fabric, dead, sites);
    const crossings = new Crossings(fabric, stages);
    yield* mapping(stages.all, (stage) => {
      const { ports, senders, receivers } = stage;
      const near = senders.size > receivers.size ? receivers : senders;
      crossings.#ofStages.set(stage, crossings.#add(nameOf(ports), ports, senders, near));
    });
    for (const gateway of [...fabric.gateways.values()].filter(lacksAgent)) {
      const ports = gateway.ports.filter(({ link }) => !dead.has(link)).map(peerOf);
      const near = [present(sites[siteNumberOf(fabric, gateway)])];
      crossings.#ofGateways.set(gateway, crossings.#add(gateway.name, ports, sites, near, gateway));
    }
    explored.set(dead, crossings);
    return crossings;
  }

  between(from: number, to: number): Crossing[] {
    return this.stages.between(from, to).flatMap((stage) => this.#ofStages.get(stage) ?? []);
  }

  /** Undefined unless the host is a gateway with no agent. */
  before(host: Host): Crossing | undefined {
    return this.#ofGateways.get(host);
  }

  on(link: Link): Crossing[] {
    return this.#onLinks.get(link) ?? [];
  }

  /** Undefined for ports that their senders cannot fill. */
  #add(name: string, ports: Port[], from: Iterable<Site>, near: Iterable<Site>, gateway?: Host): Crossing | undefined {
    const senders = [...from].map((site) => present(this.#hostsAt.get(site)));
    const isPooled = hasClasses(ports) || this.fabric.spec.paths === 'spread';
    const speedBps = isPooled ? speedOf(ports) : asRate(min(ports, ({ link }) => link.speedBps) ?? 0);
    const mostBps = sum(senders, (site) => site.mostBps) - (gateway ? speedOf(gateway.ports) : 0);
    if (!isKnown(ports) || mostBps <= speedBps) return undefined;
    const crossing = {
      name,
      ports,
      isPooled,
      speedBps,
      quietBps: asRate(speedBps / (sum(senders, ({ hosts }) => hosts.length) - (gateway ? 1 : 0))),
      hasClasses: hasClasses(ports),
      neighbours: [...near].flatMap((site) => present(this.#hostsAt.get(site)).hosts),
    };
    this.all.push(crossing);
    for (const { link } of ports) this.#onLinks.set(link, [...this.on(link), crossing]);
    return crossing;
  }
}
