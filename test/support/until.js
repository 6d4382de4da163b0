import { poll } from '../../dist/system/time.js';

/** Waits for a condition, and gives its value. */
export async function until(what, probe, timeoutMs = 30_000, everyMs = 100) {
  const value = await poll(timeoutMs, probe, everyMs);
  if (!value) throw new Error(`gave up waiting until ${what}`);
  return value;
}
