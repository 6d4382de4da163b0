// What an agent costs while its 100 shared VMs each send all they can to ten peers, which are on ten other hosts.
import { setTimeout as sleep } from 'node:timers/promises';
import { cpuNs, residentBytes } from './support/processes.js';
import { formatSpread, summarise } from './support/summary.js';
import { play } from './support/traffic.js';

export const sandbox = { steady: true };

const [TENANTS, VMS_EACH, PEERS] = [10, 10, 10];
const GUARANTEE_BPS = 12e6;
const [SETTLE_SECONDS, SECONDS] = [8, 10];

export default async function measure({ runs = 5, say }) {
  const { racksFile, tenantOf } = await import('../test/support/fabrics.js');
  const { startLab } = await import('../test/support/labs.js');
  const peers = Object.fromEntries(Array.from({ length: PEERS }, (_, i) => [`h${i + 2}`, 1]));
  const tenants = Array.from({ length: TENANTS }, (_, i) =>
    tenantOf(`t${i}`, GUARANTEE_BPS, { h1: VMS_EACH, ...peers }),
  );
  const lab = await startLab(
    racksFile([PEERS + 1], { speed: '1500Mbit', slots: 100, device: { queues: 1 } }),
    tenants,
    {
      intervalMs: 4000,
    },
  );
  try {
    const { pid } = lab.daemons.h1;
    const flows = lab.vms
      .filter(({ host }) => host === 'h1')
      .flatMap((vm) =>
        Object.keys(peers).map((host) => ({
          group: vm.tenant,
          at: lab.vm(vm.tenant, host),
          from: [vm],
          floodBps: (2 * GUARANTEE_BPS) / PEERS,
        })),
      );
    const figures = [];
    while (figures.length < runs) {
      const playing = play(flows, SETTLE_SECONDS + SECONDS);
      await sleep(1000 * SETTLE_SECONDS);
      const before = cpuNs(pid);
      await sleep(1000 * SECONDS);
      const coreShare = (cpuNs(pid) - before) / 1e9 / SECONDS;
      const megabytes = residentBytes(pid) / 1e6;
      const { bps } = await playing;
      const least = Math.min(...tenants.map(({ name }) => bps(name, 1000 * SETTLE_SECONDS)));
      figures.push({ coreShare, megabytes, guarantee: least / (VMS_EACH * GUARANTEE_BPS) });
      say(JSON.stringify(figures.at(-1)));
    }
    return summarise(figures);
  } finally {
    await lab.stop();
  }
}

export const describe = ({ coreShare, megabytes, guarantee }) =>
  `${formatSpread(coreShare)}% of a core and ${formatSpread(megabytes, 1, 0)} MB. The worst tenant had ${formatSpread(guarantee)}% of its guarantee.`;
