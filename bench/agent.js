// What an agent with 100 VMs costs at the default interval, beside a Node process that does nothing.
import { spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { cpuNs, residentBytes } from './support/processes.js';

// In the guest, a second is then 10⁹ instructions, which is a slow core.
export const sandbox = { countInstructions: true };

const SECONDS = 60;

export default async function measure({ say }) {
  const { racksFile, tenantOf } = await import('../test/support/fabrics.js');
  const { startLab } = await import('../test/support/labs.js');
  const tenants = Array.from({ length: 20 }, (_, i) => tenantOf(`t${i}`, 10e6, { h1: 5, h2: 1 }));
  const lab = await startLab(racksFile([2], { slots: 100 }), tenants, { intervalMs: 4000 });
  const bare = spawn(process.execPath, ['-e', 'setInterval(() => {}, 4000)']);
  try {
    const { pid } = lab.daemons.h1;
    say(`watching for ${SECONDS} s`);
    await sleep(10_000);
    const before = cpuNs(pid);
    const samples = [];
    for (let second = 0; second < SECONDS; second += 4) samples.push(await sleep(4000).then(() => residentBytes(pid)));
    const coreShare = (cpuNs(pid) - before) / 1e9 / SECONDS;
    const { vms } = await lab.agent('h1').list();
    return { vms: vms.length, coreShare, peakBytes: Math.max(...samples), bareBytes: residentBytes(bare.pid) };
  } finally {
    bare.kill();
    await lab.stop();
  }
}

export function describe({ vms, coreShare, peakBytes, bareBytes }) {
  const mb = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;
  return `With ${vms} VMs: ${(100 * coreShare).toFixed(2)}% of a core, and at most ${mb(peakBytes)} resident, which is ${mb(peakBytes - bareBytes)} over bare Node.`;
}
