// The paper's datacenter, for the benchmarks of placement and of the allocator.
import { Datacenter } from '../../dist/simulator/datacenter.js';
import { TOPOLOGIES } from '../../dist/simulator/topologies.js';
import { PAPER_WORKLOAD, tenantsOf } from '../../dist/simulator/workload.js';

export const REFUSALS = 30;

/** The paper's ports have eight queues for tenants. `times` multiplies its 16 pods, and so its 1,024 servers. */
export function paperTopology({ oversubscription = 1, queues = 8, times = 1 } = {}) {
  return { kind: 'fat-tree', ...TOPOLOGIES['fat-tree'].parse({ oversubscription, queues, pods: 16 * times }) };
}

/** Milliseconds of this process's CPU, on all of its threads, so that the machine's load does not count. */
export function cpuMs(work) {
  const before = process.cpuUsage();
  work();
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000;
}

/** Also gives the time of every request, refused ones included. */
export function filled(fabric, algorithm, survivability, seed) {
  const datacenter = new Datacenter(fabric, algorithm);
  const requests = tenantsOf({ ...PAPER_WORKLOAD, survivability }, seed);
  const timesMs = [];
  while (datacenter.refusals < (REFUSALS * fabric.hosts.size) / 1024) {
    const spec = requests.next().value;
    timesMs.push(cpuMs(() => datacenter.admit(spec)));
  }
  return { datacenter, timesMs };
}
