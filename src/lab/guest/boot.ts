/**
 * lab/guest/ boots a kernel in QEMU, for machines that cannot host a lab or load the module.
 *
 * Runs a command as root in a QEMU guest that has the module loaded, the machine's files, and no network.
 */
import { spawn } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { copyFile, mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Duplex, Readable, Writable } from 'node:stream';
import { PACKAGE_ROOT } from '../../system/files.js';
import { statusOf, withSystemPath } from '../../system/programs.js';
import { requirePrograms, type Say } from '../programs.js';
import { cacheDir } from './cache.js';
import { BARE_MACHINE, clockArgs, cpuArgs, type Timing } from './cpu.js';
import { bootCpuSecondsOf, hangsAtBoot, type Boot } from './hang.js';
import { buildInitramfs } from './initramfs.js';
import { fetchKernel, imageOf, type Kernel } from './kernel.js';
import { buildModule, GUEST_MODULES, type Variant } from './module.js';

export interface Streams {
  stdin?: Readable;
  stdout: Writable;
}

export interface GuestJob extends Streams, Timing {
  command: string[];
  kernel: string;
  say: Say;
  signal?: AbortSignal;
  memoryMb?: number;
  kernelArgs?: string[];
  variant?: Variant;
  /** A command that runs QEMU in its own place, such as one that lowers its priority. */
  launcher?: string[];
  /** A boot that takes more CPU time than this has hung. */
  bootCpuSeconds?: number;
}

const PORTS = ['stdin', 'stdout', 'stderr'];
const MOST_BOOTS = 3;

/** Set in the guest, so that a lab there does not boot another. */
export const GUEST_VARIABLE = 'QSHARE_GUEST';

export async function prepareGuest(series: string, say: Say, variant?: Variant) {
  requirePrograms('lab', 'guest');
  const kernel = await fetchKernel(series, say);
  return { kernel, module: await buildModule(kernel, say, variant), initramfs: await buildInitramfs(kernel) };
}

/** A folder that the guest mounts in a way of its own. lab/init explains each kind. */
interface Folder {
  /** The name ends in the folder's kind, and sorts before those of the folders inside it. */
  name: string;
  path: string;
}

function foldersFor(kernel: Kernel): Folder[] {
  const code = [...['dist', 'node_modules', 'build'].map((name) => join(PACKAGE_ROOT, name)), kernel.root];
  const kinds = new Map<string, string>();
  for (const [kind, paths] of Object.entries({ code, work: [process.cwd()], temp: ['/tmp', tmpdir()] })) {
    for (const path of paths.filter(existsSync)) kinds.set(realpathSync(path), kind);
  }
  // The guest has its own /run, /dev, /proc and /sys, and the root stays read-only.
  const paths = [...kinds.keys()].filter((path) => !/^\/((run|dev|proc|sys)(\/.*)?)?$/.test(path)).sort();
  return paths.map((path, i) => ({ name: `folder${i}${kinds.get(path) ?? ''}`, path }));
}

async function writeJob(folder: string, command: string[], kernel: Kernel, module: string, folders: Folder[]) {
  const env = withSystemPath({
    ...process.env,
    [GUEST_VARIABLE]: kernel.release,
    MODPROBE_OPTIONS: '-d /run/guest/kernel',
  });
  // The guest has no network, and each Node in it would take seconds to read them.
  delete env.NODE_EXTRA_CA_CERTS;
  const words = [...Object.entries(env).map((pair) => pair.join('=')), ...command];
  await writeFile(join(folder, 'command'), words.map((word) => `${word}\0`).join(''));
  for (const name of ['qshare', ...GUEST_MODULES])
    await copyFile(join(module, `${name}.ko`), join(folder, `${name}.ko`));
  await symlink(process.cwd(), join(folder, 'cwd'));
  await symlink(kernel.root, join(folder, 'kernel'));
  await mkdir(join(folder, 'folders'));
  for (const { name, path } of folders) await symlink(path, join(folder, 'folders', name));
}

