/** What a sending host knows of one pair and its lane. */
import { MIN_RATE_BPS } from '../../model/rate.js';
import type { Feedback, LaneReport, LaneTerms, PairCount } from '../datapath/lanes.js';
import { Progress, type Arrivals, type Span } from './progress.js';

/** Without feedback for this long, a pair falls to its guarantee. */
const FEEDBACK_MS = 200;
/** Demand is remembered, or pairs that take turns would each be offered a waking pair's share. */
const HUNGER_MS = 200;
const STALL_MS = 400;
/** Two readings closer than this are one, sent again by a receiver that is held up. */
const SAME_READING_MS = 1;
/** The control law neither raises nor much lowers a lane that is said to send this part of its rate. */
const HOLDING = 0.74;

export interface Grant {
  host: string;
  bps: number;
  arrivals: Arrivals;
  /** How much later than usual the next may come. */
  slackMs?: number;
}

/** A lane's terms, and what an arbiter needs to know of it. */
export interface Lane extends LaneTerms {
  /** Where its packets go, if that is known and it may borrow. */
  to?: string | undefined;
  /** Since the last reading. */
  latestBps: number;
  /** By its receiver's last two counts. With no receiver, what it sent. */
  deliveredBps: number;
  rateBps: number;
  isHungry: boolean;
  /** How long ago it fell below its guarantee just after it had borrowed, as a flow does whose excess is late. */
  sinceStallMs: number;
  /** How long it has been sending without a pause. */
  activeForMs: number;
  frameBytes: number;
}

export class Pair {
  progress = new Progress();
  grant: Grant | undefined;
  grantedMs = -Infinity;
  /** Since when it has been sending with no word from a receiver. */
  unansweredMs = Infinity;
  activeMs = -Infinity;
  offeredBps = 0;
  /** What it sent since the last reading. */
  latestBps = 0;
  lane: LaneReport | undefined;
  guaranteeBps = 0;
  #hungryMs = -Infinity;
  #isWaiting = false;
  #isGrantRepeated = false;
  #isAwaitingWord = false;
  #readMs = 0;
  #pausedMs = 0;
  #borrowedMs = -Infinity;
  #stalledMs = -Infinity;
  #deliveredBps: number | undefined;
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
    const before =
      count && this.#count && this.#count.bytes <= count.bytes ? this.#count : { bytes: 0, packets: 0, marks: 0 };
    const [bytes, packets] = count ? [count.bytes - before.bytes, count.packets - before.packets] : [0, 0];
    if (count && count.marks > before.marks) this.progress.noteOwnMarks(count.marks - before.marks, span.toMs);
    this.#count = count;
    this.offeredBps = (bytes * 8000) / elapsedMs;
    const sentBytes = lane && this.lane ? Math.max(0, lane.txBytes - this.lane.txBytes) : bytes;
    this.latestBps = (sentBytes * 8000) / elapsedMs;
    if (lane && !this.lane) this.progress = new Progress();
    this.lane = lane;
    this.#isWaiting = lane ? lane.backlogged : bytes > 0 && waiting;
    if (!this.#readMs || !(this.latestBps || this.#isWaiting)) this.#pausedMs = span.toMs;
    this.#readMs = span.toMs;
    if (lane && lane.rateBps > this.guaranteeBps + 1 && this.latestBps > this.guaranteeBps)
      this.#borrowedMs = span.toMs;
    if (!this.#isWaiting && this.latestBps < 0.9 * this.guaranteeBps && span.toMs - this.#borrowedMs < STALL_MS)
      this.#stalledMs = span.toMs;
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
    const before = this.grant?.arrivals;
    const { packets, toMs } = grant.arrivals;
    this.#isGrantRepeated = before !== undefined && Math.abs(toMs - before.toMs) < SAME_READING_MS;
    if (before && toMs >= before.toMs + SAME_READING_MS)
      this.#deliveredBps =
        (Math.max(0, packets - before.packets) * this.progress.frameBytes * 8000) / (toMs - before.toMs);
    this.grant = grant;
    this.grantedMs = nowMs;
    this.unansweredMs = Infinity;
    if (!this.#isGrantRepeated) this.#unjudged = [...this.#unjudged.slice(-2), grant.arrivals];
  }

  lacksFeedback(nowMs: number): boolean {
    return nowMs - this.grantedMs > FEEDBACK_MS + (this.grant?.slackMs ?? 0);
  }

  /** Where its excess `isMarked`, a queue that stands takes nobody's guarantee, so each cut starts the count afresh. */
  feedback({ fromMs, toMs }: Span, isMarked = false): Feedback {
    if (this.lacksFeedback(toMs)) return 'none';
    const atGuarantee = isMarked || (this.lane?.rateBps ?? 0) <= 1.05 * this.guaranteeBps;
    const due = this.#unjudged.filter((arrivals) => arrivals.toMs < fromMs);
    if (due.length) this.#unjudged = this.#unjudged.slice(due.length);
    // A lane must not rise at each tick on the word of a receiver that speaks at every eighth.
    this.#isAwaitingWord = !due.length && Boolean(this.grant?.slackMs);
    return due.some((arrivals) => this.progress.isCongested(arrivals, toMs, atGuarantee)) ? 'congested' : 'clear';
  }

  laneOf(guaranteeBps: number, feedback: Feedback, to?: string): Lane {
    const { id: pair, latestBps, progress } = this;
    const rateBps = this.lane?.rateBps ?? 0;
    this.guaranteeBps = Math.max(MIN_RATE_BPS, guaranteeBps);
    const isHungry = this.#isWaiting || (rateBps > 0 && latestBps > 0.85 * rateBps);
    const { frameBytes } = progress;
    const sentBps =
      this.#isGrantRepeated || this.#isAwaitingWord ? Math.min(progress.sentBps, HOLDING * rateBps) : progress.sentBps;
    return {
      pair,
      guaranteeBps: this.guaranteeBps,
      sentBps,
      feedback,
      dscp: 0,
      ceiling: undefined,
      to,
      latestBps,
      deliveredBps: this.#deliveredBps ?? latestBps,
      rateBps,
      isHungry,
      activeForMs: this.#readMs - this.#pausedMs,
      sinceStallMs: this.#readMs - this.#stalledMs,
      frameBytes,
    };
  }
}
