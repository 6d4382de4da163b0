/**
 * What a lane has sent, against what its receiver has counted.
 *
 * The difference is the frames that are lost or still queued in the fabric. When it grows, the path is congested, and
 * that shows as a queue builds, before anything is dropped. It needs no sequence numbers in tenants' packets.
 */

/** Counters were read at some moment in this span. */
export interface Span {
  fromMs: number;
  toMs: number;
}

export interface Arrivals extends Span {
  packets: number;
  marks: number;
}

interface Sample extends Span {
  bytes: number;
  frames: number;
}

const KEPT_SAMPLES = 12;
/** A rate is taken over enough time for four GSO packets. */
const RATE_BYTES = 256 << 10;
/** The growth that counts as congestion: this much of the rate, beyond one GSO packet. */
const QUEUE_MS = 3;
const SLACK_BYTES = 70_000;

export class Progress {
  readonly #samples: Sample[] = [];
  #frameBytes = 1514;
  #last: Arrivals | undefined;
  #leastGap = Infinity;
  #congestedMs = -Infinity;

  /** A lane counts bytes. `frameBytes` is the mean of what was lately offered to it. */
  record(span: Span, bytes: number, frameBytes = this.#frameBytes): void {
    const last = this.#samples.at(-1) ?? { bytes, frames: 0 };
    this.#frameBytes = frameBytes;
    this.#samples.push({ ...span, bytes, frames: last.frames + Math.max(0, bytes - last.bytes) / frameBytes });
    if (this.#samples.length > KEPT_SAMPLES) this.#samples.shift();
  }

  get sentBps(): number {
    const last = this.#samples.at(-1);
    const first = this.#samples.findLast(({ bytes }) => bytes + RATE_BYTES <= (last?.bytes ?? 0)) ?? this.#samples[0];
    if (!last || !first || last.toMs <= first.toMs) return 0;
    return (Math.max(0, last.bytes - first.bytes) * 8000) / (last.toMs - first.toMs);
  }

  /** Each episode is reported once: what was counted before the last answer cannot show its effect. */
  isCongested(arrivals: Arrivals, nowMs: number): boolean {
    const last = this.#last;
    this.#last = arrivals;
    const leastGap = this.#framesAt(arrivals.fromMs, 'toMs') - arrivals.packets;
    const mostGap = this.#framesAt(arrivals.toMs, 'fromMs') - arrivals.packets;
    if (!last || arrivals.packets < last.packets || arrivals.fromMs < this.#congestedMs) {
      this.#leastGap = Number.isNaN(mostGap) ? Infinity : mostGap;
      return false;
    }
    const slack = (SLACK_BYTES + (this.sentBps * QUEUE_MS) / 8000) / this.#frameBytes;
    const congested = arrivals.marks > last.marks || leastGap > this.#leastGap + slack;
    if (congested) this.#congestedMs = nowMs;
    if (mostGap < this.#leastGap) this.#leastGap = mostGap;
    return congested;
  }

  /** As if each sample was taken at that end of its span. NaN before the first. */
  #framesAt(atMs: number, end: keyof Span): number {
    const after = this.#samples.findIndex((sample) => sample[end] > atMs);
    if (after < 0) return this.#samples.at(-1)?.frames ?? NaN;
    const [one, next] = [this.#samples[after - 1], this.#samples[after]];
    if (!one || !next) return NaN;
    return one.frames + ((next.frames - one.frames) * (atMs - one[end])) / (next[end] - one[end]);
  }
}
