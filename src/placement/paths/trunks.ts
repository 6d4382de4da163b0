/**
 * The links between switches that work, and the shortest paths over them. A tenant on every rack asks about each pair of
 * racks, so switches and ports are numbers here, and following a pair's paths makes nothing that has to be kept.
 */
import { present } from '../../model/errors.js';
import { peerOf, type Fabric, type Link, type Port, type Switch } from '../../model/fabric.js';

export type Failure = Link | Switch;

/** The way from every switch to the nearest of some leaves. */
export interface Ways {
  /** By switch. It is -1 for one that has no way. */
  hops: Int32Array;
  /** The ports of switch n that lead nearer are those from `firsts[n]` up to `firsts[n + 1]`. */
  firsts: Int32Array;
  ports: Int32Array;
}

/** Hears of each port on the way, by its number, and of the part of the traffic that an even hash sends there. */
export type Visit = (port: number, share: number) => void;

export const numberOf = ({ link, side }: Port) => 2 * link.index + side;

const at = (numbers: Int32Array | Float64Array, index: number) => numbers[index] ?? 0;

export class Trunks {
  readonly #switches: Switch[];
  readonly #numbers: Map<Switch, number>;
  /** By switch. */
  readonly #ports: Int32Array[];
  /** By port: the switch at its other end. */
  readonly #peers: Int32Array;
  /** By switch. It is -1 until it is asked for. */
  readonly #islands: Int32Array;
  /** For `follow`: the switches in the order that it reaches them, and the part of the traffic that each has. */
  readonly #reached: Int32Array;
  readonly #shares: Float64Array;

  constructor(
    private readonly fabric: Fabric,
    dead: ReadonlySet<Link>,
  ) {
    this.#switches = [...fabric.switches.values()];
    this.#numbers = new Map(this.#switches.map((device, i) => [device, i]));
    this.#peers = new Int32Array(2 * fabric.links.length);
    this.#ports = this.#switches.map(({ ports }) =>
      Int32Array.from(
        ports.flatMap((port) => {
          const { node } = peerOf(port);
          if (node.kind !== 'switch' || dead.has(port.link)) return [];
          this.#peers[numberOf(port)] = this.#numberOf(node);
          return numberOf(port);
        }),
      ),
    );
    this.#islands = new Int32Array(this.#switches.length).fill(-1);
    this.#reached = new Int32Array(this.#switches.length);
    this.#shares = new Float64Array(this.#switches.length);
  }

  portOf(number: number): Port {
    return present(this.fabric.links[number >> 1]?.ends[number & 1]);
  }

  countAt(device: Switch): number {
    return this.#portsOf(this.#numberOf(device)).length;
  }

  /** The same number for all the switches that reach each other. */
  islandOf(device: Switch): number {
    const node = this.#numberOf(device);
    if (at(this.#islands, node) < 0) {
      for (const [other, hops] of this.waysTo([device]).hops.entries()) if (hops >= 0) this.#islands[other] = node;
    }
    return at(this.#islands, node);
  }

  hopsFrom(device: Switch, { hops }: Ways): number {
    return at(hops, this.#numberOf(device));
  }

  /** The numbers of these switches' ports that lead nearer. */
  nearerAt(switches: Switch[], { firsts, ports }: Ways): number[] {
    const nearer: number[] = [];
    for (const device of switches) {
      const node = this.#numberOf(device);
      for (let i = at(firsts, node); i < at(firsts, node + 1); i++) nearer.push(at(ports, i));
    }
    return nearer;
  }

  waysTo(leaves: Switch[], failure?: Failure): Ways {
    const lostSwitch = failure && 'kind' in failure ? this.#numberOf(failure) : -1;
    const lostLink = failure && 'ends' in failure ? failure.index : -1;
    const hops = new Int32Array(this.#switches.length).fill(-1);
    const queue = leaves.map((leaf) => this.#numberOf(leaf)).filter((leaf) => leaf !== lostSwitch);
    for (const leaf of queue) hops[leaf] = 0;
    for (const node of queue) {
      for (const port of this.#portsOf(node)) {
        const peer = at(this.#peers, port);
        if (at(hops, peer) >= 0 || peer === lostSwitch || port >> 1 === lostLink) continue;
        hops[peer] = at(hops, node) + 1;
        queue.push(peer);
      }
    }
    const firsts = new Int32Array(hops.length + 1);
    const nearer: number[] = [];
    for (let node = 0; node < hops.length; node++) {
      const distance = at(hops, node);
      if (distance > 0) {
        for (const port of this.#portsOf(node))
          if (at(hops, at(this.#peers, port)) === distance - 1 && port >> 1 !== lostLink) nearer.push(port);
      }
      firsts[node + 1] = nearer.length;
    }
    return { hops, firsts, ports: Int32Array.from(nearer) };
  }

  /**
   * Divides traffic evenly among `starts`, and then among each switch's ports that lead nearer. It gives the part that
   * arrives at each leaf. `bottlenecks` is given the links and switches that all of the traffic crosses.
   */
  follow(starts: Switch[], ways: Ways, visit: Visit, bottlenecks?: Failure[]): Map<Switch, number> {
    const { hops, firsts, ports } = ways;
    const [reached, shares, peers] = [this.#reached, this.#shares, this.#peers];
    const usable = starts.map((start) => this.#numberOf(start)).filter((start) => at(hops, start) >= 0);
    let first = 0;
    let end = 0;
    const add = (node: number, share: number) => {
      if (!shares[node]) reached[end++] = node;
      shares[node] = at(shares, node) + share;
    };
    for (let distance = usable.reduce((most, start) => Math.max(most, at(hops, start)), 0); ; distance--) {
      for (const start of usable) if (hops[start] === distance) add(start, 1 / usable.length);
      if (!distance) break;
      const last = end;
      for (let i = first; i < last; i++) {
        const node = at(reached, i);
        const from = at(firsts, node);
        const to = at(firsts, node + 1);
        const share = at(shares, node) / (to - from);
        shares[node] = 0;
        for (let j = from; j < to; j++) {
          const port = at(ports, j);
          visit(port, share);
          add(at(peers, port), share);
        }
        if (last - first === 1 && to - from === 1) bottlenecks?.push(this.portOf(at(ports, from)).link);
      }
      if (end - last === 1) bottlenecks?.push(present(this.#switches[at(reached, last)]));
      first = last;
    }
    const arrivals = new Map<Switch, number>();
    for (; first < end; first++) {
      const leaf = at(reached, first);
      arrivals.set(present(this.#switches[leaf]), at(shares, leaf));
      shares[leaf] = 0;
    }
    return arrivals;
  }

  #numberOf(device: Switch): number {
    return present(this.#numbers.get(device));
  }

  #portsOf(node: number): Int32Array {
    return present(this.#ports[node]);
  }
}
