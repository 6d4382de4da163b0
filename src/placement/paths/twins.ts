/**
 * Sites are twins if they are cabled alike to the same switches, as the racks of a pod are, and have the same role in
 * some traffic. Exchanging two of them changes nothing else. So paths are followed for one of each family of twins, and
 * not for every pair of sites.
 */
import { group, rollup } from 'd3-array';
import { present } from '../../model/errors.js';
import { peerOf, type Port } from '../../model/fabric.js';
import type { Work } from '../../model/work.js';
import type { Multipath, Site } from './multipath.js';

/** By the port that it leaves by. */
export type Loads = Map<Port, number>;
/** Takes one more load into the loads, as a sum or as a maximum. */
export type Merge = (loads: Loads, port: Port, bps: number) => void;

export const add: Merge = (loads, port, bps) => void loads.set(port, (loads.get(port) ?? 0) + bps);

export const raise: Merge = (loads, port, bps) => {
  if (bps > (loads.get(port) ?? 0)) loads.set(port, bps);
};

/** Its first site stands for all. */
export type Family = [Site, ...Site[]];

interface Cabling {
  /** The same for twins. */
  pattern: string;
  /** Both ends of its links to switches, in an order that is the same for twins. */
  ports: Port[];
}

const cablings = new WeakMap<Site, Cabling>();

function cablingOf(multipath: Multipath, site: Site): Cabling {
  const known = cablings.get(site);
  if (known) return known;
  const labelOf = ({ node }: Port) => {
    const own = site.leaves.findIndex((leaf) => leaf === node);
    return own < 0 ? `:${node.name}` : String(own);
  };
  const trunks = [...new Set(site.leaves)]
    .flatMap((leaf) => multipath.linksOf(leaf).filter((port) => peerOf(port).node.kind === 'switch'))
    .map((port) => ({ port, label: `${labelOf(port)}>${labelOf(peerOf(port))}` }))
    .sort((a, b) => (a.label === b.label ? a.port.link.index - b.port.link.index : a.label < b.label ? -1 : 1));
  const cabling = {
    pattern: [site.leaves.map((leaf) => site.leaves.indexOf(leaf)), ...trunks.map(({ label }) => label)].join(' '),
    ports: [...new Set(trunks.flatMap(({ port }) => [port, peerOf(port)]))],
  };
  cablings.set(site, cabling);
  return cabling;
}

export class Twins {
  readonly families: Family[];
  /** Of the ports of sites that have a twin. */
  readonly #places = new Map<Port, { family: Family; site: Site; index: number }>();

  constructor(
    private readonly multipath: Multipath,
    sites: Site[],
    roleOf: (site: Site) => string,
  ) {
    const sitesAt = rollup(
      sites.flatMap(({ leaves }) => [...new Set(leaves)]),
      ({ length }) => length,
      (leaf): Port['node'] => leaf,
    );
    const touchesAnother = (site: Site) =>
      site.leaves.some((leaf) => sitesAt.get(leaf) !== 1) ||
      this.#portsOf(site).some(({ node }) => sitesAt.has(node) && !site.leaves.some((leaf) => leaf === node));
    const kindOf = (site: Site) =>
      touchesAnother(site) ? site : `${roleOf(site)} ${cablingOf(multipath, site).pattern}`;
    this.families = [...group(sites, kindOf).values()] as Family[];
    for (const family of this.families.filter(({ length }) => length > 1)) {
      for (const site of family)
        this.#portsOf(site).forEach((port, index) => this.#places.set(port, { family, site, index }));
    }
  }

  /** The sites to pair the first of `family` with, so that every pair that has one of the family is stood for. */
  counterpartsOf(family: Family): Site[] {
    return this.families.flatMap((each) => each.slice(0, each === family ? 2 : 1));
  }

  /**
   * Loads on every port. `shares` has, for each family, what its first site and that one's counterparts put on each
   * port. `bpsOf` gives the rate of some sites together.
   */
  *loadsOf(shares: [Family, Loads][], bpsOf: (sites: Site[]) => number, merge: Merge): Work<Loads> {
    const loads: Loads = new Map();
    // Here a port of a family's first site stands for the same port of each of them.
    const distant: Loads = new Map();
    for (const [family, byPort] of shares) {
      yield;
      const [first] = family;
      const [own, ofTwins, elsewhere] = [new Map<Port, number>(), new Map<Port, number>(), new Map<Port, number>()];
      for (const [port, share] of byPort) {
        const place = this.#places.get(port);
        const kind = place?.family !== family ? elsewhere : place.site === first ? own : ofTwins;
        raise(kind, place ? present(this.#portsOf(place.family[0])[place.index]) : port, share);
      }
      const familyBps = bpsOf(family);
      for (const [port, share] of elsewhere) merge(distant, port, share * familyBps);
      for (const site of own.size + ofTwins.size ? family : []) {
        const ownBps = bpsOf([site]);
        const twinsBps = bpsOf(family.filter((other) => other !== site));
        for (const [port, share] of own) merge(loads, this.#imageOf(port, site), share * ownBps);
        for (const [port, share] of ofTwins) merge(loads, this.#imageOf(port, site), share * twinsBps);
      }
    }
    for (const [port, bps] of distant) {
      const images = this.#places.get(port)?.family.map((site) => this.#imageOf(port, site)) ?? [port];
      for (const image of images) merge(loads, image, bps);
    }
    return loads;
  }

  #portsOf(site: Site): Port[] {
    return cablingOf(this.multipath, site).ports;
  }

  #imageOf(port: Port, twin: Site): Port {
    return present(this.#portsOf(twin)[present(this.#places.get(port)).index]);
  }
}
