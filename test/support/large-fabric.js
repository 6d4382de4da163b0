// An allocator of thousands of hosts, with keys. Another process asks it who leads throughout, and notes the slowest answer.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { AllocatorClient } from '../../dist/index.js';
import { generateFile } from '../../dist/simulator/topologies.js';
import { hashOf, makeToken } from '../../dist/system/security/access.js';
import { makeKeyFile, pairOf } from '../../dist/system/security/keys.js';
import { startAllocator } from './allocator.js';
import { scratch } from './cli.js';
import { until } from './until.js';
import { paperTopology } from './datacenter.js';
import { peakResidentBytes } from './processes.js';

const PATIENCE_MS = 180_000;

const secretOf = (name) => hashOf(`a key for ${name}`);
const ask = async (child, order) => (child.send(order), (await once(child, 'message'))[0]);

function startChild(scope, name) {
  const child = fork(new URL(`${name}.js`, import.meta.url));
  scope.teardown(() => child.kill());
  return child;
}

/** Static switches need no driver, and count as enforcing. Live ones with no driver lend queues. */
export function fabricFile(hosts, driver) {
  const file = generateFile(paperTopology({ times: hosts / 1024 }));
  for (const device of Object.values(file.switches)) device.driver = driver;
  return file;
}

export async function serve(scope, fabric, env) {
  const file = scratch(scope);
  const token = makeToken();
  const keys = Object.fromEntries(Object.keys(fabric.hosts).map((name) => [name, pairOf(secretOf(name)).publicKey]));
  const access = file('access.json', { version: 1, keys, tokens: { admin: { role: 'admin', sha256: hashOf(token) } } });
  const { publicKey } = makeKeyFile(file('key'));
  const flags = ['--key', file('key'), '--access', access];
  const watcher = startChild(scope, 'leader-watch');
  const start = async (...more) => {
    const allocator = await startAllocator(scope, fabric, {
      file,
      flags: [...flags, ...more],
      timeoutMs: PATIENCE_MS,
      env,
    });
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
export async function serveFleet(scope, size, runs, env) {
  const fabric = fabricFile(size, 'static');
  const { start, measure, allocatorKey } = await serve(scope, fabric, env);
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
