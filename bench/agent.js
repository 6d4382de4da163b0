import { setTimeout as sleep } from 'node:timers/promises';
import { racksFile, tenantOf } from '../test/support/fabrics.js';
import { withFastCpu } from './support/clock.js';
import { cpuNs, residentBytes } from '../test/support/processes.js';
import { formatSpread, summarise, table } from './support/summary.js';
import { play } from '../test/support/traffic.js';

export const about = {
  title: 'An agent',
  runs: 5,
  method:
    'A host has 100 shared VMs of ten tenants, on a fifo switch, and each VM sends UDP to ten peers on ten other hosts. They send a ' +
    "quarter of their guarantees, or twice them, which is more than the peers' links carry. A run is one interval of 4 s. The CPU " +
    'is that of all threads of the agent. In the guest, a core is 4·10⁹ instructions a second.',
};

export const sandbox = { countInstructions: true };

const INSTRUCTIONS_PER_NS = process.env.QSHARE_GUEST ? 4 : 1;
const [TENANTS, VMS_EACH, PEERS] = [10, 10, 10];
const GUARANTEE_BPS = 1.2e6;
const INTERVAL_MS = 4000;
/** Of a VM's guarantee. */
const LOADS = { free: 0.25, contended: 2 };

const peers = Array.from({ length: PEERS }, (_, i) => `h${i + 2}`);

function cloud() {
  const file = racksFile([PEERS + 1], {
    speed: `${1.25 * TENANTS * GUARANTEE_BPS}bit`,
    slots: 100,
    device: { driver: 'fifo' },
  });
  file.links[0].speed = '1Gbit';
  const hosts = { h1: VMS_EACH, ...Object.fromEntries(peers.map((host) => [host, 1])) };
  return { file, tenants: Array.from({ length: TENANTS }, (_, i) => tenantOf(`t${i}`, GUARANTEE_BPS, hosts)) };
}

async function watch(lab, tenants, load, runs) {
  const { pid } = lab.daemons.h1;
  const floodBps = (load * GUARANTEE_BPS) / PEERS;
  const floods = lab.vms
    .filter(({ host }) => host === 'h1')
    .flatMap((vm) => peers.map((host) => ({ group: vm.tenant, at: lab.vm(vm.tenant, host), from: [vm], floodBps })));
  // They take turns, since a thousand datagrams at once would be a burst.
  const staggered = floods.map((flood, i) => ({ ...flood, startMs: ((i / floods.length) * 1472 * 8000) / floodBps }));
  const playing = play(staggered, ((runs + 1.5) * INTERVAL_MS) / 1000);
  await sleep(INTERVAL_MS);
  const samples = [];
  while (samples.length < runs) {
    const [beforeNs, startMs] = [cpuNs(pid), performance.now()];
    await sleep(INTERVAL_MS);
    const coreShare = (cpuNs(pid) - beforeNs) / INSTRUCTIONS_PER_NS / 1e6 / (performance.now() - startMs);
    samples.push({ coreShare, megabytes: residentBytes(pid) / 1e6 });
  }
  const { bps } = await playing;
  const leastOf = (run) =>
    Math.min(...tenants.map(({ name }) => bps(name, (run + 1) * INTERVAL_MS, (run + 2) * INTERVAL_MS)));
  return summarise(samples.map((sample, run) => ({ ...sample, guarantee: leastOf(run) / (VMS_EACH * GUARANTEE_BPS) })));
}

export default async function measure({ runs }) {
  const { startLab } = await import('../test/support/labs.js');
  const { file, tenants } = cloud();
  const lab = await startLab(file, tenants, { intervalMs: INTERVAL_MS });
  return withFastCpu(INSTRUCTIONS_PER_NS, async () => ({
    free: await watch(lab, tenants, LOADS.free, runs),
    contended: await watch(lab, tenants, LOADS.contended, runs),
  })).finally(lab.stop);
}

export const describe = ({ free, contended }) =>
  table(
    ['', '% of a core', 'Resident, MB', 'Worst tenant, % of guarantee'],
    Object.entries({ 'Nothing contended': free, 'All contended': contended }).map(([name, each]) => [
      name,
      formatSpread(each.coreShare, 100, 2),
      formatSpread(each.megabytes, 1, 0),
      formatSpread(each.guarantee),
    ]),
  );
