// Makes the CPU of a guest that counts instructions faster for a while, by slowing its clock. lab/slow-clock.c does that.
import { readFileSync, writeFileSync } from 'node:fs';
import { run } from '../../dist/system/programs.js';

/** `instructionsPerNs` is a power of two. Outside a guest, the job simply runs. */
export async function withFastCpu(instructionsPerNs, job) {
  if (!process.env.QSHARE_GUEST) return job();
  const [, timers] = /^(\w+) \w lapic_events$/m.exec(readFileSync('/proc/kallsyms', 'latin1'));
  // The watchdog compares the two clocks, and would take their difference for a lockup.
  writeFileSync('/proc/sys/kernel/soft_watchdog', '0');
  await run('insmod', ['/run/guest/job/slow-clock.ko', `shift=${Math.log2(instructionsPerNs)}`, `timers=0x${timers}`]);
  try {
    return await job();
  } finally {
    await run('rmmod', ['slow-clock']);
  }
}
