// A place where tests and benchmarks may make devices and send traffic, without touching the machine's network.
import { runInGuest } from '../dist/lab/guest/boot.js';
import { DEFAULT_KERNEL } from '../dist/lab/guest/kernel.js';

export const inSandbox = () => Boolean(process.env.QSHARE_GUEST || process.env.QSHARE_SANDBOX);

export async function runInSandbox({ kernel = DEFAULT_KERNEL, ...job }) {
  await import('../test/support/build-tools.js');
  return runInGuest({ memoryMb: 3072, kernel, ...job });
}
