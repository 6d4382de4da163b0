import { createHash } from 'node:crypto';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { PACKAGE_ROOT } from '../../system/files.js';
import { attempt, type ProgramResult } from '../../system/programs.js';
import { scriptPath, type Say } from '../programs.js';
import { cached } from './cache.js';
import { inRoot } from './debian.js';
import type { Kernel } from './kernel.js';

/** The modules that only the guest has. Their sources are in lab/, and say what they are for. */
export const GUEST_MODULES = ['pin-keys', 'ringnic', 'hold-rtnl', 'slow-clock'];

/** Changes the sources, by their names, before they are built. Tests make modules with faults in them so. */
export type Variant = (sources: Map<string, string>) => void;

async function readSources(variant: Variant | undefined): Promise<[name: string, text: string][]> {
  const folder = join(PACKAGE_ROOT, 'kmod');
  const names = (await readdir(folder, { recursive: true })).filter((name) => /^Kbuild$|(?<!\.mod)\.[ch]$/.test(name));
  const sources = new Map<string, string>();
  for (const name of names.sort()) sources.set(name, await readFile(join(folder, name), 'utf8'));
  for (const name of GUEST_MODULES) {
    sources.set(`${name}.c`, await readFile(scriptPath(`${name}.c`), 'utf8'));
    sources.set('Kbuild', `${sources.get('Kbuild') ?? ''}obj-m += ${name}.o\n`);
  }
  variant?.(sources);
  return [...sources];
}

/** Builds a copy of kmod/, and the guest's own modules, in `folder`. */
export async function makeModule(
  kernel: Kernel,
  folder: string,
  makeArgs: string[] = [],
  variant?: Variant,
): Promise<ProgramResult> {
  const { root, release } = kernel;
  for (const [name, text] of await readSources(variant)) {
    await mkdir(dirname(join(folder, name)), { recursive: true });
    await writeFile(join(folder, name), text);
  }
  const common = ['-s', `-j${availableParallelism()}`, 'CONFIG_DEBUG_INFO_BTF_MODULES=', ...makeArgs, 'modules'];
  if (kernel.hasCompiler)
    return attempt(...inRoot(root, folder, 'make', '-C', `/usr/src/linux-headers-${release}`, 'M=/mnt', ...common));
  if (kernel.tree) return attempt('make', ['-C', kernel.tree, `M=${folder}`, ...common]);
  // The headers' own Makefile names /usr/src, so Kbuild is pointed at both halves of them.
  const headers = join(root, 'usr/src', `linux-headers-${release}`);
  return attempt('make', ['-C', headers.replace(/-a(md|rm)64$/, '-common'), `O=${headers}`, `M=${folder}`, ...common]);
}

/** The cache's folder for the modules of that kernel and of today's sources. `fill` makes it if it is not there. */
export async function cachedModule(
  kernel: Kernel,
  fill: (draft: string) => Promise<void>,
  variant?: Variant,
): Promise<string> {
  const digest = createHash('sha256')
    .update(JSON.stringify(await readSources(variant)))
    .digest('hex');
  return cached(`module-${kernel.release}-${digest.slice(0, 12)}`, fill);
}

/** The folder with the modules for that kernel, built when the sources have changed. */
export function buildModule(kernel: Kernel, say: Say, variant?: Variant): Promise<string> {
  const build = async (draft: string) => {
    say(`building the module for Linux ${kernel.release}`);
    const { status, stderr } = await makeModule(kernel, draft, [], variant);
    if (status !== 0) throw new Error(`the module did not build:\n${stderr}`);
  };
  return cachedModule(kernel, build, variant);
}
