/** Builds Debian's Linux with KASAN, lockdep, UBSAN and kmemleak, and with little else, so that it takes minutes. */
import { createHash } from 'node:crypto';
import { copyFile, mkdir, readFile, rename, rm, symlink, writeFile } from 'node:fs/promises';
import { existsSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { run } from '../../system/programs.js';
import { requirePrograms, scriptPath, type Say } from '../programs.js';
import { privateApt } from './apt.js';
import { cached } from './cache.js';

const SOURCE_PACKAGE = 'linux-source-6.12';
/** Building a module needs none of these. */
const SPENT_FOLDERS = ['Documentation', 'drivers', 'fs', 'net', 'sound'];

/** The folder of the build, inside the kernel's root. */
export const BUILD_TREE = 'build';

async function configure(tree: string, wanted: string): Promise<void> {
  await run('make', ['-s', '-C', tree, 'allnoconfig', `KCONFIG_ALLCONFIG=${scriptPath('debug.config')}`]);
  const taken = new Set((await readFile(join(tree, '.config'), 'utf8')).split('\n'));
  const lost = wanted.split('\n').filter((line) => line.startsWith('CONFIG_') && !taken.has(line));
  if (lost.length) throw new Error(`the debug kernel does not take ${lost.join(', ')}`);
}

async function build(root: string, config: string, say: Say): Promise<void> {
  requirePrograms('debug');
  say(`downloading ${SOURCE_PACKAGE} and busybox-static into the cache`);
  await (await privateApt(join(root, 'downloads'))).unpack([SOURCE_PACKAGE, 'busybox-static'], root);
  await run('tar', ['-C', root, '-xf', join(root, `usr/src/${SOURCE_PACKAGE}.tar.xz`)]);
  await rm(join(root, 'usr/src'), { recursive: true });
  const tree = join(root, BUILD_TREE);
  await rename(join(root, SOURCE_PACKAGE), tree);
  await configure(tree, config);

  say('building the debug kernel, which takes about half an hour of one core');
  const make = (...words: string[]) => run('make', ['-s', '-C', tree, `-j${availableParallelism()}`, ...words]);
  await make('bzImage', 'modules');
  await make('modules_install', `INSTALL_MOD_PATH=${root}`);
  const release = (await make('kernelrelease')).trim();
  await mkdir(join(root, 'boot'));
  await copyFile(join(tree, 'arch/x86/boot/bzImage'), join(root, `boot/vmlinuz-${release}`));
  if (!existsSync(join(root, 'bin'))) await symlink('usr/bin', join(root, 'bin'));
  await make('clean');
  for (const folder of SPENT_FOLDERS) await rm(join(tree, folder), { recursive: true });
  await writeFile(join(root, 'release'), release);
}

/** Resolves with the kernel's root. */
export async function buildDebugKernel(say: Say): Promise<string> {
  const config = await readFile(scriptPath('debug.config'), 'utf8');
  const digest = createHash('sha256').update(config).digest('hex');
  return cached(`linux-debug-${digest.slice(0, 12)}`, (root) => build(root, config, say));
}
