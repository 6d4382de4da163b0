/**
 * The sending side of one shared VM.
 *
 * A pair starts in the rest lane, which is slow enough for all of a tenant's VMs to aim theirs at one receiver. Once a
 * host of the tenant confirms that it receives the pair, it gets a lane of its own. If none does, the destination is
 * outside the tenant: it gets a lane too, but with the DSCP that switches serve last.
 */
import { MIN_RATE_BPS } from '../../model/rate.js';
import {
  REST_LANE,
  type Feedback,
  type LaneReport,
  type LaneTerms,
  type PairCount,
  type VmPairs,
} from '../datapath/lanes.js';
import { partition } from './partition.js';
import { Progress, type Arrivals, type Span } from './progress.js';
import type { HoseTerms } from './terms.js';

/** As in kmod/core/pairs.h. */
const QUIET_BURST_BYTES = 64 << 10;
/** A VM is looked after for this long after it was last busy. */
const BUSY_MS = 2000;
const CONTENDING_MS = 500;
/** A VM that wakes keeps its whole hose for this long, while receivers are asked. */
const WARM_UP_MS = 200;
/** A pair that nobody has confirmed for this long is for somewhere else. */
const STRAY_MS = 600;
/** Without feedback for this long, a pair falls to its guarantee. */
const FEEDBACK_MS = 200;
/** Demand is remembered, or pairs that take turns would each be offered a waking pair's share. */
const HUNGER_MS = 200;
/** Pairs that every host of the tenant is asked about at once. */
const MOST_UNCONFIRMED = 16;

export interface Grant {
  host: string;
  bps: number;
  arrivals: Arrivals;
}

export interface Ask {
  /** Undefined asks all the tenant's hosts. */
  host: string | undefined;
  pair: number;
  wantBps: number;
}

class Pair {
  readonly progress = new Progress();
  grant: Grant | undefined;
  grantedMs = -Infinity;
  /** Since when it has been sending with no word from a receiver. */
  unansweredMs = Infinity;
  activeMs = -Infinity;
  offeredBps = 0;
  lane: LaneReport | undefined;
  guaranteeBps = 0;
  #hungryMs = -Infinity;
  #count: PairCount | undefined;
  /** Counts that wait for a reading of the lane that is later than they are. */
  #unjudged: Arrivals[] = [];

  constructor(readonly id: number) {}

  /** Returns the bytes that it was offered since last time. */
  observe(
    count: PairCount | undefined,
    lane: LaneReport | undefined,
    span: Span,
    elapsedMs: number,
    waiting: boolean,
  ): number {
    const before = count && this.#count && this.#count.bytes <= count.bytes ? this.#count : { bytes: 0, packets: 0 };
    const [bytes, packets] = count ? [count.bytes - before.bytes, count.packets - before.packets] : [0, 0];
    this.#count = count;
    this.lane = lane;
    this.offeredBps = (bytes * 8000) / elapsedMs;
    if (lane) this.progress.record(span, lane.txBytes, bytes && packets > 0 ? bytes / packets : undefined);
    if (bytes || lane?.backlogged) this.activeMs = span.toMs;
    if (bytes) this.unansweredMs = Math.min(this.unansweredMs, span.toMs);
    if (lane ? lane.backlogged || this.progress.sentBps > 0.85 * this.guaranteeBps : bytes && waiting)
      this.#hungryMs = span.toMs;
    return bytes;
  }

  demandBps(nowMs: number): number {
    if (nowMs - this.#hungryMs < HUNGER_MS) return Infinity;
    return nowMs - this.activeMs < HUNGER_MS
      ? MIN_RATE_BPS + 1.25 * (this.lane ? this.progress.sentBps : this.offeredBps)
      : 0;
  }

  hear(grant: Grant, nowMs: number): void {
    this.grant = grant;
    this.grantedMs = nowMs;
    this.unansweredMs = Infinity;
    this.#unjudged = [...this.#unjudged.slice(-2), grant.arrivals];
  }

  feedback({ fromMs, toMs }: Span): Feedback {
    if (toMs - this.grantedMs > FEEDBACK_MS) return 'none';
    const atGuarantee = (this.lane?.rateBps ?? 0) <= 1.05 * this.guaranteeBps;
    const due = this.#unjudged.filter((arrivals) => arrivals.toMs < fromMs);
    this.#unjudged = this.#unjudged.slice(due.length);
    return due.some((arrivals) => this.progress.isCongested(arrivals, toMs, atGuarantee)) ? 'congested' : 'clear';
  }
}

export class Sender {
  /** A limiter kept its packets waiting at the last reading. */
  heldBack = false;
  readonly #pairs = new Map<number, Pair>();
  readonly #rest = new Pair(REST_LANE);
  #readMs: number | undefined;
  #quietBytes = QUIET_BURST_BYTES;
  #busy = { sinceMs: 0, untilMs: -Infinity };
  #restClearMs = 0;

  constructor(public terms: HoseTerms) {}

  isBusy(nowMs: number): boolean {
    return nowMs < this.#busy.untilMs;
  }

  /** It is not just being looked after: other tenants' probing should make room for it. */
  isContending(nowMs: number): boolean {
    return nowMs < this.#busy.untilMs - BUSY_MS + CONTENDING_MS;
  }

