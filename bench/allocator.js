import { range, sum } from 'd3-array';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { generate, generateFile } from '../dist/simulator/topologies.js';
import { startAllocator } from '../test/support/allocator.js';
import { until } from '../test/support/until.js';
import { filled, paperTopology } from '../test/support/datacenter.js';
import { cpuNs, peakResidentBytes } from '../test/support/processes.js';
import { table } from './support/summary.js';

export const about = {
  title: 'The allocator',
  runs: 1,
  method:
    'The real allocator runs on a full fabric, with a scripted agent for each host over ZeroMQ on loopback, and no ' +
    'switch to write. At each interval, a share of the tenants changes between busy and idle.',
};

const BATCH = 1000;
const FLEET = 5120;
const PATIENCE_MS = 120_000;

const megabytes = (bytes) => `${(bytes / 1e6).toFixed(0)} MB`;
const batches = (items, size) => range(0, items.length, size).map((first) => items.slice(first, first + size));

/** Gives a function that tells all the agents something, and resolves with their tally. */
async function startFleets(scope, hosts, script) {
  const ask = async (fleet, order) => (fleet.send(order), (await once(fleet, 'message'))[0]);
  const fleets = [];
  for (const some of batches(hosts, FLEET)) {
    const fleet = fork(new URL('../test/support/fleet.js', import.meta.url));
    scope.teardown(() => fleet.kill());
    fleets.push(fleet);
    await ask(fleet, { ...script, hosts: some });
  }
  return async (order = {}) => {
    const tallies = await Promise.all(fleets.map((fleet) => ask(fleet, order)));
    return Object.fromEntries(Object.keys(tallies[0]).map((key) => [key, sum(tallies, (tally) => tally[key])]));
  };
}

async function serve({ times, intervalMs, intervals, flipChances }, seed, say) {
  const undo = [];
  const scope = { teardown: (step) => undo.unshift(step) };
  try {
    const topology = paperTopology({ times });
    const file = generateFile(topology);
    const specs = [...filled(generate(topology), 'qshare', 0.75, seed).datacenter.tenants].map(({ spec }) => spec);
    say(`admitting ${specs.length} tenants`);
    const flags = ['--interval', `${intervalMs}ms`];
    const { client, agents, pid } = await startAllocator(scope, file, { flags, timeoutMs: PATIENCE_MS });
    for (const batch of batches(specs, BATCH)) await client.addAll(batch);

    say(`waiting for the agents to settle, after a peak of ${megabytes(peakResidentBytes(pid))}`);
    const script = { endpoint: agents, tenants: specs.map(({ name }) => name), intervalMs, seed };
    const tell = await startFleets(scope, Object.keys(file.hosts), script);
    const quiet = ({ waiting, sent }) => !waiting && !sent;
    await until('all is quiet', async () => quiet(await sleep(intervalMs + 1000).then(() => tell())), PATIENCE_MS);

    const phases = [];
    for (const flipChance of flipChances) {
      await tell({ flipChance });
      const [startNs, startMs] = [cpuNs(pid), performance.now()];
      await sleep(intervals * intervalMs);
      const coreShare = (cpuNs(pid) - startNs) / 1e6 / (performance.now() - startMs);
      phases.push({ flipChance, coreShare, ...(await tell()) });
      say(
        `${(100 * coreShare).toFixed(1)}% of a core with ${100 * flipChance}% of tenants flipping, and a peak of ${megabytes(peakResidentBytes(pid))}`,
      );
    }
    const { hosts, tenants } = await client.status();
    return {
      agents: hosts.filter(({ connected }) => connected).length,
      tenants: tenants.length,
      dedicated: tenants.filter(({ queue }) => queue === 'dedicated').length,
      intervalMs,
      intervals,
      phases,
      peakBytes: peakResidentBytes(pid),
    };
  } finally {
    for (const step of undo) await step();
  }
}

export default async function measure({ seed, say }) {
  const small = await serve({ times: 1, intervalMs: 1000, intervals: 15, flipChances: [0, 0.05, 0.5] }, seed, say);
  return {
    sizes: [small, await serve({ times: 10, intervalMs: 10_000, intervals: 2, flipChances: [0.05] }, seed, say)],
  };
}

export function describe({ sizes }) {
  return table(
    ['Agents', 'Tenants', 'Interval', 'Tenants that flip', 'Core', 'States an interval', 'Repeats', 'Peak memory'],
    sizes.flatMap(({ agents, tenants, intervalMs, intervals, phases, peakBytes }) =>
      phases.map(({ flipChance, coreShare, sent, repeated }) =>
        [
          ...[agents, tenants, `${intervalMs / 1000} s`, `${100 * flipChance}%`, `${(100 * coreShare).toFixed(1)}%`],
          ...[(sent / intervals).toFixed(0), repeated, megabytes(peakBytes)],
        ].map(String),
      ),
    ),
  );
}
