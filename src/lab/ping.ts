import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { withSystemPath } from '../system/programs.js';
import type { Endpoint } from './iperf.js';

const GAP_SECONDS = 0.05;

/** Pings for at most `seconds`, and keeps each round trip with the moment of its answer. */
export class Heartbeat {
  readonly #trips: { atMs: number; ms: number }[] = [];
  readonly #child;

  constructor(from: Endpoint, to: Endpoint, seconds: number) {
    const args = ['netns', 'exec', from.netns, 'ping', '-n', '-i', String(GAP_SECONDS), '-w', String(seconds), to.ip];
    this.#child = spawn('ip', args, { env: withSystemPath(), stdio: ['ignore', 'pipe', 'inherit'] });
    createInterface(this.#child.stdout).on('line', (line) => {
      const [, ms] = /time=([\d.]+) ms/.exec(line) ?? [];
      if (ms) this.#trips.push({ atMs: performance.now(), ms: Number(ms) });
    });
  }

  /** Undefined if nothing has come back since then. */
  since(fromMs: number): { medianMs: number; worstMs: number } | undefined {
    const times = this.#trips.flatMap(({ atMs, ms }) => (atMs >= fromMs ? ms : [])).sort((a, b) => a - b);
    const medianMs = times[times.length >> 1];
    const worstMs = times.at(-1);
    return medianMs === undefined || worstMs === undefined ? undefined : { medianMs, worstMs };
  }

  stop(): void {
    this.#child.kill('SIGKILL');
  }
}
