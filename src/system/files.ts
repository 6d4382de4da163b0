import { closeSync, fsyncSync, mkdirSync, openSync, renameSync, writeFileSync } from 'node:fs';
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

/**
 * After a crash or a power cut, the file has its old content or its new one. It blocks, because on a busy machine nine
 * trips to the thread pool take longer than the disk does.
 */
export function replaceFile(path: string, text: string | Uint8Array, mode = 0o600): void {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  writeFileSync(`${path}.new`, text, { mode, flush: true });
  renameSync(`${path}.new`, path);
  const directory = openSync(dirname(path), 'r');
  try {
    fsyncSync(directory);
  } finally {
    closeSync(directory);
  }
}
