import { mkdir, open, rename } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const PACKAGE_ROOT = fileURLToPath(new URL('../..', import.meta.url)).replace(/\/$/, '');
export const CLI_PATH = join(PACKAGE_ROOT, 'dist/bin/qshare.js');

export function isRoot(): boolean {
  return process.getuid?.() === 0;
}

export function defaultStateDir(daemon: string): string {
  const base = isRoot() ? '/var/lib' : (process.env.XDG_STATE_HOME ?? join(homedir(), '.local/state'));
  return process.env.STATE_DIRECTORY ?? join(base, 'qshare', daemon);
}

/** After a crash or a power cut, the file has its old content or its new one. */
export async function replaceFile(path: string, text: string): Promise<void> {
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  {
    await using draft = await open(`${path}.new`, 'w', 0o600);
    await draft.writeFile(text);
    await draft.sync();
  }
  await rename(`${path}.new`, path);
  await using directory = await open(dirname(path));
  await directory.sync();
}
