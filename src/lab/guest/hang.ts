/**
 * A fault of the emulator can leave a kernel spinning before it starts its first process. That is long before the module is
 * loaded, so trying again hides no fault of QShare's. It is told by CPU time, because a guest may be starved for minutes.
 */
import type { ChildProcess } from 'node:child_process';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { poll } from '../../system/time.js';
import type { Kernel } from './kernel.js';

const TICKS_IN_A_SECOND = 100;
const LOOK_GAP_MS = 200;

export interface Boot {
  /** The file that lab/init makes as it starts. */
  marker: string;
  cpuSeconds: number;
}

/** Several times what a slow machine needs. The debug kernel is far slower than a stock one. */
export const bootCpuSecondsOf = (kernel: Kernel) => (kernel.tree ? 1200 : 120);

/** Undefined once the process has gone. */
async function cpuSecondsOf({ pid }: ChildProcess): Promise<number | undefined> {
  const stat = await readFile(`/proc/${String(pid)}/stat`, 'utf8').catch(() => undefined);
  if (!stat) return undefined;
  const [userTicks, systemTicks] = stat.slice(stat.lastIndexOf(')')).split(' ').slice(12, 14);
  return (Number(userTicks) + Number(systemTicks)) / TICKS_IN_A_SECOND;
}

/** Resolves as soon as the guest has booted, ended or hung. */
export async function hangsAtBoot(qemu: ChildProcess, { marker, cpuSeconds }: Boot): Promise<boolean> {
  const look = async () => {
    const usedSeconds = await cpuSecondsOf(qemu);
    if (usedSeconds === undefined || existsSync(marker)) return 'over';
    return usedSeconds > cpuSeconds ? 'hung' : undefined;
  };
  return (await poll(Infinity, look, LOOK_GAP_MS)) === 'hung';
}
