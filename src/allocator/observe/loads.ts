/**
 * What ports carried in the last interval, going by what hosts report of their own links. It needs no switch's counters.
 *
 * A port with a host at either end is measured. Any other carried no more than entered its switch, and no more than left
 * the switch that it leads to.
 */
import { sum } from 'd3-array';
import { hasLoops, hostsAndGatewaysOf, lacksAgent, peerOf, type Host, type Port } from '../../model/fabric.js';
import type { Control } from '../control/control.js';

/** A mean over an interval hides pauses, and the wire spends more on each frame than is counted. */
const FULL_SHARE = 0.9;

interface Senders {
  /** By tenant. */
  reservedBps: Map<string, number>;
  otherBps: number;
}

export class Loads {
  readonly #bounds = { from: new Map<Port, number>(), to: new Map<Port, number>() };
  #senders: Senders | undefined;

  constructor(
    private readonly control: Control,
    private readonly nowMs = performance.now(),
  ) {}

  /** What left by the port, if a host has counted it. */
  measuredBpsOf(port: Port): number | undefined {
    return this.#linkAt(port)?.txBps ?? this.#linkAt(peerOf(port))?.rxBps;
  }

  mostBpsOf(port: Port): number {
    return this.measuredBpsOf(port) ?? Math.min(this.#bound(port, 'from'), this.#bound(port, 'to'));
  }

  speedBpsOf({ link }: Port): number {
    const seenBps = link.ends.map((end) => this.#linkAt(end)?.speedBps).find(Boolean);
    if (link.isGuess && seenBps) return seenBps;
    return Math.min(seenBps ?? Infinity, Math.round(link.speedBps / (this.control.ledger.slowdowns.get(link) ?? 1)));
  }

  /** By default, whether it may have been. */
  isFull(port: Port, bps = this.mostBpsOf(port)): boolean {
    return bps >= FULL_SHARE * this.speedBpsOf(port);
  }

  /** The least that senders with no agent sent through a port that leads to a host: what no other host can have sent. */
  strangersBpsAt(port: Port): number {
    const { node } = peerOf(port);
    if (node.kind !== 'host') return 0;
    const all = (this.#senders ??= this.#sendersAmong(hostsAndGatewaysOf(this.control.fabric)));
    const own = this.#sendersAmong([node]);
    const reservedBps = sum(own.reservedBps, ([name, bps]) => (all.reservedBps.get(name) ?? 0) - bps);
    return Math.max(0, (this.measuredBpsOf(port) ?? 0) - reservedBps - (all.otherBps - own.otherBps));
  }

  #reportOf(host: Host) {
    const peer = this.control.peers.host(host);
    return peer.connected(this.nowMs) ? peer.report : undefined;
  }

  #linkAt({ node, name }: Port) {
    return node.kind === 'host' ? this.#reportOf(node)?.links?.find((link) => link.name === name) : undefined;
  }

  /** By what the hosts behind the port have sent, or by what those beyond it have received. */
  #bound(port: Port, side: 'from' | 'to'): number {
    const { fabric, ledger } = this.control;
    if (ledger.dead.has(port.link)) return 0;
    const end = side === 'from' ? port : peerOf(port);
    const speedBps = this.speedBpsOf(port);
    if (end.node.kind === 'host') return this.measuredBpsOf(port) ?? speedBps;
    if (hasLoops(fabric)) return speedBps;
    const known = this.#bounds[side].get(port);
    if (known !== undefined) return known;
    const others = end.node.ports.filter((other) => other !== end);
    const bps = Math.min(
      speedBps,
      sum(others, (other) => {
        if (side === 'from') return this.#bound(peerOf(other), side);
        // A full port drops the rest of what is sent to it.
        const onwardBps = this.#bound(other, side);
        return this.isFull(other, onwardBps) ? speedBps : onwardBps;
      }),
    );
    this.#bounds[side].set(port, bps);
    return bps;
  }

  /** A host that should have an agent, and reports nothing, may be sending all that its links can carry. */
  #sendersAmong(hosts: Host[]): Senders {
    const senders: Senders = { reservedBps: new Map(), otherBps: 0 };
    for (const host of hosts.filter((each) => !lacksAgent(each) && !this.control.ledger.isCutOff(each))) {
      const { tenants = [] } = this.#reportOf(host) ?? {};
      for (const { name, txBps } of tenants)
        senders.reservedBps.set(name, (senders.reservedBps.get(name) ?? 0) + txBps);
      const sentBps = sum(host.ports, (port) => this.measuredBpsOf(port) ?? port.link.speedBps);
      senders.otherBps += Math.max(0, sentBps - sum(tenants, ({ txBps }) => txBps));
    }
    return senders;
  }
}
