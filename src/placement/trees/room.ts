/**
 * Placement looks for hosts on trees. Where a tenant takes every path, a link of a tree stands for all the links beside
 * it, and this gives the room that they have together. It is exact where the cabling is even, and an estimate elsewhere.
 * What the tenant really needs is worked out once its hosts are chosen.
 */
import { present } from '../../model/errors.js';
import { hostsAndGatewaysOf, peerOf, uplinkOf, type FabricNode, type Link, type Port } from '../../model/fabric.js';
import type { Ledger } from '../ledger.js';
import { multipathOf, type Site } from '../paths/multipath.js';

/** The ports by which the same traffic may leave a host, or a layer of the fabric. */
interface Bundle {
  ports: Port[];
  /** Of a host: where what it receives goes when one of its links fails. */
  detours?: Detours | undefined;
}

interface Detours {
  ports: Port[];
  /** What the hosts that share them can reserve on their own links, together. */
  hostsBps: number;
}

/** By the index of a link. */
type Bundles = (Bundle | undefined)[];

function bundlesOf({ fabric, dead }: Ledger): Bundles {
  const { paths = 'pinned' } = fabric.spec;
  const multipath = multipathOf({ fabric, dead });
  const bundles: Bundles = fabric.links.map(() => undefined);
  const detoursAt = new Map<Site, Detours>();
  for (const host of hostsAndGatewaysOf(fabric)) {
    if (paths === 'pinned' && host.ports.length === 1) continue;
    const site = multipath.siteOf(host);
    if (!detoursAt.has(site)) {
      const ports = paths === 'spread' ? [] : [...multipath.passageOf([[site, site]], 'all').detours.keys()];
      detoursAt.set(site, { ports, hostsBps: 0 });
      bundleUpwards(site.leaves, dead, bundles);
    }
    const detours = present(detoursAt.get(site));
    const { link } = uplinkOf(host);
    detours.hostsBps += link.reservableBps;
    if (host.ports.length > 1) bundles[link.index] = { ports: multipath.linksOf(host), detours };
  }
  return bundles;
}

function bundleUpwards(nodes: FabricNode[], dead: ReadonlySet<Link>, bundles: Bundles): void {
  const leadsUp = (port: Port) =>
    peerOf(port).node.kind === 'switch' && peerOf(port).node.layer > port.node.layer && !dead.has(port.link);
  const bundle = { ports: [...new Set(nodes)].flatMap(({ ports }) => ports.filter(leadsUp)) };
  const fresh = bundle.ports.filter(({ link }) => !bundles[link.index]);
  for (const { link } of fresh) bundles[link.index] = bundle;
  if (fresh.length)
    bundleUpwards(
      bundle.ports.map((port) => peerOf(port).node),
      dead,
      bundles,
    );
}

const explored = new WeakMap<ReadonlySet<Link>, Bundles>();

/** It holds while the ledger does not change. */
export class Room {
  readonly #bundles: Bundles;
  readonly #isSpread: boolean;
  readonly #detourBps = new Map<Detours, number>();

  constructor(private readonly ledger: Ledger) {
    this.#bundles = explored.get(ledger.dead) ?? bundlesOf(ledger);
    this.#isSpread = ledger.fabric.spec.paths === 'spread';
    explored.set(ledger.dead, this.#bundles);
  }

  /** For what leaves by `port`, which is a link's lower end. */
  leavingBps({ link, side }: Port): number {
    const bundle = this.#bundles[link.index];
    return bundle ? this.#together(bundle.ports, false) : this.ledger.freeBps(link, side);
  }

  arrivingBps({ link, side }: Port): number {
    const bundle = this.#bundles[link.index];
    if (!bundle) return this.ledger.freeBps(link, 1 - side);
    return Math.min(this.#together(bundle.ports, true), this.#onDetours(bundle));
  }

  /**
   * A tenant reserves on a rack's detours what its fullest host receives. If no host has more than this part of the
   * tenant, the detours fill no faster than the hosts' own links.
   */
  evenShareAt({ link }: Port): number {
    const { ports: [first] = [], hostsBps = 0 } = this.#bundles[link.index]?.detours ?? {};
    return first ? first.link.reservableBps / hostsBps : 1;
  }

  #onDetours({ detours }: Bundle): number {
    if (!detours?.ports.length) return Infinity;
    const bps = this.#detourBps.get(detours) ?? this.#together(detours.ports, false);
    this.#detourBps.set(detours, bps);
    return bps;
  }

  #together(ports: Port[], arriving: boolean): number {
    let leastBps = Infinity;
    for (const { link, side } of ports)
      leastBps = Math.min(leastBps, this.ledger.freeBps(link, arriving ? 1 - side : side));
    return this.#isSpread && ports.length ? leastBps * ports.length : leastBps;
  }
}
