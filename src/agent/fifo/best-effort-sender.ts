/**
 * One VM's best effort, or the host's, in a fabric with a fifo switch. A pair's id does not say where it goes. So when the
 * rest lane is busy, every host is asked about its largest pairs, and one that a host receives gets a lane to that host.
 * A large pair that no host receives, as one to a NAS, crosses no port that is known, and so is not held back.
 */
import { largePairBpsAt, OUTSIDE, SCATTERED } from '../../protocol/fifo.js';
import { OUTWARD_PAIR } from '../datapath/lanes.js';
import { BUSY_MS, LaneKeeper, STRAY_MS, type Ask, type Decision } from '../hose/lane-keeper.js';
import type { Pair } from '../hose/pair.js';
import type { Span } from '../hose/progress.js';

const MOST_ASKED = 4;
/** A pair that nobody receives, as one to the Internet, is asked about less and less often. */
const FIRST_GAP_MS = 100;
const LAST_GAP_MS = 3200;
/** Less than this part of the rest lane is only the error of measuring its large pairs. */
const LEAST_SCATTERED = 0.2;

export class BestEffortSender extends LaneKeeper {
  readonly #searches = new WeakMap<Pair, { dueMs: number; gapMs: number }>();
  #scatteredMs = -Infinity;

  decide({ toMs: nowMs }: Span): Decision {
    const { outBps, speedBps } = this.terms;
    const pairs = [...this.pairs.values()];
    for (const pair of pairs) if (nowMs - pair.grantedMs > STRAY_MS) pair.grant = undefined;
    const destinationOf = ({ id, grant }: Pair) => (id === OUTWARD_PAIR ? OUTSIDE : grant?.host);
    const placed = pairs.filter((pair) => destinationOf(pair) && nowMs - pair.activeMs < BUSY_MS);
    const unplaced = pairs.filter((pair) => !destinationOf(pair) && pair.activeMs === nowMs);

    const largeBps = unplaced.reduce((sum, { offeredBps: bps }) => sum + (bps > largePairBpsAt(speedBps) ? bps : 0), 0);
    if (largeBps < (1 - LEAST_SCATTERED) * this.rest.latestBps) this.#scatteredMs = nowMs;
    // A reading that comes just after another is too short to tell.
    const isScattered = nowMs - this.#scatteredMs < STRAY_MS;
    const rest = isScattered ? this.rest.laneOf(outBps, 'none', SCATTERED) : this.rest.laneOf(speedBps, 'none');
    rest.isHungry = (rest.isHungry || this.isRestWaiting) && (isScattered || unplaced.length > 0);
    const sought = rest.isHungry || rest.latestBps > outBps ? unplaced.sort((a, b) => b.offeredBps - a.offeredBps) : [];
    const asks = [
      ...placed.filter(({ grant }) => grant),
      ...sought.slice(0, MOST_ASKED).filter((pair) => this.#isDue(pair, nowMs)),
    ].map(({ grant, id }): Ask => ({ host: grant?.host, pair: id, wantBps: 0 }));
    return {
      asks,
      lanes: [rest, ...placed.map((pair) => pair.laneOf(outBps, 'none', destinationOf(pair)))],
      leased: true,
    };
  }

  #isDue(pair: Pair, nowMs: number): boolean {
    const { dueMs, gapMs } = this.#searches.get(pair) ?? { dueMs: nowMs, gapMs: FIRST_GAP_MS };
    if (nowMs < dueMs) return false;
    this.#searches.set(pair, { dueMs: nowMs + gapMs, gapMs: Math.min(LAST_GAP_MS, 2 * gapMs) });
    return true;
  }
}
