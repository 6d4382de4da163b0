import { lstat, mkdir, rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { dirname } from 'node:path';

export function isListening(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    }).on('error', () => resolve(false));
  });
}

/** Makes `path` ready to listen on. A killed daemon leaves its socket behind; a live one must keep it. */
export async function claimSocketPath(path: string, daemon: string): Promise<void> {
  if (await isListening(path)) throw new Error(`another ${daemon} is listening on ${path}`);
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  const found = await lstat(path).catch(() => undefined);
  if (found && !found.isSocket()) throw new Error(`${path} exists and is not a socket`);
  await rm(path, { force: true });
}
