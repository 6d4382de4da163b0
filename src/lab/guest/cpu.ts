/**
 * The guest's CPUs, and the clock that they can keep up with.
 *
 * Without KVM they are emulated, and carry far less traffic than real ones. A guest that runs out of CPU gives wrong
 * shares without any other sign. So its clock is slowed, by more on a slower machine, and it then has the time it needs.
 */
import { existsSync, readFileSync } from 'node:fs';
import { run } from '../../system/programs.js';
import type { Say } from '../programs.js';
import { imageOf, type Kernel } from './kernel.js';

export interface Timing {
  /** One CPU on which a nanosecond is an instruction, so timings repeat whatever the machine's load. */
  countInstructions?: boolean;
  /**
   * Counts instructions too, but idle time passes as it does outside. Skipping it lets timeouts expire while a file is
   * being read.
   */
  steady?: boolean;
  /** Makes a steady CPU faster, by slowing its clock. */
  instructionsPerNs?: number;
  /** How many times slower the clock must run on a fast machine. It is scaled to this machine's speed. KVM needs none. */
  slowdown?: number | undefined;
  /** The slowdown for this machine, which is not scaled. */
  exactSlowdown?: number | undefined;
}

/** Without the features that are slower to emulate than what software does in their absence. */
export const CPU_MODEL = 'max,la57=off,avx=off,avx2=off,erms=off,smap=off,smep=off,pku=off,pks=off,xsave=off';

/** A machine with no devices, which ends when its kernel does. */
export const BARE_MACHINE = ['-nodefaults', '-no-reboot', '-display', 'none', '-nic', 'none', '-cpu', CPU_MODEL];

const CPUS = 2;
/** The kernel ignores a frequency that does not fit 32 bits of kHz. This keeps any real TSC under that. */
export const MOST_FACTOR = 500;
/** What `bootSeconds` gives on a fast machine, which is a server of 2025. */
const FAST_BOOT_SECONDS = 4;

/** Some clouds have a /dev/kvm with no hardware behind it, on which a stock kernel never boots. */
const hasKvm = () => existsSync('/dev/kvm') && /^flags.* (vmx|svm)\b/m.test(readFileSync('/proc/cpuinfo', 'utf8'));

export function cpuArgs({ countInstructions, steady }: Timing): string[] {
  if (countInstructions) return ['-accel', 'tcg', '-icount', 'shift=0,sleep=off', '-smp', '1'];
  if (steady && !hasKvm()) return ['-accel', 'tcg', '-icount', 'shift=0', '-smp', '1'];
  return [...(hasKvm() ? ['-accel', 'kvm'] : []), '-accel', 'tcg,thread=multi', '-smp', String(CPUS)];
}

/** Boots one bare kernel for each of the guest's CPUs at once, so that other load on the machine counts too. */
async function bootSeconds(kernel: Kernel): Promise<number> {
  const args = [
    ...BARE_MACHINE,
    ...['-accel', 'tcg', '-m', '256'],
    // With no root to mount it panics, and that ends QEMU.
    ...['-kernel', imageOf(kernel), '-append', 'panic=-1 nokaslr mitigations=off tsc=reliable'],
  ];
  const startMs = performance.now();
  await Promise.all(Array.from({ length: CPUS }, () => run('qemu-system-x86_64', args, { timeoutMs: 300_000 })));
  return (performance.now() - startMs) / 1000;
}

/** The kernel's arguments. An emulated TSC is the machine's own, and a kernel that is told too high a frequency counts time slowly. */
export async function clockArgs(timing: Timing, kernel: Kernel, say: Say): Promise<string[]> {
  const { steady, instructionsPerNs, slowdown, exactSlowdown } = timing;
  // A steady CPU's TSC counts its instructions instead.
  if (steady && instructionsPerNs && !hasKvm()) return [`tsc_early_khz=${instructionsPerNs * 1e6}`];
  // BogoMIPS is twice the TSC's MHz, whatever the CPU's speed of the moment.
  const bogomips = /^bogomips\s*: (\d+)/m.exec(readFileSync('/proc/cpuinfo', 'utf8'))?.[1];
  if (!slowdown || !bogomips || hasKvm()) return [];
  const factor =
    exactSlowdown ?? Math.min(MOST_FACTOR, Math.max(1, (slowdown * (await bootSeconds(kernel))) / FAST_BOOT_SECONDS));
  say(`there is no KVM, so the guest's clock runs ${factor.toFixed(1)} times slower than real time`);
  return [`tsc_early_khz=${Math.round(500 * Number(bogomips) * factor)}`];
}
