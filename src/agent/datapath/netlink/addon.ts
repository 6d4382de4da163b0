/** The addon's types. It loads on first use, so commands that never touch the kernel run without it. */
import { createRequire } from 'node:module';
import { messageOf } from '../../../model/errors.js';
import { PACKAGE_ROOT } from '../../../system/files.js';

export interface Subscription {
  close(): void;
}

interface Addon {
  request(protocol: number, message: Buffer, timeoutMs: number): Promise<Buffer>;
  Subscription: new (protocol: number, groups: number[], types: number[], onChange: () => void) => Subscription;
}

let loaded: Addon | undefined;

export function addon(): Addon {
  try {
    return (loaded ??= createRequire(import.meta.url)(`${PACKAGE_ROOT}/build/Release/qshare.node`) as Addon);
  } catch (error) {
    const cause = messageOf(error).split('\n')[0] ?? '';
    const fix = `install g++, make and python3, then run "npm run install" in ${PACKAGE_ROOT}`;
    throw new Error(`the native addon is not built (${cause}); ${fix}`, { cause: error });
  }
}
