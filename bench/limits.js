// The allocator at its stated limits, with keys: one tenant on 4,096 scripted hosts, a batch of 10,000 tenants, and as
// many tenants of 128 hosts as it takes. `plan` is given the same batch.
// Another process asks it who leads throughout, and notes the slowest answer.
import { range } from 'd3-array';
import { execFile, fork } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { table } from '../dist/cli/render/output.js';
import { AllocatorClient } from '../dist/index.js';
import { generateFile } from '../dist/simulator/topologies.js';
import { CLI_PATH } from '../dist/system/files.js';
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

/** `runs` names a tenant that has a VM on every host. */
async function serveFleet(scope, size, runs) {
  const fabric = fabricFile(size, 'static');
  const { start, measure, allocatorKey } = await serve(scope, fabric);
  const allocator = await start();
  const hosts = Object.keys(fabric.hosts);
  const order = { endpoint: allocator.agents, hosts, secrets: hosts.map(secretOf), allocatorKey, intervalMs: 4000 };
  const fleet = startChild(scope, 'fleet');
  await ask(fleet, { ...order, hasAddresses: true, runs });
  const isReady = async () => !/node_responsive.* 0$/m.test(await allocator.client.metrics());
  await until('the hosts are heard', isReady, PATIENCE_MS, 2000);
  // The overview lists the tenant in the worst health first. It is large, so it is not asked for while hosts are being told.
  const areEnforced = async ({ client }, laterThan = 0) => {
    const areTold = ({ told, epoch }) => told === size && epoch > laterThan;
    await until('the hosts are told', async () => areTold(await ask(fleet, {})), PATIENCE_MS, 200);
    const worstHealth = async () => (await client.overview('', 1)).tenants[0].health;
    await until('all are enforced', async () => (await worstHealth()) === 'enforced', PATIENCE_MS, 200);
  };
  return { allocator, hosts, start, measure, areEnforced };
}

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
  const { start, measure } = await serve(scope, fabricFile(size * 1.024, 'none'));
  const allocator = await start();
  return [await measure(`a batch of ${size} tenants`, allocator, () => allocator.client.addAll(batchOf(size)))];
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
    ['CASE', 'TIME', 'SLOWEST ANSWER', 'PEAK MEMORY'],
    rows.map(({ name, tookMs, slowestMs, peakBytes }) => [
      name,
      `${(tookMs / 1000).toFixed(1)} s`,
      slowestMs === undefined ? '' : `${slowestMs.toFixed(0)} ms`,
      `${(peakBytes / 1e6).toFixed(0)} MB`,
    ]),
  );
}
