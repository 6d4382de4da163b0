// The debug kernel's search for memory that nothing points to.
import { existsSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';

const CONTROL = '/sys/kernel/debug/kmemleak';

export const IS_DEBUG_KERNEL = process.env.QSHARE_GUEST?.includes('-debug') ?? false;

if (IS_DEBUG_KERNEL && !existsSync(CONTROL)) {
  await run('mount', ['-t', 'debugfs', 'debugfs', '/sys/kernel/debug']);
  // Its own scans would take a CPU from the tests.
  await writeFile(CONTROL, 'scan=off');
}

/** A report for each object. Other kernels cannot look, and give none. */
export async function leakedObjects() {
  if (!IS_DEBUG_KERNEL) return [];
  // It reports only what is five seconds old, and has not changed between two scans.
  await sleep(6000);
  for (let scans = 0; scans < 3; scans++) await writeFile(CONTROL, 'scan');
  return (await readFile(CONTROL, 'utf8')).split(/^(?=unreferenced object)/m).filter(Boolean);
}
