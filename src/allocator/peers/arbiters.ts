/** What hosts need to share fifo switches among themselves: who their arbiters are, and for those, a map of the ports. */
import { bestEffortBpsOf, LEAST_OF_SYSTEM_SHARE } from '../../model/best-effort.js';
import { hostsAndGatewaysOf, lacksAgent, peerOf, type Fabric, type Host, type Port } from '../../model/fabric.js';
import { FIFO_LENDABLE } from '../../model/levels.js';
import { MAX_RATE_BPS } from '../../model/rate.js';
import type { Ledger } from '../../placement/ledger.js';
import { multipathOf } from '../../placement/paths/multipath.js';
import type { FifoMap } from '../../protocol/fifo.js';
import { MOST_LISTED_HOSTS } from '../../protocol/rosters.js';
import type { HostDesire } from './host-peer.js';
import type { Inventory } from './inventory.js';
import { rosterOf } from './rosters.js';

/** The first that answers has the job. */
const ARBITERS = 3;

export const hasFifo = ({ switches }: Fabric) => [...switches.values()].some(({ driver }) => driver === 'fifo');

/** Nothing is held back for a link that is only a guess. */
const isFifo = ({ node, link }: Port) => node.kind === 'switch' && node.driver === 'fifo' && !link.isGuess;

export function mapOf(ledger: Ledger): FifoMap {
  const { fabric } = ledger;
  const multipath = multipathOf(ledger);
  const ports = [...fabric.ports.values()].filter(isFifo);
  const numbers = new Map(ports.map((port, i) => [port, i]));
  const members = hostsAndGatewaysOf(fabric);
  const sites = [...new Set(members.map((host) => multipath.siteOf(host)))];
  return {
    ports: ports.map((port) => {
      const slowdown = ledger.slowdowns.get(port.link) ?? 1;
      const speedBps = port.link.speedBps / slowdown;
      const systemBps = port.link.systemBps / slowdown;
      const owedBps = bestEffortBpsOf({ speedBps, systemBps, reservedBps: ledger.reservedBps(port) });
      return {
        lendableBps: Math.floor(FIFO_LENDABLE * speedBps),
        bestEffortBps: Math.ceil(Math.max(owedBps, LEAST_OF_SYSTEM_SHARE * systemBps)),
      };
    }),
    nodes: members.map((host) => ({
      name: host.name,
      site: sites.indexOf(multipath.siteOf(host)),
      uplinkBps: host.ports.reduce((sum, { link }) => sum + (link.isGuess ? MAX_RATE_BPS : link.speedBps), 0),
      downlinks: host.ports.map((uplink) => numbers.get(peerOf(uplink)) ?? null),
      ...(host.gateway && { gateway: true }),
    })),
    // No host can see which path its flows hash to, so each path must have room for them all.
    trunks: sites.map((from) =>
      sites.map((to) =>
        [...multipath.between(from, to)].flatMap(([port, share]): [number, number][] => {
          const number = numbers.get(port);
          return number === undefined ? [] : [[number, fabric.spec.paths === 'spread' ? share : 1]];
        }),
      ),
    ),
  };
}

export class Arbiters {
  /** Every host and gateway with an agent, since the best effort of any may cross a fifo switch. Empty if there is none. */
  readonly members: Host[];
  #roster: { version: number; pages: string[] } | undefined;

  constructor(
    private readonly ledger: Ledger,
    private readonly inventory: Inventory,
  ) {
    const { fabric } = ledger;
    this.members = hasFifo(fabric) ? hostsAndGatewaysOf(fabric).filter((host) => !lacksAgent(host)) : [];
  }

  /** They are in service, and far apart in the file, and so likely to be in different racks. */
  get hosts(): Host[] {
    const serving = this.members.filter((host) => !this.ledger.isCutOff(host));
    const step = Math.max(1, Math.floor(serving.length / ARBITERS));
    return serving.filter((_, i) => i % step === 0).slice(0, ARBITERS);
  }

  addTo(desire: HostDesire, host: Host): HostDesire {
    if (!this.members.length) return desire;
    const namesOf = (some: Host[]) => some.map(({ name }) => name);
    const { hosts } = this;
    const map = hosts.includes(host) ? mapOf(this.ledger) : undefined;
    const roster = this.members.length > MOST_LISTED_HOSTS ? this.#pagesOfMembers() : undefined;
    const peers = roster ? [] : namesOf(this.members.filter((other) => other !== host));
    return { ...desire, fifo: { arbiters: namesOf(hosts), peers, roster, map } };
  }

  #pagesOfMembers(): string[] {
    const { version } = this.inventory;
    if (this.#roster?.version !== version) this.#roster = { version, pages: rosterOf(this.inventory, this.members) };
    return this.#roster.pages;
  }
}
