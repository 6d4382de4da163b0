import { median, range } from 'd3-array';
import { setTimeout as sleep } from 'node:timers/promises';
import { randomOf } from '../dist/simulator/workload.js';
import { scriptedAgent, startAllocator } from '../test/support/allocator.js';
import { racksFile } from '../test/support/fabrics.js';
import { uuidOf } from '../test/support/libvirt.js';
import { until } from '../test/support/until.js';
import { cpuNs } from '../test/support/processes.js';
import { table } from './support/summary.js';

export const about = {
  title: 'A storm of starts',
  runs: 3,
  method: '1,000 VMs of tenants with `vms: auto` start within ten seconds, on 100 scripted hosts and a real allocator.',
};

const [VMS, RACKS, HOSTS_IN_RACK, STORM_MS] = [1000, 5, 20, 10_000];
const TENANT_COUNTS = [1, 20, 250];

const macOf = (n) => `02:00:00:00:${n.toString(16).padStart(4, '0').replace(/^../, '$&:')}`;

/** Like a real agent, it reports at once that a VM has started. A VM is covered when its host is told so. */
function startHost(scope, allocator, name, waiting, delaysMs) {
  const agent = scriptedAgent(scope, allocator, name);
  agent.vms = [];
  agent.own = { macs: [], ips: [], subnets: [], routerMacs: [] };
  agent.usage = () => {
    agent.messages.length = 0;
    for (const id of agent.state?.tenants.flatMap(({ covered }) => covered) ?? []) {
      if (waiting.has(id)) delaysMs.push(performance.now() - waiting.get(id));
      waiting.delete(id);
    }
    return [];
  };
  return agent;
}

async function storm(scope, tenants, seed) {
  const file = racksFile(Array(RACKS).fill(HOSTS_IN_RACK), { speed: '25Gbit', device: { driver: 'static' } });
  for (const host of Object.values(file.hosts)) host.slots = 100;
  const allocator = await startAllocator(scope, file);
  const { client, pid } = allocator;
  await client.addAll(range(tenants).map((i) => ({ name: `t${i}`, vms: 'auto', guarantee: '50Mbit' })));
  const [waiting, delaysMs] = [new Map(), []];
  const agents = Object.keys(file.hosts).map((name) => startHost(scope, allocator, name, waiting, delaysMs));
  await until('the hosts connect', () => agents.every(({ state }) => state));

  const random = randomOf(seed, 'storm');
  const [startMs, startNs] = [performance.now(), cpuNs(pid)];
  for (const n of range(VMS)) {
    const dueMs = startMs + (n * STORM_MS) / VMS;
    if (dueMs > performance.now()) await sleep(dueMs - performance.now());
    const agent = agents[Math.floor(random() * agents.length)];
    const id = `${uuidOf(n)}/${macOf(n)}`;
    agent.vms.push({ tenant: `t${n % tenants}`, id, macs: [macOf(n)], domain: { id: uuidOf(n), sinceMs: n } });
    waiting.set(id, dueMs);
    agent.report();
  }
  const isDone = async () => !waiting.size && (await client.list()).tenants.every(({ enforced }) => enforced);
  await until('all are enforced', isDone, 120_000);
  const tookMs = performance.now() - startMs;
  return {
    lateMs: tookMs - STORM_MS,
    medianMs: median(delaysMs),
    worstMs: Math.max(...delaysMs),
    coreShare: (cpuNs(pid) - startNs) / 1e6 / tookMs,
  };
}

export default async function measure({ seed, runs, say }) {
  const rows = [];
  for (const tenants of TENANT_COUNTS) {
    const results = [];
    for (const run of range(runs)) {
      say(`${tenants} tenants, run ${run + 1}`);
      const undo = [];
      try {
        results.push(await storm({ teardown: (step) => undo.unshift(step) }, tenants, seed + run));
      } finally {
        for (const step of undo) await step();
      }
    }
    const medians = Object.keys(results[0]).map((key) => [key, median(results, (result) => result[key])]);
    rows.push({ tenants, ...Object.fromEntries(medians) });
  }
  return { rows };
}

export function describe({ rows }) {
  return table(
    ['Tenants', 'All enforced after the last start', 'Median wait of a VM', 'Worst', 'Core'],
    rows.map(({ tenants, lateMs, medianMs, worstMs, coreShare }) => [
      String(tenants),
      ...[lateMs, medianMs, worstMs].map((ms) => `${ms.toFixed(0)} ms`),
      `${(100 * coreShare).toFixed(0)}%`,
    ]),
  );
}
