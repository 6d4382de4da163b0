// The allocator at its stated limits, with keys: one tenant on 4,096 scripted hosts, a batch of 10,000 tenants, and as
// many tenants of 128 hosts as it takes. After the batch come a drain and a reload.
// `plan` is given the same batch.
import { range } from 'd3-array';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { CLI_PATH } from '../dist/system/files.js';
import { scratch } from '../test/support/cli.js';
import { fabricFile, serve, serveFleet } from '../test/support/large-fabric.js';
import { table } from './support/summary.js';

export const about = {
  title: 'At the limits',
  runs: 1,
  method:
    'The real allocator runs with keys at the [sizes that it accepts](configuration.md#limits). Its hosts are scripted: they speak ' +
    'the protocol over loopback, and touch no kernel. Another process asks `GET /v1/leader` throughout, and notes the ' +
    'slowest answer. The batches have no agents, so they leave out sending the hosts their states.',
};

async function largeTenant(scope, size) {
  const { allocator: first, hosts, start, measure, areEnforced } = await serveFleet(scope, size, 'large');
  const admission = await measure(`a tenant on ${size} hosts`, first, async () => {
    const everywhere = Object.fromEntries(hosts.map((name) => [name, 1]));
    await first.client.add({ name: 'large', vms: size, guarantee: '10Mbit', hosts: everywhere });
    await areEnforced(first);
  });
  await first.kill();
  const [killedMs, killedAt] = [performance.now(), Date.now()];
  const second = await start('--agents', first.agents);
  const startupMs = performance.now() - killedMs;
  const restart = await measure('the same after a restart', second, () => areEnforced(second, killedAt));
  return [admission, { ...restart, tookMs: restart.tookMs + startupMs }];
}

const batchOf = (size) =>
  range(size).map((i) => ({ name: `t${i}`, vms: 2 + (i % 9), guarantee: '100Mbit', survivability: 0.5 }));

async function batch(scope, size) {
  const fabric = fabricFile(size * 1.024, 'none');
  const { start, measure } = await serve(scope, fabric);
  const allocator = await start();
  const { client } = allocator;
  const leaving = Object.keys(fabric.hosts).slice(0, size / 20);
  return [
    await measure(`a batch of ${size} tenants`, allocator, () => client.addAll(batchOf(size))),
    await measure(`then a drain of ${leaving.length} hosts`, allocator, () => client.drain(leaving, true)),
    await measure('then a reload', allocator, () => client.reload()),
  ];
}

async function plan(scope, size) {
  const file = scratch(scope);
  const fabric = file('fabric.json', fabricFile(size * 1.024, 'none'));
  const tenants = file('tenants.json', { tenants: batchOf(size) });
  const tellPeak = 'data:text/javascript,process.on("exit",()=>console.error(process.resourceUsage().maxRSS))';
  const words = ['--import', tellPeak, CLI_PATH, 'plan', '--fabric', fabric, '--tenants', tenants, '--json'];
  const startMs = performance.now();
  const { stderr } = await promisify(execFile)(process.execPath, words, { maxBuffer: 1e9 });
  return [{ name: `a plan of ${size} tenants`, tookMs: performance.now() - startMs, peakBytes: 1024 * stderr }];
}

/** The most pairs of hosts that the allocator takes. */
async function full(scope) {
  const { allocator, hosts, measure, areEnforced } = await serveFleet(scope, 4096);
  const tenants = range(244).map((i) => {
    const own = range(128).map((j) => [hosts[(17 * i + 32 * j) % hosts.length], 1]);
    return { name: `t${i}`, vms: 128, guarantee: '10Mbit', hosts: Object.fromEntries(own) };
  });
  const admit = async () => {
    for (const tenant of tenants) await allocator.client.add(tenant);
    await areEnforced(allocator);
  };
  return [await measure(`${tenants.length} tenants of 128 hosts`, allocator, admit)];
}

export default async function measure({ say, only = 'tenant,batch,plan,full' }) {
  const atBothSizes = (run) => [1000, 10_000].map((size) => (scope) => run(scope, size));
  const cases = {
    tenant: [(scope) => largeTenant(scope, 4096)],
    batch: atBothSizes(batch),
    plan: atBothSizes(plan),
    full: [full],
  };
  const rows = [];
  for (const run of only.split(',').flatMap((name) => cases[name])) {
    const undo = [];
    try {
      rows.push(...(await run({ teardown: (step) => undo.unshift(step) })));
      say(`measured ${rows.at(-1).name}`);
    } finally {
      for (const step of undo) await step();
    }
  }
  return { rows };
}

export function describe({ rows }) {
  return table(
    ['Case', 'Time', 'Slowest answer', 'Peak memory'],
    rows.map(({ name, tookMs, slowestMs, peakBytes }) => [
      name,
      `${(tookMs / 1000).toFixed(1)} s`,
      slowestMs === undefined ? '' : `${slowestMs.toFixed(0)} ms`,
      `${(peakBytes / 1e6).toFixed(0)} MB`,
    ]),
  );
}
