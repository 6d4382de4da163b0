/**
 * placement/paths/ works out where traffic goes when no route pins it.
 *
 * Where traffic between two groups of hosts can go when switches hash it over their shortest paths. A host's own hash
 * knows nothing of the fabric, so its packets may start at any switch that it is cabled to.
 */
import { leafAt, type Fabric, type Host, type Link, type Port, type Switch } from '../../model/fabric.js';
import type { TenantPaths } from '../../model/tenant.js';
import { Trunks, type Failure, type Visit, type Ways } from './trunks.js';

/** Hosts that are cabled to the same switches. */
export interface Site {
  /** One for each of a host's links that work. */
  leaves: Switch[];
}

/** Where the traffic of some pairs of sites can go. */
export interface Passage {
  /** By the port that it leaves by: the largest part that it carries of any pair's traffic. */
  shares: Map<Port, number>;
  /** Likewise, by the switch that delivers it. Only for `spread`. */
  arrivals: Map<Switch, number>;
  /** Under `all`: likewise, for what goes to one host when a link of that host fails. */
  detours: Map<Port, number>;
}

/** Past so many numbers in all, the ways that are remembered are forgotten. */
const MOST_REMEMBERED = 16_000_000;

function entryOf<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as V;
}

export class Multipath {
  readonly #trunks: Trunks;
  readonly #sites = new Map<string, Site>();
  readonly #sitesByHost = new Map<Host, Site>();
  readonly #lamed = new Map<Site, Site[]>();
  readonly #ways = new Map<Site, Map<Failure | undefined, Ways>>();
  #remembered = 0;
  /** By the number of the port, while a passage is being worked out. */
  readonly #shares: Float64Array;

  constructor(
    fabric: Fabric,
    private readonly dead: ReadonlySet<Link>,
  ) {
    this.#trunks = new Trunks(fabric, dead);
    this.#shares = new Float64Array(2 * fabric.links.length);
  }

  linksOf({ ports }: Host | Switch): Port[] {
    return ports.filter(({ link }) => !this.dead.has(link));
  }

  siteOf(host: Host): Site {
    return entryOf(this.#sitesByHost, host, () => this.#siteAt(this.linksOf(host).map(leafAt)));
  }

  /** An island is a group of switches that reach each other, and no others. */
  islandsOf({ leaves }: Site): number[] {
    return leaves.map((leaf) => this.#trunks.islandOf(leaf));
  }

  joins(from: Site, to: Site): boolean {
    return this.islandsOf(from).some((island) => this.islandsOf(to).includes(island));
  }

  /** By port: the part of the traffic that an even hash sends there. */
  between(from: Site, to: Site): Map<Port, number> {
    return this.passageOf([[from, to]], 'spread').shares;
  }

  /** Unless `paths` is `spread`, every port has all of the traffic. `all` adds the ports that one failure can add. */
  passageOf(pairs: [from: Site, to: Site][], paths: TenantPaths): Passage {
    const [trunks, shares] = [this.#trunks, this.#shares];
    const passage: Passage = { shares: new Map(), arrivals: new Map(), detours: new Map() };
    const used: number[] = [];
    const visit: Visit = (port, share) => {
      const known = shares[port] ?? 0;
      if (!known) used.push(port);
      if (share > known) shares[port] = share;
    };
    const detour: Visit = (port) => passage.detours.set(trunks.portOf(port), 1);
    for (const [from, to] of pairs) {
      if (paths === 'all') {
        for (const start of from.leaves) this.#followThroughFailures(start, to, visit, detour);
        continue;
      }
      for (const [leaf, share] of trunks.follow(from.leaves, this.#waysTo(to), visit))
        passage.arrivals.set(leaf, Math.max(share, passage.arrivals.get(leaf) ?? 0));
    }
    for (const port of used) {
      passage.shares.set(trunks.portOf(port), paths === 'spread' ? (shares[port] ?? 0) : 1);
      shares[port] = 0;
    }
    return passage;
  }

  /** A failure adds ports only if every shortest path from `start` had what failed. */
  #followThroughFailures(start: Switch, to: Site, visit: Visit, detour: Visit): void {
    const trunks = this.#trunks;
    const bottlenecks: Failure[] = [];
    const arrivals = trunks.follow([start], this.#waysTo(to), visit, bottlenecks);
    // A switch with one link to others has no way around that link, nor around the switch at its end.
    for (const failure of trunks.countAt(start) === 1 ? bottlenecks.slice(2) : bottlenecks) {
      if (to.leaves.some((leaf) => leaf !== failure)) trunks.follow([start], this.#waysTo(to, failure), visit);
    }
    if (to.leaves.length === 1) return;
    const lamed = entryOf(this.#lamed, to, () => to.leaves.map((_, i) => this.#siteAt(to.leaves.toSpliced(i, 1))));
    for (const [i, others] of lamed.entries()) {
      const leaf = to.leaves[i];
      if (!leaf || !arrivals.has(leaf)) continue;
      const ways = this.#waysTo(others);
      // A pair with a peer link shows the fabric one address, so traffic still arrives at the leaf that lost the host.
      const hasPeerLink = trunks.hopsFrom(leaf, ways) === 1;
      trunks.follow([...(arrivals.size === 1 ? [start] : []), ...(hasPeerLink ? [leaf] : [])], ways, detour);
    }
  }

  #siteAt(leaves: Switch[]): Site {
    const names = leaves.map(({ name }) => name).sort();
    return entryOf(this.#sites, names.join(' '), () => ({ leaves }));
  }

  #waysTo(site: Site, failure?: Failure): Ways {
    const known = this.#ways.get(site)?.get(failure);
    if (known) return known;
    if (this.#remembered > MOST_REMEMBERED) {
      this.#ways.clear();
      this.#remembered = 0;
    }
    const ways = this.#trunks.waysTo(site.leaves, failure);
    this.#remembered += 2 * ways.hops.length + ways.ports.length;
    entryOf(this.#ways, site, () => new Map<Failure | undefined, Ways>()).set(failure, ways);
    return ways;
  }
}

const explored = new WeakMap<ReadonlySet<Link>, Multipath>();

/** The fabric is explored once, and again after a link fails or returns. */
export function multipathOf({ fabric, dead }: { fabric: Fabric; dead: ReadonlySet<Link> }): Multipath {
  const multipath = explored.get(dead) ?? new Multipath(fabric, dead);
  explored.set(dead, multipath);
  return multipath;
}
