import { createHash } from 'node:crypto';
import { copyFile, mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { run } from '../../system/programs.js';
import { scriptPath } from '../programs.js';
import { cached } from './cache.js';
import type { Kernel } from './kernel.js';

const SCRIPTS = ['init', 'guest-run'];
const BOOT_MODULES = ['virtio_pci', 'virtio_console', '9pnet_virtio', '9p', 'overlay'];

/** The path of an initramfs with busybox, the guest's scripts, and the modules that reach the machine's files. */
export async function buildInitramfs({ root, release }: Kernel): Promise<string> {
  const scripts = await Promise.all(SCRIPTS.map((name) => readFile(scriptPath(name), 'utf8')));
  const digest = createHash('sha256').update(scripts.join()).digest('hex');
  const folder = await cached(`initramfs-${release}-${digest.slice(0, 12)}`, async (draft) => {
    const tree = join(draft, 'tree');
    const busybox = join(root, 'bin/busybox');
    await mkdir(join(tree, 'modules'), { recursive: true });
    await copyFile(busybox, join(tree, 'busybox'));
    for (const [i, name] of SCRIPTS.entries()) await writeFile(join(tree, name), scripts[i] ?? '', { mode: 0o755 });

    const ofKernel = ['-d', root, '-S', release, '-C', '/dev/null'];
    const plan = await run('modprobe', [...ofKernel, '--show-depends', '-a', ...BOOT_MODULES]);
    const modules = new Set([...plan.matchAll(/^insmod (.*\.ko(?:\.xz)?)/gm)].map(([, path = '']) => path));
    for (const [i, path] of [...modules].entries()) {
      const copy = join(tree, 'modules', `${100 + i}-${basename(path)}`); // init loads them in this order
      await copyFile(path, copy);
      if (copy.endsWith('.xz')) await run('xz', ['--decompress', copy]);
    }
    const input = (await readdir(tree, { recursive: true })).sort().join('\n');
    await run(busybox, ['cpio', '-o', '-H', 'newc', '-F', '../initramfs.cpio'], { cwd: tree, input });
  });
  return join(folder, 'initramfs.cpio');
}
