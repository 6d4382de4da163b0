import { formatSpread, spreadOf } from './support/summary.js';
import { RACK, tenTenants } from './support/testbed.js';

export const about = {
  title: 'Starting a lab',
  runs: 3,
  method: "The paper's testbed comes up, until every VM is attached and enforced.",
};

export const sandbox = {};

export default async function measure({ runs }) {
  const { racksFile } = await import('../test/support/fabrics.js');
  const { startLab } = await import('../test/support/labs.js');
  const seconds = [];
  for (let run = 0; run < runs; run++) {
    const startMs = performance.now();
    const lab = await startLab(racksFile([RACK, RACK]), tenTenants(), { intervalMs: 4000 });
    seconds.push((performance.now() - startMs) / 1000);
    await lab.stop();
  }
  return { hosts: 2 * RACK, seconds: spreadOf(seconds) };
}

export const describe = ({ hosts, seconds }) =>
  `${hosts} hosts and ${10 * hosts} VMs are up in ${formatSpread(seconds, 1)} s`;
