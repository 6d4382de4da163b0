/**
 * agent/fifo/ shares switches that have one queue. Hosts keep the sum of their rates under each port's speed, so that the
 * queue stays empty and there is nothing for the switch to be unfair about.
 *
 * The arbiter. It divides each port by weight among those who want it, as a switch with a queue for each would. It keeps
 * nothing but the last claims, so another agent can take over at once. Traffic that crosses none of its ports has no limit.
 */
import { FIFO_LENDABLE } from '../../model/levels.js';
import { OUTSIDE, SCATTERED, type Budget, type Claim, type Claims, type FifoMap } from '../../protocol/fifo.js';
import { fairLevels, levelOf, type Demand, type Hop } from './fair-levels.js';

/** A host that has said nothing for this long sends nothing worth counting. */
const CLAIM_LIFE_MS = 450;
/** Less than this part of a host's links, arriving from nobody known, is background. */
const BACKGROUND = 0.05;
/** Scattered traffic is taken to go where it was last seen, for about this long. */
const SUSPICION_MS = 3000;
/** Solving takes at most this part of the agent's time. */
const SOLVING_SHARE = 0.1;

type Node = FifoMap['nodes'][number] & { uplink: number };

interface Claimant extends Claims {
  atMs: number;
  /** By port: what it has been told that it may send. */
  promised: Map<number, number>;
}

function merged(...paths: [hops: readonly Hop[], times: number][]): Hop[] {
  const shares = new Map<number, number>();
  for (const [hops, times] of paths)
    for (const [port, share] of hops) shares.set(port, Math.min(1, (shares.get(port) ?? 0) + share * times));
  return [...shares].filter(([, share]) => share > 0);
}

const leastOn = (hops: readonly Hop[], valueAt: (port: number, share: number) => number) =>
  hops.reduce((least, [port, share]) => Math.min(least, valueAt(port, share)), Infinity);

export class Arbiter {
  readonly #claimants = new Map<string, Claimant>();
  #map: FifoMap = { ports: [], nodes: [], trunks: [] };
  #nodes = new Map<string, Node>();
  /** By port, and then by each node's uplink. */
  #roomsBps: number[] = [];
  #promisedBps: number[] = [];
  #levels: number[] = [];
  /** What a unit of best effort's weight is owed. */
  #unitsBps: number[] = [];
  /** By host: the part of the scattered traffic that may be going there. */
  readonly #suspects = new Map<string, number>();
  #solved = { atMs: 0, tookMs: 0 };