  observe({ sending, lanes, backlogged }: VmPairs, span: Span): void {
    const nowMs = span.toMs;
    // The first reading is a baseline. Its pairs count as active, because one of them has woken the agent.
    const elapsedMs = this.#readMs === undefined ? Infinity : Math.max(1, nowMs - this.#readMs);
    const lanesById = new Map(lanes.map((lane) => [lane.pair, lane]));
    const rest = lanesById.get(REST_LANE);
    const waiting = backlogged || rest?.backlogged === true;
    const ids = new Set(sending.map(({ id }) => id));
    for (const id of this.#pairs.keys()) if (!ids.has(id)) this.#pairs.delete(id);
    let bytes = 0;
    for (const count of sending) {
      const pair = this.#pairs.get(count.id) ?? new Pair(count.id);
      this.#pairs.set(count.id, pair);
      bytes += pair.observe(count, lanesById.get(count.id), span, elapsedMs, waiting);
    }
    this.#rest.observe(undefined, rest, span, elapsedMs, waiting);
    if (!rest?.backlogged) this.#restClearMs = nowMs;

    this.#readMs = nowMs;
    this.#quietBytes = Math.min(QUIET_BURST_BYTES, this.#quietBytes + (this.terms.quietBps * elapsedMs) / 8000 - bytes);
    this.heldBack = backlogged || lanes.some((lane) => lane.backlogged);
    if (this.heldBack || this.#quietBytes < 0) {
      this.#busy = { sinceMs: this.isBusy(nowMs) ? this.#busy.sinceMs : nowMs, untilMs: nowMs + BUSY_MS };
      this.#quietBytes = Math.max(0, this.#quietBytes);
    }
  }

  hear(id: number, grant: Grant, nowMs: number): void {
    const pair = this.#pairs.get(id);
    // While a VM migrates, two hosts may claim it. The one that was first keeps it until it falls silent.
    if (!pair || (pair.grant?.host !== grant.host && nowMs - pair.grantedMs < FEEDBACK_MS)) return;
    pair.hear(grant, nowMs);
  }

  /** `leased` is false while it is not known where some of its traffic goes, and the VM's own limit must do. */
  decide(read: Span, isSilent: (host: string) => boolean): { asks: Ask[]; lanes: LaneTerms[]; leased: boolean } {
    const nowMs = read.toMs;
    const { outBps, safeBps, strayDscp, hosts } = this.terms;
    const pairs = [...this.#pairs.values()];
    const isStray = (pair: Pair) => nowMs - pair.unansweredMs > STRAY_MS;
    for (const pair of pairs) if (pair.grant && isStray(pair) && !isSilent(pair.grant.host)) pair.grant = undefined;
    const isActive = (pair: Pair) => nowMs - pair.activeMs < BUSY_MS;
    const unconfirmed = pairs.filter((pair) => !pair.grant && isActive(pair));

    // A pair that its receiver holds back claims a little more than it is granted, so that the two ends can rise.
    const demands = pairs.map((pair) => Math.min(pair.demandBps(nowMs), 1.03 * (pair.grant?.bps ?? Infinity)));
    const jammed = nowMs - this.#restClearMs > STRAY_MS;
    const [restBps = 0, ...shares] = partition(outBps, [jammed ? safeBps : 0, ...demands]);

    const asks: Ask[] = [];
    // The shares of the pairs that have no lane yet go with them to the rest lane.
    const newBps = pairs.reduce(
      (sum, pair, i) => sum + (pair.grant || isStray(pair) || !isActive(pair) ? 0 : (shares[i] ?? 0)),
      0,
    );
    const lanes = [
      this.#lane(this.#rest, Math.min(safeBps, Math.max(restBps, newBps, safeBps / 2)), 'none', jammed ? strayDscp : 0),
    ];
    const asked = new Set(unconfirmed.sort((a, b) => b.offeredBps - a.offeredBps).slice(0, MOST_UNCONFIRMED));
    pairs.forEach((pair, i) => {
      const shareBps = shares[i] ?? 0;
      const wantBps = Math.round(Math.min(shareBps, pair.demandBps(nowMs)));
      if (pair.grant ? isActive(pair) : asked.has(pair)) asks.push({ host: pair.grant?.host, pair: pair.id, wantBps });
      if (pair.grant) {
        const grantedBps = nowMs - pair.grantedMs > FEEDBACK_MS && !isActive(pair) ? safeBps : pair.grant.bps;
        lanes.push(this.#lane(pair, Math.min(shareBps, grantedBps), pair.feedback(read), 0));
      } else if (isStray(pair)) {
        lanes.push(this.#lane(pair, shareBps, 'none', strayDscp));
      }
    });
    const unsure = nowMs - this.#busy.sinceMs < WARM_UP_MS || hosts.some(isSilent);
    return { asks, lanes, leased: !(unsure && unconfirmed.length) };
  }

  #lane(pair: Pair, guaranteeBps: number, feedback: Feedback, dscp: number): LaneTerms {
    pair.guaranteeBps = Math.max(MIN_RATE_BPS, guaranteeBps);
    return {
      pair: pair.id,
      guaranteeBps: pair.guaranteeBps,
      sentBps: pair.progress.sentBps,
      feedback,
      dscp,
      ceiling: this.terms.ceiling,
    };
  }
}
