import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { mapping, type Work } from '../model/work.js';
import { Serial } from './serial.js';

/**
 * Calls `tick` at `offsetMs` past each multiple of the interval on the wall clock. Hosts with synchronised clocks then
 * measure the same window, and the allocator can bind just after their reports. Returns a function that stops it.
 */
export function onEachInterval(intervalMs: number, offsetMs: number, tick: () => void): () => void {
  let timer: NodeJS.Timeout;
  const arm = (leastMs: number) => {
    timer = setTimeout(fire, leastMs + intervalMs - ((Date.now() + leastMs - offsetMs) % intervalMs));
  };
  const fire = () => {
    arm(intervalMs / 10); // a timer can fire a little before the wall clock's boundary
    tick();
  };
  arm(0);
  return () => clearTimeout(timer);
}

/** A job that runs when it is due, never beside itself, and once for all the calls that woke it. The job must not fail. */
export class Chore {
  /** The job does not run before this. Times are on the monotonic clock. */
  restUntilMs = 0;
  #dueMs = Infinity;
  #timer: NodeJS.Timeout | undefined;
  #isRunning = false;
  #isStopped = false;

  constructor(private readonly job: () => Promise<void>) {}

  wakeIn(delayMs: number): void {
    const dueMs = performance.now() + delayMs;
    if (dueMs >= this.#dueMs) return;
    this.#dueMs = dueMs;
    this.#arm();
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
  }

  #arm(): void {
    clearTimeout(this.#timer);
    if (this.#isRunning || this.#isStopped || this.#dueMs === Infinity) return;
    const waitMs = Math.max(this.#dueMs, this.restUntilMs) - performance.now();
    this.#timer = setTimeout(() => void this.#run(), Math.max(0, Math.round(waitMs)));
  }

  async #run(): Promise<void> {
    this.#dueMs = Infinity;
    this.#isRunning = true;
    await this.job();
    this.#isRunning = false;
    this.#arm();
  }
}

/** How long work may go on before it lets other work run. */
export const SLICE_MS = 25;

const waiting = new Serial();
let turnStartMs: number | undefined;

function startTurn(): number {
  if (turnStartMs === undefined) setImmediate(() => (turnStartMs = undefined));
  return (turnStartMs ??= performance.now());
}

/**
 * For long work to call between its steps. If such work has had its slice of this turn of the event loop, this gives a
 * promise of a later turn. The callers that wait have one turn each, so that their slices do not add up.
 */
export function pauseIfDue(): Promise<unknown> | undefined {
  if (performance.now() - startTurn() <= SLICE_MS) return undefined;
  // One wait may end in the same turn, before any socket has been read.
  return waiting.run(() => nextTurn().then(() => nextTurn())).then(startTurn);
}

/** `check` is called before each step, and may throw to abandon the work. */
export async function inSlices<T>(work: Work<T>, check?: () => void): Promise<T> {
  for (;;) {
    const pause = pauseIfDue();
    if (pause) await pause;
    check?.();
    const step = work.next();
    if (step.done) return step.value;
  }
}

export const mapInSlices = <T, R>(items: Iterable<T>, map: (item: T) => R) => inSlices(mapping(items, map));

/** Polls until `probe` gives something, and gives up with undefined. */
export async function poll<T>(timeoutMs: number, probe: () => T | Promise<T>, everyMs = 50): Promise<T | undefined> {
  for (const deadline = performance.now() + timeoutMs; ; await sleep(everyMs)) {
    const value = await probe();
    if (value) return value;
    if (performance.now() > deadline) return undefined;
  }
}
