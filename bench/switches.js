import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { plannedStates } from '../dist/allocator/control/preview.js';
import { admitAndBind } from '../dist/binding/plan.js';
import { openDriver } from '../dist/switches/open.js';
import { run } from '../dist/system/programs.js';
import { startAllocator } from '../test/support/allocator.js';
import { scratch } from '../test/support/cli.js';
import { fabricOf, racksFile, tenantOf } from '../test/support/fabrics.js';
import { ipv4 } from '../test/support/frames.js';
import { bareTables, startSonic } from '../test/support/sonic.js';
import { until } from '../test/support/until.js';
import { formatSpread, spreadOf } from './support/summary.js';

export const about = {
  title: 'Writing switches',
  runs: 15,
  method:
    "Every port of a 48-port switch is reweighted, on Linux under traffic and in SONiC's Redis. Then one distant " +
    'switch confirms a change, and then sixteen do.',
};

export const sandbox = { datapath: 'bpf' };

const PORTS = Array.from({ length: 48 }, (_, i) => `swp${i + 1}`);
const ROUND_TRIP_MS = 20;
const everyHost = (file) => Object.fromEntries(Object.keys(file.hosts).map((host) => [host, 1]));

/** Every tenant is on every port, and each turn gives each another weight. */
async function reweight(device, stateDir, runs, during = async () => {}) {
  const file = racksFile([PORTS.length], { device });
  const fabric = fabricOf(file);
  const tor = fabric.switches.get('tor1');
  const states = [0, 1].map((turn) => {
    const { ledger, bindings } = admitAndBind(
      fabric,
      [1, 2, 3, 4, 5, 6].map((n) => tenantOf(`t${n}`, 1e6 * (turn ? 20 * n : 90 + n), everyHost(file))),
    );
    return () => plannedStates(ledger, bindings)(tor);
  });
  const driver = openDriver(tor, stateDir);
  await driver.apply(states[0]());
  const [finish, times] = [await during(states[0]()), []];
  for (let turn = 1; turn <= runs; turn++) {
    const [state, startMs] = [states[turn % 2](), performance.now()];
    if ((await driver.apply(state)).length !== PORTS.length) throw new Error('not every port was reweighted');
    times.push(performance.now() - startMs);
    await sleep(50);
  }
  return { ms: spreadOf(times), ...(await finish?.()) };
}

async function reweightLinux(runs) {
  const { flood, ip } = await import('../test/support/sandbox.js');
  await ip('', 'netns add tor');
  await ip(
    'tor',
    ...PORTS.flatMap((port) => [
      `link add ${port} type veth peer name far-${port}`,
      ...[port, `far-${port}`].flatMap((name) => [`link set dev ${name} addrgenmode none`, `link set dev ${name} up`]),
    ]),
  );
  const stats = async () =>
    JSON.parse(await run('tc', ['-n', 'tor', '-s', '-j', 'qdisc', 'show'])).filter(({ kind }) => kind === 'htb');
  return reweight({ netns: 'tor' }, '', runs, async ({ ports }) => {
    const frames = ports[0].queues.map(({ dscp = 0 }) => ipv4({ dscp, length: 1400 }));
    const stops = [PORTS[0], PORTS[24], PORTS[47]].map((port) => flood('tor', port, 5000, frames));
    await sleep(200);
    return async () => {
      await Promise.all(stops.map((stop) => stop()));
      const total = async (key) => (await stats()).reduce((sum, qdisc) => sum + qdisc[key], 0);
      return { packets: await total('packets'), drops: await total('drops') };
    };
  });
}

async function delayed(scope, socket) {
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect(socket);
    near.on('data', (bytes) => setTimeout(() => far.write(bytes), ROUND_TRIP_MS)).on('close', () => far.destroy());
    far.pipe(near);
    for (const end of [near, far]) end.on('error', () => {});
  });
  scope.teardown(() => server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${server.address().port}`;
}

/** From the answer to a resize until the real allocator has every switch's confirmation. */
async function confirm(scope, count, runs) {
  const [path, file] = [scratch(scope), racksFile(count === 1 ? [2] : Array(count - 1).fill(1))];
  for (const [name, { ports }] of fabricOf(file).switches) {
    await startSonic(scope, path(name), bareTables(ports.map((port) => port.name)));
    file.switches[name] = { driver: 'sonic', redis: await delayed(scope, path(name)) };
  }
  const { client, kill } = await startAllocator(scope, file, { flags: ['--interval', '3600s'] });
  const current = () =>
    until('all confirm', async () => (await client.status()).switches.every((device) => device.current), 30_000, 5);
  const hosts = everyHost(file);
  await client.add({ name: 'wide', vms: Object.keys(hosts).length, guarantee: 1e6, hosts });
  const times = [];
  for (let turn = 0; turn < runs; turn++) {
    await current();
    await (turn % 2
      ? client.add({ name: 'wide', vms: Object.keys(hosts).length, guarantee: 1e6, hosts })
      : client.remove('wide'));
    const startMs = performance.now();
    await current();
    times.push(performance.now() - startMs);
  }
  await kill();
  return spreadOf(times);
}

export default async function measure({ runs }) {
  const undo = [];
  const scope = { teardown: (step) => undo.unshift(step) };
  try {
    const path = scratch(scope);
    await startSonic(scope, path('redis'), bareTables(PORTS));
    const [linux, sonic] = [
      await reweightLinux(runs),
      await reweight({ driver: 'sonic', redis: path('redis') }, path('state'), runs),
    ];
    const [one, sixteen] = [await confirm(scope, 1, runs), await confirm(scope, 16, runs)];
    return { linux, sonic, one, sixteen, sixteenToOne: sixteen.median / one.median };
  } finally {
    for (const step of undo) await step();
  }
}

export function describe({ linux, sonic, one, sixteen, sixteenToOne }) {
  const ms = (spread) => `${formatSpread(spread, 1)} ms`;
  return [
    `48 Linux ports: ${ms(linux.ms)}, with ${linux.drops} of ${linux.packets} packets dropped`,
    `48 SONiC ports: ${ms(sonic.ms)}`,
    `${ROUND_TRIP_MS} ms away, one switch: ${ms(one)}; sixteen: ${ms(sixteen)}, or ${sixteenToOne.toFixed(2)} times as long`,
  ]
    .map((line) => `- ${line}`)
    .join('\n');
}
