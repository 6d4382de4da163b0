// Two SONiC switches behind real switch agents, and what can go wrong with one of them.
import test from 'ava';
import { existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Router } from 'zeromq';
import { CLI_PATH } from '../../dist/system/files.js';
import { REVISION } from '../../dist/protocol/revision.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { racksFile } from '../support/fabrics.js';
import { startServer } from '../support/servers.js';
import { bareTables, startSonic } from '../support/sonic.js';
import { until } from '../support/until.js';

const TABLES = bareTables(['swp1', 'swp2', 'swp49']);

const schedulerOf = async ({ db }, queue) => `SCHEDULER|${await db.hGet(`QUEUE|${queue}`, 'scheduler')}`;

/** A scheduler outlasts its last queue, until the switch reboots. This leaves out those that no queue names. */
async function inUse(sonic) {
  const dump = await sonic.dump();
  const named = Object.values(dump).map(({ scheduler }) => `SCHEDULER|${scheduler}`);
  return Object.fromEntries(
    Object.entries(dump).filter(([key]) => !key.startsWith('SCHEDULER|') || named.includes(key)),
  );
}

function site(t, name, endpoint) {
  const file = scratch(t);
  const args = [
    'switch-agent',
    '--switch',
    name,
    '--allocator',
    endpoint,
    '--redis',
    file('redis'),
    '--state-dir',
    file('state'),
  ];
  return {
    boot: () => startSonic(t, file('redis'), TABLES),
    state: file('state'),
    start: () => startServer(t, process.execPath, [CLI_PATH, ...args]),
    cli: (...flags) => qshare([...args, ...flags]),
  };
}

