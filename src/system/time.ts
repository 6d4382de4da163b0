import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { mapping, type Work } from '../model/work.js';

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

/** How long work may go on before it lets other work run. */
export const SLICE_MS = 25;

/** Lets the event loop go once round, from whichever of its phases this is called. */
async function pause(): Promise<void> {
  await nextTurn();
  await nextTurn();
}

export async function pauseIfLong(startMs: number): Promise<void> {
  if (performance.now() - startMs > SLICE_MS) await pause();
}

/** For a loop that may or may not wait for its work. It gives a function that pauses if the event loop has not run lately. */
export function pacer(): () => Promise<void> | undefined {
  let turnStartMs: number | undefined;
  return () => {
    if (turnStartMs === undefined) setImmediate(() => (turnStartMs = undefined));
    turnStartMs ??= performance.now();
    return performance.now() - turnStartMs > SLICE_MS ? pause() : undefined;
  };
}

/** It lets the event loop run after each slice of the work. */
export async function inSlices<T>(work: Work<T>): Promise<T> {
  for (let startMs = performance.now(); ;) {
    const step = work.next();
    if (step.done) return step.value;
    if (performance.now() - startMs <= SLICE_MS) continue;
    await pause();
    startMs = performance.now();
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
