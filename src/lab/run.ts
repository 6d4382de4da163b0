/** `qshare lab run`: on this kernel, or the same command again in the guest. */
import { spawn } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { InputError, quote } from '../model/errors.js';
import { fabricFileOf } from '../model/fabric-schema.js';
import { statedOf } from '../model/tenant.js';
import { tenantsFileOf } from '../model/tenants/file.js';
import { CLI_PATH } from '../system/files.js';
import { statusOf } from '../system/programs.js';
import { usesOvs } from './blueprint.js';
import { CpuWatch } from './cpu-watch.js';
import { GUEST_VARIABLE, runInGuest, type Streams } from './guest/boot.js';
import { flagsOf, Lab, type LabOptions } from './lab.js';
import { placeAll } from './placement.js';
import { isInstalled, requirePrograms } from './programs.js';
import type { Venue } from './venue.js';

/** How long COMMAND has to end by itself after an interrupt. */
const GRACE_MS = 2000;

/** What a guest carries in real time on a fast machine, with room to spare. */
const GUEST_BPS = 50e6;
/** From this slowdown on, the agents and the timers cost next to nothing, and the packets are large. */
const AMPLE_SLOWDOWN = 4;
/** What a guest then carries for each time that its clock is slowed. */
const AMPLE_GUEST_BPS = 250e6;
/** Enough for 25 Gbit/s. Slower than this, the wait is worse than the warning. */
const MOST_SLOWDOWN = 100;

export function slowdownFor(bps: number): number {
  const slowdown = Math.max(1, Math.min(AMPLE_SLOWDOWN, bps / GUEST_BPS), bps / AMPLE_GUEST_BPS);
  return Math.min(MOST_SLOWDOWN, slowdown);
}

export interface LabRun extends LabOptions, Streams, Venue {
  command: string[];
  /** How many times slower than real time a guest's clock runs, if that is not to be chosen. */
  slowdown?: number | undefined;
}

async function runHere(options: LabRun): Promise<number> {
  const { stdin, stdout, signal } = options;
  const [program = '', ...args] = options.command;
  requirePrograms('lab');
  const lab = await Lab.start(options);
  const cpus = new CpuWatch();
  try {
    signal?.throwIfAborted();
    options.say('ready');
    const child = spawn(program, args, {
      env: lab.env,
      stdio: [stdin ? 'inherit' : 'ignore', stdout === process.stdout ? 'inherit' : 'pipe', 'inherit'],
    });
    child.stdout?.pipe(stdout, { end: false });
    signal?.addEventListener('abort', () => {
      child.kill('SIGTERM');
      setTimeout(() => child.kill('SIGKILL'), GRACE_MS).unref();
    });
    const status = await statusOf(child);
    signal?.throwIfAborted();
    return status;
  } finally {
    const warning = cpus.stop();
    const remedy = process.env[GUEST_VARIABLE]
      ? 'give the links less speed, or a higher --slowdown'
      : 'give the links less speed';
    if (warning) options.say(`${warning}; ${remedy}`);
    await lab.stop();
  }
}

/** The files are written out again, because the ones that the caller named may be pipes, or out of the guest's sight. */
async function runInGuestLab(options: LabRun, kernel: string): Promise<number> {
  const { fabric, tenants, intervalMs, bufferBytes, mode, network, datapath, command } = options;
  const folder = await mkdtemp(join(tmpdir(), 'qshare-'));
  try {
    const fabricFile = join(folder, 'fabric.json');
    const tenantsFile = join(folder, 'tenants.json');
    await writeFile(fabricFile, JSON.stringify(fabricFileOf(fabric.spec)));
    await writeFile(tenantsFile, JSON.stringify(tenantsFileOf(tenants.map(statedOf))));
    const flags = flagsOf({
      fabric: fabricFile,
      tenants: tenantsFile,
      interval: `${intervalMs}ms`,
      buffer: bufferBytes?.toString(),
      mode,
      network,
      datapath,
      ...options.policy,
    });
    const fastestBps = Math.max(...fabric.links.map(({ speedBps }) => speedBps));
    return await runInGuest({
      ...options,
      kernel,
      slowdown: slowdownFor(fastestBps),
      exactSlowdown: options.slowdown,
      command: [process.execPath, CLI_PATH, 'lab', 'run', ...flags, '--', ...command],
      memoryMb: 1536 + 96 * fabric.hosts.size,
    });
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/** Resolves with the command's exit status. */
export async function runLab(options: LabRun): Promise<number> {
  const [program = ''] = options.command;
  placeAll(options.fabric, options.tenants, options.network); // a mistake should not cost a boot
  if (program !== 'qshare' && !isInstalled(program)) throw new InputError(`${quote(program)} is not a program on PATH`);
  if (usesOvs(options.fabric, options.network)) requirePrograms('ovs');
  return options.guestKernel ? runInGuestLab(options, options.guestKernel) : runHere(options);
}