function qemuArgs(job: GuestJob, folder: string, kernel: Kernel, initramfs: string, folders: Folder[]): string[] {
  const escaped = (path: string) => path.replaceAll(',', ',,');
  const share = (tag: string, path: string, extra = '') => [
    ...['-fsdev', `local,id=${tag},path=${escaped(path)},security_model=none,multidevs=remap${extra}`],
    ...['-device', `virtio-9p-pci,fsdev=${tag},mount_tag=${tag}`],
  ];
  const kernelArgs = [
    'console=ttyS0',
    'loglevel=5',
    'panic=-1',
    'softlockup_panic=1',
    'watchdog_thresh=30',
    'mitigations=off',
    'nokaslr',
    'norandmaps', // code at the same address is translated once
    'tsc=reliable',
    'maxcpus=1', // lab/init starts the others, and says why
    // The debug kernel takes minutes over ACPI's table of interrupts, which virtio does not need.
    ...(kernel.tree ? ['pci=noacpi'] : []),
    ...(job.kernelArgs ?? []),
  ];
  return [
    ...BARE_MACHINE,
    ...cpuArgs(job),
    ...['-m', String(job.memoryMb ?? 2048), '-serial', `file:${join(folder, 'console')}`],
    ...['-kernel', imageOf(kernel), '-initrd', initramfs, '-append', kernelArgs.join(' ')],
    ...share('root', '/', ',readonly=on'),
    ...share('job', folder),
    ...folders.flatMap(({ name, path }) => (name.endsWith('code') ? [] : share(name, path))),
    ...['-device', 'virtio-serial-pci'],
    ...PORTS.flatMap((name, i) => [
      '-chardev',
      `socket,id=${name},fd=${3 + i}`,
      '-device',
      `virtserialport,chardev=${name},name=${name}`,
    ]),
  ];
}

/** Runs QEMU to its end, and gives what it complained of. Undefined if it was ended because the kernel hung as it booted. */
async function runQemu(job: GuestJob, args: string[], boot: Boot): Promise<string | undefined> {
  job.signal?.throwIfAborted();
  // If this process is killed, the guest and all that is in it go too.
  const qemu = spawn('setpriv', ['--pdeathsig', 'KILL', ...(job.launcher ?? []), 'qemu-system-x86_64', ...args], {
    env: withSystemPath(),
    stdio: ['ignore', 'ignore', 'pipe', 'pipe', 'pipe', 'pipe'],
    detached: true,
  });
  const [stdin, stdout, stderr] = qemu.stdio.slice(3) as [Duplex, Duplex, Duplex];
  let log = '';
  qemu.stderr?.on('data', (text: Buffer) => (log += text.toString()));
  stdin.on('error', () => undefined).resume(); // the guest need not read it all
  stdout.pipe(job.stdout, { end: false });
  stderr.pipe(process.stderr, { end: false });
  job.signal?.addEventListener('abort', () => qemu.kill('SIGKILL'));

  const feedOrKill = (isHung: boolean) => {
    if (isHung) qemu.kill('SIGKILL');
    else if (job.stdin) job.stdin.pipe(stdin);
    else stdin.end();
    return isHung;
  };
  const [isHung] = await Promise.all([hangsAtBoot(qemu, boot).then(feedOrKill), statusOf(qemu, 'close')]);
  job.stdin?.unpipe(stdin).pause();
  job.signal?.throwIfAborted();
  if (isHung) return undefined;
  return qemu.signalCode ? `QEMU was ended by ${qemu.signalCode}\n${log}` : log;
}

/** Resolves with the command's exit status. */
export async function runInGuest(job: GuestJob): Promise<number> {
  const { kernel, module, initramfs } = await prepareGuest(job.kernel, job.say, job.variant);
  const folder = await mkdtemp(join(cacheDir(), 'job-'));
  try {
    const folders = foldersFor(kernel);
    await writeJob(folder, job.command, kernel, module, folders);
    const kernelArgs = [...(await clockArgs(job, kernel, job.say)), ...(job.kernelArgs ?? [])];
    const args = qemuArgs({ ...job, kernelArgs }, folder, kernel, initramfs, folders);
    const boot = { marker: join(folder, 'booted'), cpuSeconds: job.bootCpuSeconds ?? bootCpuSecondsOf(kernel) };
    let log: string | undefined;
    for (let boots = 0; log === undefined && boots < MOST_BOOTS; boots++) {
      job.say(boots ? 'the kernel hung as it booted; trying again' : `booting Linux ${kernel.release} in QEMU`);
      log = await runQemu(job, args, boot);
    }
    const read = (name: string) => readFile(join(folder, name), 'utf8').catch(() => '');
    const status = await read('status');
    if (status) return Number(status);
    const cause = log === undefined ? `hung in each of ${MOST_BOOTS} boots` : 'stopped before its command did';
    throw new Error(`the guest ${cause}:\n${log ?? ''}${(await read('console')).slice(-12_000)}`);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
