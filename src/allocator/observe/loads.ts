/**
 * What ports carried in the last interval, going by what hosts report of their own links. It needs no switch's counters.
 *
 * A port with a host at either end is measured. Any other has bounds, from the hosts on each side of it, as long as the
 * fabric has only one path between any two.
 */
import { min, sum } from 'd3-array';
import { hasLoops, hostsAndGatewaysOf, lacksAgent, peerOf, type Host, type Port } from '../../model/fabric.js';
import type { View } from './view.js';

/** A mean over an interval hides pauses, and the wire spends more on each frame than is counted. */
const FULL_SHARE = 0.9;

interface Senders {
  /** By tenant. */
  reservedBps: Map<string, number>;
  otherBps: number;
}

export class Loads {
  readonly #bounds = { from: new Map<Port, number>(), to: new Map<Port, number>() };
  readonly #surpluses = new Map<Port, number | undefined>();
  #senders: Senders | undefined;

  constructor(
    private readonly view: View,
    private readonly nowMs = performance.now(),
  ) {}

  /** What left by the port, if a host has counted it. */
  measuredBpsOf(port: Port): number | undefined {
    return this.#linkAt(port)?.txBps ?? this.#linkAt(peerOf(port))?.rxBps;
  }

  mostBpsOf(port: Port): number {
    return this.measuredBpsOf(port) ?? Math.min(this.#bound(port, 'from'), this.#bound(port, 'to'));
  }

  /** What the hosts behind it sent more than they received, and those beyond it received more than they sent. */
  leastBpsOf(port: Port): number {
    if (hasLoops(this.view.fabric)) return 0;
    const beyondBps = this.#surplusBehind(peerOf(port));
    const figures = [this.#surplusBehind(port), beyondBps && -beyondBps].filter((bps) => bps !== undefined);
    return Math.max(0, min(figures) ?? 0);
  }

  speedBpsOf({ link }: Port): number {
    const seenBps = link.ends.map((end) => this.#linkAt(end)?.speedBps).find(Boolean);
    if (link.isGuess && seenBps) return seenBps;
    return Math.min(seenBps ?? Infinity, Math.round(link.speedBps / (this.view.ledger.slowdowns.get(link) ?? 1)));
  }

  /** By default, whether it may have been. */
  isFull(port: Port, bps = this.mostBpsOf(port)): boolean {
    return bps >= FULL_SHARE * this.speedBpsOf(port);
  }

  /** The least that senders with no agent sent through a port that leads to a host: what no other host can have sent. */
  strangersBpsAt(port: Port): number {
    const { node } = peerOf(port);
    if (node.kind !== 'host') return 0;
    const all = (this.#senders ??= this.#sendersAmong(hostsAndGatewaysOf(this.view.fabric)));
    const own = this.#sendersAmong([node]);
    const reservedBps = sum(own.reservedBps, ([name, bps]) => (all.reservedBps.get(name) ?? 0) - bps);
    return Math.max(0, (this.measuredBpsOf(port) ?? 0) - reservedBps - (all.otherBps - own.otherBps));
  }

  #reportOf(host: Host) {
    const peer = this.view.peers.host(host);
    return peer.connected(this.nowMs) ? peer.report : undefined;
  }

  #linkAt({ node, name }: Port) {
    return node.kind === 'host' ? this.#reportOf(node)?.links?.find((link) => link.name === name) : undefined;
  }

  /** Undefined if some node there counts nothing. */
  #surplusBehind(port: Port): number | undefined {
    const { node, link } = port;
    if (this.view.ledger.dead.has(link)) return 0;
    if (node.kind === 'host') {
      const counted = this.#linkAt(port);
      return counted && counted.txBps - counted.rxBps;
    }
    if (!this.#surpluses.has(port)) {
      const parts = node.ports.filter((other) => other !== port).map((other) => this.#surplusBehind(peerOf(other)));
      this.#surpluses.set(port, parts.includes(undefined) ? undefined : sum(parts));
    }
    return this.#surpluses.get(port);
  }

  /** By what the hosts behind the port have sent, or by what those beyond it have received. */
  #bound(port: Port, side: 'from' | 'to'): number {
    const { fabric, ledger } = this.view;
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
    for (const host of hosts.filter((each) => !lacksAgent(each) && !this.view.ledger.isCutOff(each))) {
      const { tenants = [] } = this.#reportOf(host) ?? {};
      for (const { name, txBps } of tenants)
        senders.reservedBps.set(name, (senders.reservedBps.get(name) ?? 0) + txBps);
      const sentBps = sum(host.ports, (port) => this.measuredBpsOf(port) ?? port.link.speedBps);
      senders.otherBps += Math.max(0, sentBps - sum(tenants, ({ txBps }) => txBps));
    }
    return senders;
  }
}
