/** From a host's lanes to its claims, and from the arbiter's budgets to each lane's rate. */
import type { Budget, Claim } from '../../protocol/fifo.js';
import type { Lane } from '../hose/pair.js';

/** A lane that is not hungry may grow by this much from one reading to the next. */
const GROWTH = 1.5;
/** It may also start at three times its guarantee, if that is no more than this part of the link above it. */
const HEAD_START = 0.05;

/** A lane that has stalled and still sends keeps its guarantee from being lent for this long. */
const RECOVERY_MS = 600;

const UPTAKE = { least: 0.5, rise: 0.6, fall: 0.3 };

export interface Borrower {
  lane: Lane & { to: string };
  isBestEffort: boolean;
  /** As a claim has it. */
  weight: number;
}

const keyOf = (to: string, isBestEffort: boolean) => `${Number(isBestEffort)}${to}`;

/** The wire's bits for each of a lane's. */
const costOf = ({ frameBytes }: Lane, framingBytes: number) => 1 + framingBytes / frameBytes;

/** A VM's best effort weighs 1, however many lanes it has. */
export function borrowersOf(lanes: Lane[], isBestEffort: boolean): Borrower[] {
  const routed = lanes.filter((lane): lane is Borrower['lane'] => lane.to !== undefined);
  const active = routed.filter(({ isHungry, latestBps }) => isHungry || latestBps > 0).length;
  const hungry = routed.filter(({ isHungry }) => isHungry).length;
  return routed.map((lane) => ({
    lane,
    isBestEffort,
    weight: isBestEffort ? 1 / Math.max(1, lane.isHungry ? hungry : active) : lane.guaranteeBps,
  }));
}

/**
 * The part of what a host was promised that it really sends. Short flows end between two ticks, so with many of them the
 * link would stay half empty if every hungry lane were counted in full. It rises faster than it falls.
 */
export class Uptake {
  share = 1;
  #promisedBps = 0;

  observe(borrowers: Borrower[]): void {
    const sentBps = borrowers.reduce((sum, { lane }) => sum + lane.latestBps, 0);
    const latest = this.#promisedBps ? Math.max(UPTAKE.least, Math.min(1, sentBps / this.#promisedBps)) : 1;
    this.share += (latest > this.share ? UPTAKE.rise : UPTAKE.fall) * (latest - this.share);
    this.#promisedBps = 0;
  }

  promise({ isHungry, latestBps }: Lane, rateBps: number): void {
    this.#promisedBps += isHungry ? rateBps : latestBps;
  }
}

/**
 * When a port's queue fills, the round trip grows, and a TCP flow with a short window falls below its guarantee. If what
 * it leaves were lent, the queue would stay full for the seconds that its window takes to grow. Left idle, the queue drains.
 */
function quietBpsOf({ lane: { latestBps, guaranteeBps, sinceStallMs }, isBestEffort }: Borrower): number {
  const isRecovering = !isBestEffort && latestBps > 0 && sinceStallMs < RECOVERY_MS;
  return isRecovering ? Math.max(latestBps, guaranteeBps) : latestBps;
}

export function claimsOf(borrowers: Borrower[], framingBytes: number, uptake: number): Claim[] {
  const claims = new Map<string, Claim>();
  for (const borrower of borrowers) {
    const { lane, isBestEffort, weight } = borrower;
    const key = keyOf(lane.to, isBestEffort);
    const claim = claims.get(key) ?? [lane.to, isBestEffort, 0, 0, 0, 0];
    const cost = costOf(lane, framingBytes);
    const wireWeight = isBestEffort ? weight : weight * cost;
    if (lane.isHungry) claim[2] += wireWeight;
    else if (lane.latestBps) claim[3] += wireWeight;
    if (!lane.isHungry) claim[4] += quietBpsOf(borrower) * cost;
    claim[5] += lane.latestBps * cost;
    claims.set(key, claim);
  }
  const short = (amount: number) => Number(amount.toPrecision(4));
  return [...claims.values()].map(([to, kind, a, b, c, d]) => [
    to,
    kind,
    short(a * uptake),
    short(b),
    short(c * uptake),
    short(d),
  ]);
}

/** Gives a function from a lane to the most that it may send, which is undefined if the arbiter has not said. */
export function ratesFrom(claims: Claim[], budgets: Budget[], speedBps: number, framingBytes: number) {
  const hungryWeights = new Map(claims.map(([to, isBestEffort, weight]) => [keyOf(to, isBestEffort), weight]));
  const byKey = new Map(budgets.map(([to, isBestEffort, bps, level]) => [keyOf(to, isBestEffort), { bps, level }]));
  return ({ lane, isBestEffort, weight }: Borrower): number | undefined => {
    const key = keyOf(lane.to, isBestEffort);
    const budget = byKey.get(key);
    if (!budget) return undefined;
    const { guaranteeBps, latestBps, isHungry } = lane;
    const unitBps = isBestEffort ? weight / costOf(lane, framingBytes) : weight;
    const fairBps = Math.min(speedBps, unitBps * (budget.level ?? Infinity));
    const startBps = (isBestEffort ? weight : 1) * (guaranteeBps + Math.min(2 * guaranteeBps, HEAD_START * speedBps));
    if (budget.bps === null) return speedBps;
    if (!isHungry || !budget.bps) return Math.min(fairBps, Math.max(startBps, GROWTH * latestBps));
    return Math.min(fairBps, (unitBps * budget.bps) / (hungryWeights.get(key) ?? Infinity));
  };
}
