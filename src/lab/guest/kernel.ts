/** Debian's kernel and its headers, unpacked into the cache. Nothing is installed, so the machine boots as before. */
import { existsSync } from 'node:fs';
import { readdir, readFile, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { InputError, quote } from '../../model/errors.js';
import { run } from '../../system/programs.js';
import { isInstalled, type Say } from '../programs.js';
import { privateApt } from './apt.js';
import { cached } from './cache.js';
import { bootstrapDebian, STABLE } from './debian.js';
import { BUILD_TREE, buildDebugKernel } from './debug-kernel.js';

const KERNEL_PACKAGES = /linux-[^\s,]+/g;

export const DEFAULT_KERNEL = '6.1';
/** In place of a series: the one that Debian's backports have. */
export const NEWEST_KERNEL = 'newest';
/** In place of a series: one that is built here, to find bugs in the module. */
export const DEBUG_KERNEL = 'debug';

export interface Kernel {
  /** As `uname -r` gives it. */
  release: string;
  root: string;
  /** The kernel's headers need a newer compiler and C library than the machine may have, so the root has those too. */
  hasCompiler?: boolean;
  /** Where the kernel was built, if it has no packaged headers. */
  tree?: string;
}

async function unpack(series: string, root: string, say: Say): Promise<void> {
  if (process.arch !== 'x64' || !isInstalled('apt-get'))
    throw new Error('the guest needs Debian on x86-64, to take its kernel from');
  say(`looking for Debian's Linux ${series}`);
  const apt = await privateApt(join(root, 'downloads'));
  const offered = [
    ...(await apt.dependencies(`linux-headers-${series}-amd64`, KERNEL_PACKAGES)),
    ...(await apt.dependencies('linux-headers-amd64', KERNEL_PACKAGES)),
  ];
  const headers = offered.find((name) => name.startsWith(`linux-headers-${series}.`));
  if (!headers)
    throw new Error(
      `apt offers no Linux ${series}${offered.length ? `, only ${offered.join(', ')}` : ''}; choose another with --kernel`,
    );
  const release = headers.slice('linux-headers-'.length);
  const buildTools = (await apt.dependencies(headers, KERNEL_PACKAGES)).filter((name) =>
    /^linux-kbuild-|-common$/.test(name),
  );
  const packages = [`linux-image-${release}`, headers, ...buildTools, 'busybox-static'];

  say(`downloading ${packages.join(', ')} into the cache`);
  await apt.unpack(packages, root);
  for (const folder of ['lib', 'bin']) {
    if (!existsSync(join(root, folder))) await symlink(`usr/${folder}`, join(root, folder));
  }
  await run('depmod', ['-b', root, release]);
  await writeFile(join(root, 'release'), release);
}

async function installNewest(root: string, say: Say): Promise<void> {
  say(`building a root in the cache, with the newest Linux of ${STABLE}-backports and its compiler`);
  const kernel = ['linux-image-amd64', 'linux-headers-amd64'].map((name) => `${name}/${STABLE}-backports`);
  await bootstrapDebian(root, [...kernel, 'tiny-initramfs', 'busybox-static', 'make', 'binutils'], STABLE);
}

export async function fetchKernel(series: string, say: Say): Promise<Kernel> {
  if (series === NEWEST_KERNEL) {
    const root = await cached(`linux-${series}`, (folder) => installNewest(folder, say));
    const [release = ''] = await readdir(join(root, 'usr/lib/modules'));
    return { root, release, hasCompiler: true };
  }
  if (series === DEBUG_KERNEL) {
    const root = await buildDebugKernel(say);
    return { root, release: await readFile(join(root, 'release'), 'utf8'), tree: join(root, BUILD_TREE) };
  }
  if (!/^\d+\.\d+$/.test(series))
    throw new InputError(
      `--kernel: ${quote(series)} is not a series like 6.1 or 6.12, ${NEWEST_KERNEL} or ${DEBUG_KERNEL}`,
    );
  const root = await cached(`linux-${series}`, (folder) => unpack(series, folder, say));
  return { root, release: await readFile(join(root, 'release'), 'utf8') };
}

export const imageOf = ({ root, release }: Kernel) => join(root, `boot/vmlinuz-${release}`);