  configure(map: FifoMap): void {
    if (map === this.#map) return;
    if (map.ports.length !== this.#map.ports.length || map.nodes.length !== this.#map.nodes.length)
      this.#claimants.clear();
    this.#map = map;
    this.#nodes = new Map(map.nodes.map((node, i) => [node.name, { ...node, uplink: map.ports.length + i }]));
    this.#solved.tookMs = 0;
  }

  answer(host: string, claims: Claims, nowMs: number): Budget[] {
    const from = this.#nodes.get(host);
    if (!from) return [];
    for (const [port, bps] of this.#claimants.get(host)?.promised ?? []) this.#promise(port, -bps);
    const claimant = { ...claims, atMs: nowMs, promised: new Map<number, number>() };
    this.#claimants.set(host, claimant);
    if (!claims.sending.length) return [];
    if (nowMs - this.#solved.atMs >= this.#solved.tookMs / SOLVING_SHARE) this.#solve(nowMs);

    const promise = (hops: readonly Hop[], bps: number) => {
      for (const [port, share] of hops) {
        claimant.promised.set(port, (claimant.promised.get(port) ?? 0) + bps * share);
        this.#promise(port, bps * share);
      }
    };
    const routed = claims.sending.map((claim) => ({ claim, hops: this.#hopsOf(from, claim[0]) }));
    for (const { claim, hops } of routed) promise(hops, claim[4]);
    return routed.map(({ claim: [to, isBestEffort, hungryWeight], hops }): Budget => {
      if (!hops.length) return [to, isBestEffort, null, null];
      const unitBps = this.#unitOf(isBestEffort, hops);
      const level =
        unitBps *
        Math.max(
          1,
          leastOn(hops, (port) => this.#levels[port] ?? Infinity),
        );
      // What others must give up is free only once they have been told.
      const freeBps = leastOn(
        hops,
        (port, share) => ((this.#roomsBps[port] ?? 0) - (this.#promisedBps[port] ?? 0)) / share,
      );
      const bps = hungryWeight && Math.max(hungryWeight * unitBps, Math.min(hungryWeight * level, freeBps));
      promise(hops, bps);
      return [to, isBestEffort, Math.round(bps), level < Infinity ? Number(level.toPrecision(4)) : null];
    });
  }

  #promise(port: number, bps: number): void {
    this.#promisedBps[port] = (this.#promisedBps[port] ?? 0) + bps;
  }

  #unitOf(isBestEffort: boolean, hops: readonly Hop[]): number {
    return isBestEffort ? leastOn(hops, (port) => this.#unitsBps[port] ?? Infinity) : 1;
  }

  #downlinksOf({ name, downlinks }: Node): Hop[] {
    const shares = this.#claimants.get(name)?.shares;
    return downlinks.flatMap((port, i): Hop[] => (port === null ? [] : [[port, Math.max(0.01, shares?.[i] ?? 1)]]));
  }

  #pathBetween(from: Node, to: Node | undefined): Hop[] {
    return to && to !== from ? [...(this.#map.trunks[from.site]?.[to.site] ?? []), ...this.#downlinksOf(to)] : [];
  }

  /** Empty if it crosses no fifo port. Otherwise it has the sender's uplink too, or shares would be lent that cannot be used. */
  #hopsOf(from: Node, to: string): Hop[] {
    const ways = [...this.#destinationsOf(to)].map(([name, share]): [Hop[], number] => [
      this.#pathBetween(from, this.#nodes.get(name)),
      share,
    ]);
    const hops = merged(...ways);
    return hops.length ? [...hops, [from.uplink, 1]] : [];
  }

  /** Each with the part of the traffic that may go there. Of several gateways, the fastest may be the only one in use. */
  #destinationsOf(to: string): Iterable<[name: string, share: number]> {
    if (to === SCATTERED) return this.#suspects;
    if (to !== OUTSIDE) return [[to, 1]];
    const gateways = this.#map.nodes.filter(({ gateway }) => gateway);
    const fastestBps = Math.max(...gateways.map(({ uplinkBps }) => uplinkBps));
    return gateways.map(({ name, uplinkBps }) => [name, uplinkBps / fastestBps]);
  }

  /**
   * Scattered traffic is placed at the hosts where such traffic arrives. What else arrives from nobody known is taken off
   * the room of the ports to its host, which are the only ones that it is known to cross.
   */
  #accountForUnknown(sinceMs: number): void {
    const { ports, nodes } = this.#map;
    const claims = [...this.#claimants.values()].flatMap(({ sending }) => sending);
    // A gateway claims for what comes in to tenants, and asks no receiver about it.
    const inbound = nodes
      .flatMap(({ name, gateway }) => (gateway ? (this.#claimants.get(name)?.sending ?? []) : []))
      .filter(([, isBestEffort]) => !isBestEffort);
    const sentTo = (place: string, among = claims) =>
      among.reduce((sum, claim) => sum + (claim[0] === place ? claim[5] : 0), 0);
    const sentScatteredBps = sentTo(SCATTERED);
    this.#roomsBps = [...ports.map(({ lendableBps }) => lendableBps), ...nodes.map(({ uplinkBps }) => uplinkBps)];
    for (const node of this.#nodes.values()) {
      const arrivals = this.#claimants.get(node.name);
      const claimedBps = node.gateway ? sentTo(OUTSIDE) : sentTo(node.name, inbound);
      const unknownBps = Math.max(0, (arrivals?.unknownBps ?? 0) - claimedBps);
      const scatteredBps = Math.min(unknownBps, arrivals?.scatteredBps ?? 0);
      const explainedBps = scatteredBps > BACKGROUND * node.uplinkBps ? Math.min(scatteredBps, sentScatteredBps) : 0;
      const faded = (this.#suspects.get(node.name) ?? 0) * Math.exp(-sinceMs / SUSPICION_MS);
      const share = Math.max(faded, explainedBps && explainedBps / sentScatteredBps);
      if (share > BACKGROUND) this.#suspects.set(node.name, share);
      else this.#suspects.delete(node.name);

      for (const [port, part] of this.#downlinksOf(node))
        this.#roomsBps[port] = (this.#roomsBps[port] ?? 0) - part * (unknownBps - explainedBps);
    }
  }

  /** One host's traffic has been through its own scheduler, so a port that carries no other needs no headroom. */
  #lendWhole(senders: Set<string>[]): void {
    for (const [port, { lendableBps }] of this.#map.ports.entries()) {
      const isAlone = senders[port]?.size === 1 && (this.#roomsBps[port] ?? 0) > (1 - BACKGROUND) * lendableBps;
      if (isAlone) this.#roomsBps[port] = lendableBps / FIFO_LENDABLE;
    }
  }

  #solve(nowMs: number): void {
    const startMs = performance.now();
    for (const [host, { atMs }] of this.#claimants) if (nowMs - atMs > CLAIM_LIFE_MS) this.#claimants.delete(host);
    this.#accountForUnknown(nowMs - this.#solved.atMs);
    this.#promisedBps = this.#roomsBps.map(() => 0);

    const demands: (Demand & { isBestEffort: boolean })[] = [];
    const bestEffort = this.#map.ports.map((): Pick<Demand, 'weight' | 'wantBps'>[] => []);
    const senders = this.#map.ports.map(() => new Set<string>());
    for (const [host, { sending, promised }] of this.#claimants) {
      for (const [port, bps] of promised) this.#promise(port, bps);
      const from = this.#nodes.get(host);
      const own = from ? sending.flatMap((claim) => demandsOf(claim, this.#hopsOf(from, claim[0]))) : [];
      for (const [port] of own.flatMap(({ hops }) => hops)) senders[port]?.add(host);
      demands.push(...own);
    }
    this.#lendWhole(senders);
    for (const { hops, weight, wantBps } of demands.filter(({ isBestEffort }) => isBestEffort))
      for (const [port, share] of hops) bestEffort[port]?.push({ weight: weight * share, wantBps: wantBps * share });
    this.#unitsBps = this.#map.ports.map(({ bestEffortBps }, port) =>
      Math.min(bestEffortBps, levelOf(bestEffortBps, bestEffort[port] ?? [])),
    );
    for (const demand of demands) demand.weight *= this.#unitOf(demand.isBestEffort, demand.hops);
    this.#levels = fairLevels(this.#roomsBps, demands);
    this.#solved = { atMs: nowMs, tookMs: performance.now() - startMs };
  }
}

function demandsOf([, isBestEffort, hungryWeight, quietWeight, quietBps]: Claim, hops: Hop[]) {
  return [
    { hops, isBestEffort, weight: hungryWeight, wantBps: Infinity },
    { hops, isBestEffort, weight: quietWeight, wantBps: quietBps },
  ].filter(({ weight }) => weight > 0 && hops.length > 0);
}