test('a switch that is absent, slow, rebooted or half written is reported and repaired, and holds up no other', async (t) => {
  const allocator = await startAllocator(t, racksFile([2, 2], { device: { driver: 'sonic', remote: true } }), {
    flags: ['--interval', '500ms'],
  });
  const { client } = allocator;
  const hosts = ['h1', 'h2', 'h3', 'h4'].map((name) => scriptedAgent(t, allocator, name));
  const reporting = setInterval(() => hosts.forEach((host) => host.report()), 300);
  t.teardown(() => clearInterval(reporting));
  const [one, two] = ['tor1', 'tor2'].map((name) => site(t, name, allocator.agents));
  const problem = (pattern) =>
    until(`tor2 says ${pattern}`, async () => pattern.test((await client.status()).switches[1].problems.join()));
  const add = (name, ...on) =>
    client.add({ name, vms: 2, guarantee: '100Mbit', hosts: Object.fromEntries(on.map((host) => [host, 1])) });
  const dedicated = (name) =>
    until(`${name} is dedicated`, async () => (await client.show(name)).queue === 'dedicated');

  await one.boot();
  one.start();
  await Promise.all([add('near', 'h1', 'h2'), add('far', 'h3', 'h4')]);
  await dedicated('near');
  await problem(/switch agent does not answer/);
  t.like(await client.show('far'), { queue: 'shared', pinnedBy: 'tor2' });

  let sonic = await two.boot();
  const original = await sonic.dump();
  t.regex((await two.cli('--dry-run')).stdout, /^# tor2\n(HSET .*\n)+$/);
  t.deepEqual(await sonic.dump(), original);
  let agent = two.start();
  await dedicated('far');

  process.kill(sonic.pid, 'SIGSTOP');
  await Promise.all([add('late', 'h3', 'h4'), add('quick', 'h1', 'h2')]);
  await dedicated('quick');
  await until('it counts as silent', async () => (await client.show('late')).pinnedBy === 'tor2');
  process.kill(sonic.pid, 'SIGCONT');
  await dedicated('late');

  await sleep(300);
  const written = await inUse(sonic);
  const repaired = () =>
    until(
      'it is repaired',
      async () => JSON.stringify(Object.keys(await inUse(sonic))) === JSON.stringify(Object.keys(written)),
    );
  t.is(await sonic.db.del([await schedulerOf(sonic, 'swp1|2'), 'QUEUE|swp2|5']), 2);
  await repaired();
  await until('that is logged', () => allocator.log().includes('repaired the queues of'));
  await sonic.kill();
  await problem(/^Redis at /);

  // It reboots with the allocator away.
  await Promise.all([allocator.kill(), agent.kill()]);
  sonic = await two.boot();
  agent = two.start();
  await repaired();
  t.deepEqual(await inUse(sonic), written);
  await agent.kill();
  t.is((await two.cli('--uninstall')).status, 0);
  t.deepEqual(await sonic.dump(), original);
});

test("a deposed leader's order is refused, and so is a port's name that could be a command", async (t) => {
  const router = new Router({ linger: 0 });
  await router.bind('tcp://127.0.0.1:0');
  t.teardown(() => router.close());
  const { boot, start } = site(t, 'tor1', router.lastEndpoint);
  const [sonic, agent] = [await boot(), start()];
  await router.receive();
  const order = (epoch, weight, name = 'swp1') => {
    const device = { driver: 'sonic', queues: 1, reservedQueues: [], reservedWeight: 0, replaceQdisc: false };
    const state = {
      dscpPool: [63],
      controlDscp: 48,
      ports: [{ name, speedBps: 1e9, queues: [{ kind: 'system', weight }] }],
    };
    return router.send([
      'tor1',
      JSON.stringify({ version: REVISION, type: 'apply', generation: { epoch, serial: 1 }, device, state }),
    ]);
  };
  const reply = async () => {
    for (;;) {
      const message = JSON.parse((await router.receive())[1]);
      if (message.type === 'reply') return message;
    }
  };
  await order(20, 7);
  t.like(await reply(), { error: undefined, changed: ['swp1'] });
  await order(30, 8, 'swp1\nqdisc del dev eth0 root');
  await order(10, 9);
  t.like(await reply(), {
    generation: { epoch: 10 },
    error: 'refused a command from an allocator that a later one has replaced',
  });
  t.is(await sonic.db.hGet(await schedulerOf(sonic, 'swp1|1'), 'weight'), '7');
  await until('both are logged', () => /ignored a message: state.ports[^]*a later one/.test(agent.log()));
});

test('a switch is written only in enforce, and its agent remembers that, or obeys with no disk to remember on', async (t) => {
  const allocator = await startAllocator(t, racksFile([2], { device: { driver: 'sonic', remote: true } }), {
    flags: ['--interval', '500ms', '--first-mode', 'observe'],
  });
  const { client, cli } = allocator;
  const hosts = ['h1', 'h2'].map((name) => scriptedAgent(t, allocator, name));
  const reporting = setInterval(() => hosts.forEach((host) => host.report()), 300);
  t.teardown(() => clearInterval(reporting));
  const tor = site(t, 'tor1', allocator.agents);
  const sonic = await tor.boot();
  await sonic.db.hSet('PORT_QOS_MAP|swp1', 'pfc_enable', '1');
  const writes = await sonic.writes();
  let agent = tor.start();
  await client.add({ name: 'db', vms: 2, guarantee: '100Mbit', hosts: { h1: 1, h2: 1 } });
  const untilSwitch = (what, probe) => until(what, async () => probe((await client.mode()).switches[0]));
  await untilSwitch('it has been read', ({ followed }) => followed);
  const refused = await cli('mode', 'enforce');
  t.is(refused.status, 1);
  t.regex(refused.stderr, /tor1: queue 1 of swp1 is lossless.*\n +Run "qshare doctor".*\n.*--force/);
  t.is(await sonic.writes(), writes);

  await sonic.db.del('PORT_QOS_MAP|swp1');
  const original = await sonic.dump();
  await untilSwitch('it is fit', ({ problems }) => !problems.length);
  t.regex((await cli('mode', 'enforce')).stdout, /^The fabric's mode is enforce\..*\n\nFollowed: h1, h2, tor1\n$/);
  t.notDeepEqual(await sonic.dump(), original);

  await agent.kill();
  await untilSwitch('it is missed', ({ problems }) => problems.length);
  t.regex((await cli('mode', 'off')).stdout, /Followed: h1, h2\n\nYet to follow.*: tor1\n +tor1: its switch agent/);
  agent = tor.start();
  await untilSwitch('it has followed', ({ followed }) => followed);
  t.deepEqual(await sonic.dump(), original);
  t.true(JSON.parse(readFileSync(`${tor.state}/switch.json`, 'utf8')).order.state.isReleased);

  await client.setMode({ mode: 'enforce' });
  t.notDeepEqual(await sonic.dump(), original);
  // No file can take the place of a folder.
  rmSync(`${tor.state}/switch.json`);
  mkdirSync(`${tor.state}/switch.json`);
  t.like(await client.setMode({ mode: 'observe' }), { switches: [{ followed: false }] });
  t.deepEqual(await sonic.dump(), original);
  rmSync(`${tor.state}/switch.json`, { recursive: true });
  await untilSwitch('it has stored the order', ({ followed }) => followed);
  t.true(existsSync(`${tor.state}/switch.json`));
  await agent.kill();
});
