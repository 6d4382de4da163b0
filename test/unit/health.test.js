// What the allocator says of a promise, and what it will sell, when hosts are not as the fabric file has them.
import test from 'ava';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { uuidOf } from '../support/libvirt.js';
import { until } from '../support/until.js';

const FLAGS = ['--interval', '200ms'];
const pair = (name, bps, hosts = { h1: 1, h2: 1 }) => tenantOf(name, bps, hosts);
const guest = (tenant, n, more) => ({ tenant, id: `vm${n}`, domain: { id: uuidOf(n), sinceMs: n, ...more } });

/** Agents that report five times a second, unless they are `silent`. */
async function start(t, names, { driver = 'static', ...options } = {}) {
  const fabric = racksFile([4], { device: { driver }, ...options });
  const allocator = await startAllocator(t, fabric, { flags: FLAGS });
  const connect = (to, name) => {
    const agent = scriptedAgent(t, to, name);
    agent.more = {};
    const { report } = agent;
    agent.report = () => report(agent.more);
    const timer = setInterval(() => agent.silent || agent.report(), 200);
    t.teardown(() => clearInterval(timer));
    return agent;
  };
  const agents = Object.fromEntries(names.map((name) => [name, connect(allocator, name)]));
  const { client } = allocator;
  const isUp = ({ hosts }) => hosts.filter(({ responsive }) => responsive).length === names.length;
  await until('the agents are heard', async () => isUp(await client.status()));
  const reach = (name, health) =>
    until(`${name} is ${health}`, () => client.show(name).then((tenant) => tenant.health === health && tenant));
  const check = async () => (await allocator.cli('status', '--check')).status;
  const silence = (name) => {
    agents[name].silent = true;
    return until(
      `${name} is silent`,
      async () => !(await client.status()).hosts.find((host) => host.name === name).connected,
    );
  };
  const restart = async () => {
    await allocator.kill();
    return startAllocator(t, fabric, { file: allocator.file, flags: FLAGS });
  };
  return { ...allocator, ...agents, reach, check, silence, restart, connect };
}

test('nine VMs where one was bought show in status, explain and the metrics', async (t) => {
  const { client, h2, h3, reach, check } = await start(t, ['h2', 'h3']);
  await client.add(pair('full', 500e6, { h3: 1, h2: 1 }));
  h2.vms = [guest('full', 2)];
  await reach('full', 'enforced');
  t.is(await check(), 0);

  h3.vms = [3, 4, 5, 6, 7, 8, 9, 10, 11].map((n) => guest('full', n));
  const full = await reach('full', 'broken');
  t.deepEqual([full.enforced, full.uncovered.length], [false, 8]);
  t.like(full.uncovered[0], { host: 'h3', vm: 'vm4', reason: 'has 1 place on h3, and 9 VMs there' });
  t.regex((await client.explain('full')).heldBackBy[0], /vm4 on h3 is not covered/);
  t.regex(await client.metrics(), /tenant_uncovered_vms{tenant="full"} 8/);
  t.regex(await client.metrics(), /tenant_promise_broken{tenant="full"} 1/);
  t.like((await client.overview()).tenants[0], { name: 'full', health: 'broken', uncovered: 8 });
  t.is(await check(), 1);
});

test('a reservation follows a VM that is called "constructor"', async (t) => {
  const { client, h1, h3, reach } = await start(t, ['h1', 'h2', 'h3']);
  h1.vms = [{ ...guest('db', 1), vm: 'primary' }];
  await h1.report();
  await client.add({ ...pair('db', 100e6), vmGuarantees: { primary: { host: 'h1', guarantee: 200e6 } } });
  h3.vms = [{ ...guest('db', 2), vm: 'constructor' }];
  await until('it has followed', async () => (await client.show('db')).hosts.h3);
  t.deepEqual((await reach('db', 'enforced')).hosts, { h1: 1, h3: 1 });
});

