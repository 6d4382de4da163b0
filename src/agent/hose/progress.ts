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
/** The backlog that counts as congestion: this much of the rate, beyond what one GSO packet in flight would show as. */
const QUEUE_MS = 0.5;
const SMOOTHING = 1 / 6;
const PACKET_BYTES = 70_000;
/** The share of frames that may go missing, or be miscounted, without being taken for a queue. */
const LEAK = 0.0005;
/** After a pause, counting starts afresh. */
const STALE_MS = 1000;

export class Progress {
  sentBps = 0;
  frameBytes = 1514;
  readonly #samples: Sample[] = [];
  #last: Arrivals | undefined;
  #leastGap = Infinity;
  #excess = 0;
  #congestedMs = -Infinity;
  /** Marks that this host's own queue has made, and that the receiver has yet to report. */
  #ownMarks = 0;
  #ownMarkedMs = -Infinity;

  /** A lane counts bytes. `frameBytes` is the mean of what was lately offered to it. */
  record(span: Span, bytes: number, frameBytes = this.frameBytes): void {
    const last = this.#samples.at(-1) ?? { bytes, frames: 0 };
    this.frameBytes = frameBytes;
    this.#samples.push({
      fromMs: span.fromMs,
      toMs: span.toMs,
      bytes,
      frames: last.frames + Math.max(0, bytes - last.bytes) / frameBytes,
    });
    if (this.#samples.length > KEPT_SAMPLES) this.#samples.shift();
    this.sentBps = this.#rate();
  }

  /** The lane's limiter is no sign of a congested path. */
  noteOwnMarks(marks: number, nowMs: number): void {
    this.#ownMarks += marks;
    this.#ownMarkedMs = nowMs;
  }

  /** Whether any of them was made on the way. */
  #hasForeignMarks(marks: number, nowMs: number): boolean {
    // Marked packets that were lost are never reported.
    const own = nowMs - this.#ownMarkedMs < STALE_MS ? this.#ownMarks : 0;
    this.#ownMarks = Math.max(0, own - Math.max(0, marks));
    return marks > own;
  }

  #rate(): number {
    const last = this.#samples.at(-1);
    const first = this.#samples.findLast(({ bytes }) => bytes + RATE_BYTES <= (last?.bytes ?? 0)) ?? this.#samples[0];
    if (!last || !first || last.toMs <= first.toMs) return 0;
    return (Math.max(0, last.bytes - first.bytes) * 8000) / (last.toMs - first.toMs);
  }

  /**
   * A loss looks like a queue that never drains. So the gap is written off only when the pair is down at its
   * guarantee: any sooner, and a standing queue would be written off with it.
   */
  isCongested(arrivals: Arrivals, nowMs: number, atGuarantee: boolean): boolean {
    const last = arrivals.toMs - (this.#last?.toMs ?? -Infinity) < STALE_MS ? this.#last : undefined;
    const leastGap = this.#framesAt(arrivals.fromMs, 'least') - arrivals.packets;
    const mostGap = this.#framesAt(arrivals.toMs, 'most') - arrivals.packets;
    if (Number.isNaN(leastGap + mostGap)) return false;
    this.#last = arrivals;
    const counted = arrivals.packets - (last?.packets ?? Infinity);
    this.#leastGap = counted < 0 ? mostGap : Math.min(mostGap, this.#leastGap + LEAK * counted);
    const marked = this.#hasForeignMarks(arrivals.marks - (last?.marks ?? arrivals.marks), nowMs) && counted > 0;
    // What was counted before the last cut cannot show its effect.
    if (!last || arrivals.fromMs < this.#congestedMs) return false;

    this.#excess += SMOOTHING * (Math.max(0, leastGap - this.#leastGap) - this.#excess);
    const slack = (SMOOTHING * PACKET_BYTES + (this.sentBps * QUEUE_MS) / 8000) / this.frameBytes;
    if (this.#excess <= slack && !marked) return false;
    this.#excess = 0;
    this.#congestedMs = nowMs;
    if (atGuarantee) this.#leastGap = mostGap;
    return true;
  }

  /** A bound on what had been sent by then. Between two samples a lane is within a packet of steady. NaN before the first. */
  #framesAt(atMs: number, bound: 'least' | 'most'): number {
    const end = bound === 'least' ? 'toMs' : 'fromMs';
    let after = this.#samples.length;
    while ((this.#samples[after - 1]?.[end] ?? -Infinity) > atMs) after--;
    if (after === this.#samples.length) return bound === 'least' ? (this.#samples.at(-1)?.frames ?? NaN) : NaN;
    const one = this.#samples[after - 1];
    const next = this.#samples[after];
    if (!one || !next) return NaN;
    const steady = one.frames + ((next.frames - one.frames) * (atMs - one[end])) / (next[end] - one[end]);
    const packet = PACKET_BYTES / this.frameBytes;
    return bound === 'least' ? Math.max(one.frames, steady - packet) : Math.min(next.frames, steady + packet);
  }
}
