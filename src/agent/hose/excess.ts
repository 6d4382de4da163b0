/**
 * How far above their guarantees lanes may go where the switches serve that excess last.
 *
 * Excess takes no other tenant's guarantee. But a TCP flow whose excess is late or lost stalls as a whole, and so can lose
 * its own. Hosts therefore keep the queue for excess short, and measure it with a probe at each tick. All of a host's lanes
 * to one destination have one multiple of their guarantees, so a new pair starts from what the others have found out.
 */
import { FRAME_BYTES } from '../../model/htb.js';
import type { Prober } from '../probes/prober.js';
import type { Lane } from './pair.js';

/** The delay that is aimed for. A stall this short costs a lane nothing, since it may save up 20 ms of its guarantee. */
const TARGET_MS = 3;
/** A queue beyond that is drained in about this long. */
const DRAIN_MS = 25;
/** The least and the most of the excess that one cut keeps. */
const KEPT = { least: 0.4, most: 0.95, withoutProbes: 0.7 };
/** In a second, just after a cut: of a guarantee, and of the excess. The gain then grows with the square of the time. */
const GAIN = { guarantee: 0.05, excess: 2.5 };
const GAIN_DOUBLES_MS = 400;
/** A way that has been clear or unused for this long is taken to be idle, and has no limit. */
const CALM_MS = 2000;
/** Above this multiple, the queue for excess drains fast, and may be so many times as long. */
const PLENTY = { multiple: 1.5, patience: 3.5 };
/** On a busy way, a lane borrows only once its flows have settled, and not for a while after they have stalled. */
const SETTLING_MS = 600;
const BARRED_MS = 3000;
/** On a slower link, a few frames in the queue for excess take longer than TCP waits. Lanes there try as much less often. */
const SLOW_LINK_BPS = 100e6;
const LONGEST_STEP_MS = 100;
const LOST_MS = 200;

class Way {
  multiple = Infinity;
  /** How long lanes have borrowed on it since the last cut. */
  calmMs = 0;
  steppedMs = -Infinity;
  answeredMs = -Infinity;
  /** Of the newest probe, until a step has used it. */
  delayMs: number | undefined;
  lastDelayMs = 0;
}

export class Excess {
  readonly #ways = new Map<string, Way>();
  #barredMs = BARRED_MS;

  constructor(private readonly prober: Pick<Prober, 'addressOf' | 'probe' | 'reaches'>) {}

  multipleOf(lane: Lane): number {
    const multiple = lane.to === undefined ? 1 : (this.#ways.get(lane.to)?.multiple ?? Infinity);
    return multiple === Infinity || this.#mayBorrow(lane) ? multiple : 1;
  }

  step(lanes: Lane[], dscp: number, speedBps: number, nowMs: number): void {
    this.#barredMs = BARRED_MS * Math.max(1, SLOW_LINK_BPS / speedBps);
    const byDestination = new Map<string, Lane[]>();
    for (const lane of lanes) {
      if (lane.to === undefined || !(lane.isHungry || lane.latestBps > lane.guaranteeBps)) continue;
      if (!byDestination.get(lane.to)?.push(lane)) byDestination.set(lane.to, [lane]);
    }
    const targetMs = Math.max(TARGET_MS, (8 * FRAME_BYTES * 8000) / speedBps);
    for (const [to, busy] of byDestination) {
      const way = this.#ways.get(to) ?? new Way();
      this.#ways.set(to, way);
      this.#stepWay(way, busy, way.multiple > PLENTY.multiple ? PLENTY.patience * targetMs : targetMs, nowMs);
      void this.#probe(to, way, dscp).catch(() => undefined);
    }
    for (const [to, way] of this.#ways) {
      if (nowMs - way.steppedMs > CALM_MS) this.#ways.delete(to);
    }
  }

  /** On a busy way. A lane with nothing waiting would gain little by borrowing there, and could stall. */
  #mayBorrow({ isHungry, activeForMs, sinceStallMs }: Lane): boolean {
    return isHungry && activeForMs > SETTLING_MS && sinceStallMs > this.#barredMs;
  }

  #stepWay(way: Way, lanes: Lane[], targetMs: number, nowMs: number): void {
    const { delayMs, lastDelayMs } = way;
    const seconds = Math.min(LONGEST_STEP_MS, nowMs - way.steppedMs) / 1000;
    const hasProbes = nowMs - way.answeredMs < CALM_MS;
    Object.assign(way, { steppedMs: nowMs, delayMs: undefined, lastDelayMs: delayMs ?? lastDelayMs });
    const isCongested = lanes.some(({ feedback }) => feedback === 'congested');
    if (!hasProbes && isCongested) return cut(way, lanes, KEPT.withoutProbes);
    if (hasProbes && delayMs === undefined) return;
    if (delayMs !== undefined && delayMs > targetMs) {
      // A queue that is already draining needs less of a cut.
      const excessMs = delayMs - targetMs + Math.min(0, delayMs - lastDelayMs);
      return cut(way, lanes, Math.min(KEPT.most, Math.max(KEPT.least, 1 - excessMs / DRAIN_MS)));
    }
    const before = way.multiple;
    // An empty queue says nothing of how much room it has, unless something is being sent into it.
    if (!lanes.some((lane) => this.#mayBorrow(lane))) return;
    way.calmMs += 1000 * seconds;
    if (way.calmMs > CALM_MS) way.multiple = Infinity;
    const boldness = 1 + (way.calmMs / GAIN_DOUBLES_MS) ** 2;
    way.multiple += seconds * boldness * (GAIN.guarantee + GAIN.excess * (way.multiple - 1));
    // A multiple that no lane uses has not been tried, and would be a trap for the next that wakes.
    if (way.multiple < Infinity) way.multiple = Math.min(way.multiple, Math.max(before, 2 * carriedBy(lanes)));
  }

  /** One that is lost means a full queue, unless a firewall drops them all. A probe in the control queue tells which. */
  async #probe(to: string, way: Way, dscp: number): Promise<void> {
    const address = this.prober.addressOf(to);
    if (!address) return;
    const echo = await this.prober.probe(address, dscp, LOST_MS);
    if (echo || (await this.prober.reaches(address, LOST_MS))) way.answeredMs = performance.now();
    if (performance.now() - way.answeredMs < CALM_MS) way.delayMs = echo?.delayMs ?? LOST_MS;
  }
}

/** The lane that got most through shows what the way can carry. The others may only have wanted less. */
const carriedBy = (lanes: Lane[]) =>
  Math.max(...lanes.map(({ deliveredBps, guaranteeBps }) => deliveredBps / guaranteeBps));

function cut(way: Way, lanes: Lane[], kept: number): void {
  way.multiple = 1 + kept * Math.max(0, Math.min(way.multiple, 1.5 * carriedBy(lanes)) - 1);
  way.calmMs = 0;
}
