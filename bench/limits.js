// The allocator at its stated limits, with keys: one tenant on 4,096 scripted hosts, and a batch of 10,000 tenants.
// Another process asks it who leads throughout, and notes the slowest answer.
import { range } from 'd3-array';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { table } from '../dist/cli/render/output.js';
import { AllocatorClient } from '../dist/index.js';
import { generateFile } from '../dist/simulator/topologies.js';
import { hashOf, makeToken } from '../dist/system/security/access.js';
import { makeKeyFile, pairOf } from '../dist/system/security/keys.js';
import { startAllocator } from '../test/support/allocator.js';
import { scratch } from '../test/support/cli.js';
import { until } from '../test/support/until.js';
import { paperTopology } from './support/datacenter.js';
import { peakResidentBytes } from './support/processes.js';

const PATIENCE_MS = 180_000;

const secretOf = (name) => hashOf(`a key for ${name}`);
const ask = async (child, order) => (child.send(order), (await once(child, 'message'))[0]);

function startChild(scope, name) {
  const child = fork(new URL(`support/${name}.js`, import.meta.url));
  scope.teardown(() => child.kill());
  return child;
}

/** Static switches need no driver, and count as enforcing. Live ones with no driver lend queues. */
function fabricFile(hosts, driver) {
  const file = generateFile(paperTopology({ times: hosts / 1024 }));
  for (const device of Object.values(file.switches)) device.driver = driver;
  return file;
}

async function serve(scope, fabric) {
  const file = scratch(scope);
  const token = makeToken();
  const keys = Object.fromEntries(Object.keys(fabric.hosts).map((name) => [name, pairOf(secretOf(name)).publicKey]));
  const access = file('access.json', { version: 1, keys, tokens: { admin: { role: 'admin', sha256: hashOf(token) } } });
  const { publicKey } = makeKeyFile(file('key'));
  const flags = ['--key', file('key'), '--access', access];
  const watcher = startChild(scope, 'leader-watch');
  const start = async (...more) => {
    const allocator = await startAllocator(scope, fabric, { file, flags: [...flags, ...more], timeoutMs: PATIENCE_MS });
    await ask(watcher, { api: allocator.api, token });
    return { ...allocator, client: new AllocatorClient(allocator.api, { token }) };
  };
  const measure = async (name, { pid }, work) => {
    await ask(watcher, {});
    const startMs = performance.now();
    await work();
    const tookMs = performance.now() - startMs;
    return { name, tookMs, slowestMs: await ask(watcher, {}), peakBytes: peakResidentBytes(pid) };
  };
  return { start, measure, allocatorKey: publicKey };
}

async function largeTenant(scope, size, say) {
  const fabric = fabricFile(size, 'static');
  const { start, measure, allocatorKey } = await serve(scope, fabric);
  const first = await start();
  const hosts = Object.keys(fabric.hosts);
  const secrets = hosts.map(secretOf);
  await ask(startChild(scope, 'fleet'), {
    endpoint: first.agents,
    hosts,
    secrets,
    allocatorKey,
    intervalMs: 4000,
    runs: 'large',
  });
  say('waiting for the hosts');
  const isReady = async () => !/node_responsive.* 0$/m.test(await first.client.metrics());
  await until('the hosts are heard', isReady, PATIENCE_MS, 2000);
  const isEnforced = ({ client }) =>
    until(
      'it is enforced',
      async () => (await client.overview('', 1)).tenants[0].health === 'enforced',
      PATIENCE_MS,
      500,
    );
  const admission = await measure(`a tenant on ${size} hosts`, first, async () => {
    await first.client.add({
      name: 'large',
      vms: size,
      guarantee: '10Mbit',
      hosts: Object.fromEntries(hosts.map((name) => [name, 1])),
    });
    await isEnforced(first);
  });
  say(JSON.stringify(admission));
  await first.kill();
  const killedMs = performance.now();
  const second = await start('--agents', first.agents);
  const startupMs = performance.now() - killedMs;
  const restart = await measure('the same after a restart', second, () => isEnforced(second));
  return [admission, { ...restart, tookMs: restart.tookMs + startupMs }];
}

async function batch(scope, size) {
  const { start, measure } = await serve(scope, fabricFile(size * 1.024, 'none'));
  const allocator = await start();
  const tenants = range(size).map((i) => ({
    name: `t${i}`,
    vms: 2 + (i % 9),
    guarantee: '100Mbit',
    survivability: 0.5,
  }));
  return [await measure(`a batch of ${size} tenants`, allocator, () => allocator.client.addAll(tenants))];
}

export default async function measure({ say, only = 'tenant,batch' }) {
  const cases = {
    tenant: [(scope) => largeTenant(scope, 4096, say)],
    batch: [1000, 10_000].map((size) => (scope) => batch(scope, size)),
  };
  const rows = [];
  for (const run of only.split(',').flatMap((name) => cases[name])) {
    const undo = [];
    try {
      rows.push(...(await run({ teardown: (step) => undo.unshift(step) })));
    } finally {
      for (const step of undo) await step();
    }
  }
  return { rows };
}

export function describe({ rows }) {
  return table(
    ['CASE', 'TIME', 'SLOWEST ANSWER', 'PEAK MEMORY'],
    rows.map(({ name, tookMs, slowestMs, peakBytes }) => [
      name,
      `${(tookMs / 1000).toFixed(1)} s`,
      `${slowestMs.toFixed(0)} ms`,
      `${(peakBytes / 1e6).toFixed(0)} MB`,
    ]),
  );
}