test('a VM of a removed tenant is a problem, and one of a pool that is no tenant is not', async (t) => {
  const { client, h1, cli, check } = await start(t, ['h1', 'h2']);
  await client.add(pair('db', 100e6));
  h1.vms = [guest('db', 1), guest('pool', 2, { isImplied: true })];
  await client.remove('db');
  const { strays } = await until('it is seen', () => client.status().then((status) => status.strays.length && status));
  t.deepEqual(strays, [{ tenant: 'db', host: 'h1', vm: 'vm1' }]);
  t.regex((await cli('status')).stdout, /vm1 on h1 is not covered: there is no tenant db/);
  t.regex(await client.metrics(), /^qshare_stray_vms 1/m);
  t.is(await check(), 1);
});

test('a tenant is unknown while its agent is silent, and broken while its host says that it cannot enforce', async (t) => {
  const { client, h1, h2, reach, check } = await start(t, ['h1', 'h2']);
  await client.add(pair('db', 100e6));
  await reach('db', 'enforced');
  h1.silent = true;
  t.like(await reach('db', 'unknown'), { enforced: false, gaps: [{ cause: 'silent', node: 'h1' }] });
  t.is(await check(), 1);
  h1.silent = false;
  const faults = {
    failing: { enforced: false, problems: [{ code: 'failing', message: 'no room' }] },
    unplugged: { isUnplugged: true },
    uncovered: { unenforceable: [{ tenant: 'db', vm: 'vhu0', reason: 'it is vhost-user' }] },
  };
  for (const [cause, more] of Object.entries(faults)) {
    await reach('db', 'enforced');
    h2.more = more;
    t.like(await reach('db', 'broken'), { gaps: [{ cause, node: 'h2' }] });
    h2.more = {};
  }
});

test('a switch that nobody configures leaves its tenants unknown', async (t) => {
  const { client, reach } = await start(t, ['h1', 'h2'], { driver: 'none' });
  await client.add(pair('db', 100e6));
  t.like(await reach('db', 'unknown'), { enforced: false, gaps: [{ cause: 'unmanaged', node: 'tor1' }] });
});

test('on a fifo switch, any host with no agent leaves a tenant unknown until it is declared down', async (t) => {
  const { client, reach } = await start(t, ['h1', 'h2', 'h3'], { driver: 'fifo' });
  await client.add(pair('db', 100e6));
  await until('only h4 is missing', async () => (await client.show('db')).gaps.map(({ node }) => node).join() === 'h4');
  await client.mark('down', ['h4']);
  t.true((await reach('db', 'enforced')).enforced);
});

for (const [ending, end] of Object.entries({
  confirms: (world, next) => world.connect(next, 'h1'),
  'is declared down': (_, next) => next.client.mark('down', ['h1']),
})) {
  test(`what a silent host may still send is not sold again until it ${ending}, even after a restart`, async (t) => {
    const world = await start(t, ['h1', 'h2', 'h3']);
    const rival = pair('web', 800e6, { h2: 1, h3: 1 });
    await world.client.add(pair('db', 800e6));
    await world.reach('db', 'enforced');
    await world.silence('h1');
    const refusal = { message: /tor1:swp2.*h1 may let "db" use the rest until it answers/ };
    await t.throwsAsync(world.client.apply([rival], { prune: true }), refusal);
    await world.client.remove('db');
    await t.throwsAsync(world.client.add(rival), refusal);

    const next = await world.restart();
    for (const name of ['h2', 'h3']) world.connect(next, name);
    await t.throwsAsync(next.client.add(rival), { message: /may let "db" use the rest/ });
    await end(world, next);
    await until('it is sold', () => next.client.add(rival).catch(() => false));
  });
}

