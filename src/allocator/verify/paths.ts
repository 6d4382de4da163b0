/** Which hosts send to which, so that few paths cross every port, and so that one port at a time is overloaded. */
import { group, min } from 'd3-array';
import { present } from '../../model/errors.js';
import { peerOf, type Host, type Port } from '../../model/fabric.js';
import type { Multipath } from '../../placement/paths/multipath.js';

export interface Path {
  from: Host;
  to: Host;
  /** By the port that it leaves by, in order: the part of the traffic that an even hash sends there. */
  shares: Map<Port, number>;
}

export interface Flow {
  path: Path;
  bps: number;
}

/** Of a port's speed: what is aimed at it, the least that is worth sending, and the most that any other may get. */
const OVERLOAD = { aimed: 1.4, least: 1.25, others: 0.8 };
/** How many of a rack's hosts, and how many pairs of racks, are tried for one port. */
const MOST_HOSTS = 12;
const MOST_RACK_PAIRS = 8;

export const speedOf = ({ shares }: Path) => min(shares.keys(), ({ link }) => link.speedBps) ?? 0;

export class Paths {
  readonly #racks: Host[][];
  /** By each port between switches: some pairs of racks whose traffic crosses it. */
  readonly #crossings = new Map<Port, [Host[], Host[]][]>();

  constructor(
    private readonly multipath: Multipath,
    private readonly hosts: Host[],
  ) {
    const sites = [...group(hosts, (host) => multipath.siteOf(host))];
    this.#racks = sites.map(([, rack]) => rack);
    for (const [from, senders] of sites) {
      for (const [to, receivers] of sites) {
        for (const port of multipath.between(from, to).keys()) {
          const known = this.#crossings.get(port) ?? [];
          if (known.length < MOST_RACK_PAIRS) this.#crossings.set(port, [...known, [senders, receivers]]);
        }
      }
    }
  }

  /** Each host sends to the next in its rack, and to one in another rack. Two paths over each link help to tell which is at fault. */
  covering(): Path[] {
    const at = <T>(list: T[], i: number) => present(list[i % list.length]);
    const racks = this.#racks;
    const pairs = racks.flatMap((rack, r) =>
      rack.flatMap((host, i) => [
        [host, at(rack, i + 1)] as const,
        [host, at(at(racks, r + 1 + (i % Math.max(1, racks.length - 1))), i)] as const,
      ]),
    );
    const paths = pairs.flatMap(([from, to]) => (from === to ? [] : this.#between(from, to)));
    const crossed = new Set(paths.flatMap(({ shares }) => [...shares.keys()]));
    for (const [port, [[senders, receivers] = [[], []]]] of this.#crossings) {
      if (crossed.has(port)) continue;
      paths.push(this.#between(at(senders, 0), at(receivers, 0)));
      for (const other of present(paths.at(-1)).shares.keys()) crossed.add(other);
    }
    return paths;
  }

  /** Undefined if the hosts cannot send it that much without filling some other port first. */
  overloading(port: Port): Flow[] | undefined {
    const loads = new Map<Port, number>();
    const flows: Flow[] = [];
    const isTwin = (other: Port) =>
      other.node === port.node || (peerOf(other).node === peerOf(port).node && peerOf(port).node.kind === 'host');
    for (const path of this.#through(port)) {
      if (flows.some((flow) => flow.path.from === path.from)) continue;
      const roomAt = ([other, share]: [Port, number]) =>
        ((isTwin(other) ? OVERLOAD.aimed : OVERLOAD.others) * other.link.speedBps - (loads.get(other) ?? 0)) / share;
      const bps = Math.floor(min(path.shares, roomAt) ?? 0);
      if (bps < speedOf(path) / 20) continue;
      flows.push({ path, bps });
      for (const [other, share] of path.shares) loads.set(other, (loads.get(other) ?? 0) + bps * share);
    }
    return (loads.get(port) ?? 0) >= OVERLOAD.least * port.link.speedBps ? flows : undefined;
  }

  #through(port: Port): Path[] {
    const { node } = peerOf(port);
    const isNear = (host: Host) => node.kind === 'host' && this.multipath.siteOf(host) === this.multipath.siteOf(node);
    const ends: [Host[], Host[]][] =
      node.kind === 'host'
        ? [
            [this.hosts.filter(isNear), [node]],
            [this.hosts, [node]],
          ]
        : (this.#crossings.get(port) ?? []);
    return ends
      .flatMap(([senders, receivers]) =>
        senders
          .slice(0, MOST_HOSTS)
          .flatMap((from) =>
            receivers.slice(0, MOST_HOSTS).flatMap((to) => (to === from ? [] : this.#between(from, to))),
          ),
      )
      .filter(({ shares }) => shares.has(port));
  }

  #between(from: Host, to: Host): Path {
    const { multipath } = this;
    const evenly = (ports: Port[]) => ports.map((port): [Port, number] => [port, 1 / ports.length]);
    const shares = multipath.between(multipath.siteOf(from), multipath.siteOf(to));
    return {
      from,
      to,
      shares: new Map([...evenly(multipath.linksOf(from)), ...shares, ...evenly(multipath.linksOf(to).map(peerOf))]),
    };
  }
}
