import { readFile } from 'node:fs/promises';
import { formatRate } from '../model/rate.js';
import type { HostState } from '../protocol/messages.js';
import type { NetworkInterface } from './datapath/netlink/route.js';

/** Veths and taps report a speed that is made up. */
function hasRealSpeed(device: NetworkInterface | undefined, all: NetworkInterface[]): boolean {
  if (device?.kind === 'vlan')
    return hasRealSpeed(
      all.find(({ ifindex }) => ifindex === device.lower),
      all,
    );
  return device?.kind === '' || device?.kind === 'bond';
}

/** The speed to shape to. It is the fabric's, unless the link is slower: then the backlog would form past the qdisc. */
export async function inspectUplink(
  device: NetworkInterface,
  all: NetworkInterface[],
  { speedBps }: HostState['uplink'],
) {
  const problems = all
    .filter(({ master, running }) => master === device.ifindex && !running)
    .map(({ name }) => `${name}, a member of the uplink ${device.name}, is down`);
  if (!device.running) return { speedBps, problems: [...problems, `the uplink ${device.name} is down`] };
  if (!hasRealSpeed(device, all)) return { speedBps, problems };

  // A driver that does not know gives -1, or an error.
  const actualBps = 1e6 * Number(await readFile(`/sys/class/net/${device.name}/speed`, 'utf8').catch(() => -1));
  if (!(actualBps > 0 && actualBps < speedBps)) return { speedBps, problems };
  problems.push(
    `the uplink ${device.name} runs at ${formatRate(actualBps)}, and the fabric counts on ${formatRate(speedBps)}`,
  );
  return { speedBps: actualBps, problems };
}
