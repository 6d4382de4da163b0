/** A lab that runs out of CPU still carries traffic, at wrong rates. This notices, so that nobody believes them. */
import { readFileSync } from 'node:fs';

const SAMPLE_MS = 500;
/** The idle share of all CPUs together. With less, packets wait for a CPU and not for their turn on a link. */
const LEAST_IDLE_SHARE = 0.1;
/** Packets are forwarded in soft interrupts. With less than this, the CPUs are busy with something other than traffic. */
const LEAST_TRAFFIC_SHARE = 0.05;
/** A program that starts beside traffic makes a sample or two short, and harms no figure. */
const TOLERATED_SHARE = 0.3;
const TOLERATED_SAMPLES = 2;

interface Ticks {
  all: number;
  idle: number;
  softInterrupts: number;
}

function readTicks(): Ticks {
  // user, nice, system, idle, iowait, irq, softirq and steal
  const ticks = readFileSync('/proc/stat', 'utf8').split(/ +/, 9).slice(1).map(Number);
  const [, , , idle = 0, waiting = 0, , softInterrupts = 0] = ticks;
  return { all: ticks.reduce((sum, each) => sum + each), idle: idle + waiting, softInterrupts };
}

export class CpuWatch {
  #last = readTicks();
  #samplesWithTraffic = 0;
  #shortSamples = 0;
  readonly #timer = setInterval(() => this.#sample(), SAMPLE_MS);

  /** Returns a warning, if one is due. */
  stop(): string | undefined {
    clearInterval(this.#timer);
    const share = this.#shortSamples / this.#samplesWithTraffic;
    if (this.#shortSamples <= TOLERATED_SAMPLES || share <= TOLERATED_SHARE) return undefined;
    return `warning: the lab was short of CPU for ${Math.round(100 * share)}% of the time that it carried traffic, so rates may be wrong`;
  }

  #sample(): void {
    const now = readTicks();
    const shareOf = (kind: keyof Ticks) => (now[kind] - this.#last[kind]) / (now.all - this.#last.all);
    if (shareOf('softInterrupts') >= LEAST_TRAFFIC_SHARE) {
      this.#samplesWithTraffic++;
      if (shareOf('idle') < LEAST_IDLE_SHARE) this.#shortSamples++;
    }
    this.#last = now;
  }
}