test('live hosts give a reservation up at once, and so do hosts that have never had an agent', async (t) => {
  const { client, reach } = await start(t, ['h1', 'h2']);
  for (const hosts of [
    { h1: 1, h2: 1 },
    { h3: 1, h4: 1 },
  ]) {
    await client.add(pair('db', 800e6, hosts));
    if (hosts.h1) await reach('db', 'enforced');
    await client.remove('db');
    await t.notThrowsAsync(client.add(pair(`web${Object.keys(hosts)[0]}`, 800e6, hosts)));
  }
});

test('placement takes live hosts first, and the others when those are full', async (t) => {
  const { client } = await start(t, ['h3', 'h4']);
  const spread = (name) => ({ name, vms: 2, guarantee: 600e6, survivability: 0.5 });
  t.deepEqual((await client.add(spread('db'))).hosts, { h3: 1, h4: 1 });
  t.deepEqual((await client.add(spread('web'))).hosts, { h1: 1, h2: 1 });
  t.regex(Object.keys((await client.add({ name: 'one', vms: 1, guarantee: 1e6 })).hosts).join(), /^h[34]$/);
});

test('an uplink at a tenth of its speed sells a tenth, and degrades those that it already has', async (t) => {
  const { client, h1, reach } = await start(t, ['h1', 'h2']);
  await client.add(pair('db', 300e6));
  await reach('db', 'enforced');
  h1.more = { speedBps: 100e6 };
  t.regex((await reach('db', 'broken')).degraded, /300 Mbit.s is reserved, and h1:eth0 runs at 100 Mbit/);
  await t.throwsAsync(client.add(pair('web', 500e6)), { message: /h1:eth0 runs at 100 Mbit/ });
  await client.resize('db', { guarantee: 200e6 });
  await client.resize('db', { guarantee: 50e6 });
  await reach('db', 'enforced');
  await t.throwsAsync(client.add(pair('web', 50e6)), { message: /runs at 100 Mbit/ });
  h1.more = { speedBps: 1e9 };
  await until('it sells again', () => client.add(pair('web', 500e6)).catch(() => false));
});

test('a host that is declared down holds no queue once its tenant is removed', async (t) => {
  const { client, silence } = await start(t, ['h1', 'h2', 'h3'], { device: { driver: 'none', queues: 2 } });
  const isDedicated = (name) =>
    until(`${name} has the queue`, async () => (await client.show(name)).queue === 'dedicated');
  await client.add(pair('db', 100e6));
  await isDedicated('db');
  await silence('h1');
  await client.mark('down', ['h1']);
  await client.remove('db');
  await client.add(pair('web', 100e6, { h2: 1, h3: 1 }));
  await t.notThrowsAsync(isDedicated('web'));
});

test("a reload and a restart change nothing in a host's state", async (t) => {
  const world = await start(t, ['h1', 'h2']);
  const { client, h1, h2 } = world;
  h2.address = { ip: '192.0.2.2', port: 7472 };
  await client.add(pair('db', 100e6));
  const content = ({ state }) => ({ ...state, generation: undefined });
  await until('h1 knows its peer', () => h1.state.feedback.addresses.h2 && h1.state.tenants.length);
  const before = content(h1);
  h2.silent = true;
  h1.messages.length = 0;
  await client.reload();
  await until('it is told again', () => h1.messages.length);
  const again = world.connect(await world.restart(), 'h1');
  await until('it is told by the next', () => again.messages.length);
  for (const message of [...h1.messages, ...again.messages]) t.deepEqual(content(message), before);
});

test("the command line shows a tenant's report, and refuses a date that is none", async (t) => {
  const { client, cli, h2 } = await start(t, ['h1', 'h2']);
  await client.add(pair('db', 100e6));
  h2.more = { isUnplugged: true };
  await until('it is noted', async () => (await client.report('db')).shortfalls.length, 30_000);
  t.regex(
    (await cli('tenant', 'report', 'db', '--since', '30d')).stdout,
    /had its guarantee for [\d.]+%[^]*No link of h2/,
  );
  t.regex((await cli('tenant', 'report', 'db', '--since', '2026-13-45')).stderr, /is not a date/);
});
