import type { InstalledVm } from '../datapath/datapath.js';
import { UsageMeter } from '../usage.js';

const FULL = 0.94;
/** One tenant with this much of what arrives has nobody to crowd out. */
const ALONE = 0.97;
const SMOOTHING = 0.5;

/**
 * Keeps a little of the link to this host free. A queue of a millisecond or two is too short for a sender to see in its
 * counts, and enough to slow a TCP flow that is within its guarantee. Here the link is seen to fill before it queues.
 */
export class Headroom {
  /** Senders are told of each as if it were an ECN mark. */
  breaches = 0;
  readonly #meter = new UsageMeter();
  #use = 0;

  sample(vms: InstalledVm[], speedBps: number, nowMs: number): void {
    this.#meter.sample(vms, nowMs);
    const rates = [...this.#meter.rates.values()].map(({ rxBps }) => rxBps);
    const totalBps = rates.reduce((sum, bps) => sum + bps, 0);
    this.#use += SMOOTHING * (totalBps / speedBps - this.#use);
    if (this.#use > FULL && Math.max(...rates) < ALONE * totalBps) this.breaches++;
  }
}
