// A place where tests and benchmarks may make devices and send traffic, without touching the machine's network.
import { spawn } from 'node:child_process';
import { runInGuest } from '../dist/lab/guest/boot.js';
import { chooseVenue } from '../dist/lab/venue.js';
import { statusOf, withSystemPath } from '../dist/system/programs.js';

export const inSandbox = () => Boolean(process.env.QSHARE_SANDBOX);

const ENTER = 'mount -t sysfs sysfs /sys && mount -t tmpfs run /run && ip link set dev lo up && exec "$@"';

/** The module always gets the guest. eBPF gets new network and mount namespaces here, if it can run here. */
export async function runInSandbox({ datapath, kernel, ...job }) {
  await import('../test/support/build-tools.js');
  await import('../test/support/servers.js');
  const { guestKernel } = await chooseVenue(datapath, kernel ?? (datapath === 'kmod' ? '6.1' : undefined), job.say);
  const command = ['env', `QSHARE_SANDBOX=${datapath}`, ...job.command];
  if (guestKernel) return runInGuest({ memoryMb: 3072, ...job, command, kernel: guestKernel });
  const child = spawn('unshare', ['--net', '--mount', 'sh', '-c', ENTER, 'sh', ...command], {
    env: withSystemPath(),
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  child.stdout.pipe(job.stdout, { end: false });
  return statusOf(child, 'close');
}
