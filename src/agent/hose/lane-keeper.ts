/** What every kind of limited VM has in common: its pairs, and whether it needs looking after. */
import { REST_LANE, type VmPairs } from '../datapath/lanes.js';
import { CUT } from './pace.js';
import { Pair, type Grant, type Lane } from './pair.js';
import type { Span } from './progress.js';
import type { HoseTerms } from './terms.js';

/** As in kmod/core/pairs.h. */
const QUIET_BURST_BYTES = 64 << 10;
/** A VM is looked after for this long after it was last busy. */
export const BUSY_MS = 2000;
const CONTENDING_MS = 500;
/** A pair that nobody has confirmed for this long is for somewhere else. */
export const STRAY_MS = 600;

export interface Ask {
  /** Undefined asks all the hosts of its terms. */
  host: string | undefined;
  pair: number;
  wantBps: number;
}

export interface Decision {
  asks: Ask[];
  lanes: Lane[];
  /** False while a host that it needs is silent. Its lanes then hold nothing back. */
  leased: boolean;
}

export abstract class LaneKeeper {
  /** A limiter kept its packets waiting at the last reading, or it had no lanes and sent excess. */
  heldBack = false;
  protected readonly pairs = new Map<number, Pair>();
  protected readonly rest = new Pair(REST_LANE);
  protected busy = { sinceMs: 0, untilMs: -Infinity };
  protected restClearMs = 0;
  /** Packets without a lane of their own were waiting at the last reading. */
  protected isRestWaiting = false;
  #readMs: number | undefined;
  #quietBytes = QUIET_BURST_BYTES;

  constructor(public terms: HoseTerms) {}

  abstract decide(read: Span, isSilent: (host: string) => boolean): Decision;

  get destinations(): string[] {
    return [...this.pairs.values()].flatMap(({ grant, latestBps }) => (grant && latestBps ? grant.host : []));
  }

  get pairIds(): Iterable<number> {
    return this.pairs.keys();
  }

  isBusy(nowMs: number): boolean {
    return nowMs < this.busy.untilMs;
  }

  /** It is not just being looked after: other tenants' probing should make room for it. */
  isContending(nowMs: number): boolean {
    return nowMs < this.busy.untilMs - BUSY_MS + CONTENDING_MS;
  }

  observe({ sending, lanes, backlogged }: VmPairs, span: Span): void {
    const nowMs = span.toMs;
    // The first reading is a baseline. Its pairs count as active, because one of them has woken the agent.
    const elapsedMs = this.#readMs === undefined ? Infinity : Math.max(1, nowMs - this.#readMs);
    const lanesById = new Map(lanes.map((lane) => [lane.pair, lane]));
    const rest = lanesById.get(REST_LANE);
    const waiting = backlogged || rest?.backlogged === true;
    const ids = new Set(sending.map(({ id }) => id));
    for (const id of this.pairs.keys()) if (!ids.has(id)) this.pairs.delete(id);
    let bytes = 0;
    for (const count of sending) {
      const pair = this.pairs.get(count.id) ?? new Pair(count.id);
      this.pairs.set(count.id, pair);
      bytes += pair.observe(count, lanesById.get(count.id), span, elapsedMs, waiting);
    }
    this.rest.observe(undefined, rest, span, elapsedMs, waiting);
    this.isRestWaiting = waiting;
    if (!rest?.backlogged) this.restClearMs = nowMs;

    this.#readMs = nowMs;
    this.#quietBytes = Math.min(QUIET_BURST_BYTES, this.#quietBytes + (this.terms.quietBps * elapsedMs) / 8000 - bytes);
    this.heldBack = backlogged || lanes.some((lane) => lane.backlogged);
    if (this.heldBack || this.#quietBytes < 0) {
      this.busy = { sinceMs: this.isBusy(nowMs) ? this.busy.sinceMs : nowMs, untilMs: nowMs + BUSY_MS };
      this.#quietBytes = Math.max(0, this.#quietBytes);
    }
  }

  /** Returns whether that is news: it confirms the pair, or cuts it to well under its guarantee. */
  hear(id: number, grant: Grant, nowMs: number): boolean {
    const pair = this.pairs.get(id);
    // While a VM migrates, two hosts may claim it. The one that was first keeps it until it falls silent.
    if (!pair || (pair.grant?.host !== grant.host && !pair.lacksFeedback(nowMs))) return false;
    const isNews = !pair.grant || (Boolean(grant.slackMs) && grant.bps < CUT * pair.guaranteeBps);
    pair.hear(grant, nowMs);
    return isNews;
  }
}
