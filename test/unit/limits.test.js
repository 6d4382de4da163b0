// The allocator at its stated limits. bench/limits.js has the times.
import test from 'ava';
import { max, pairs, range } from 'd3-array';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { pino } from 'pino';
import { Running } from '../../dist/allocator/control/running.js';
import { Checkup } from '../../dist/allocator/observe/health.js';
import { Store } from '../../dist/allocator/store/store.js';
import { Peers } from '../../dist/allocator/peers/peers.js';
import { AllocatorChannel } from '../../dist/protocol/transport.js';
import { Ledger } from '../../dist/placement/ledger.js';
import { place } from '../../dist/placement/place.js';
import { openDriver } from '../../dist/switches/open.js';
import { SLICE_MS } from '../../dist/system/time.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { fabricOf, racksFile, tenantOf } from '../support/fabrics.js';
import { assertSound } from '../support/invariants.js';
import { until } from '../support/until.js';

const small = (first, count) => range(first, first + count).map((i) => ({ name: `t${i}`, vms: 1, guarantee: '1Mbit' }));

test('a tenant past the limit is refused with its whole batch, and fits once another has gone', async (t) => {
  const fabric = racksFile([30], { slots: 1000, device: { driver: 'static' } });
  const first = await startAllocator(t, fabric);
  await first.client.addAll(small(0, 10_000));
  await first.client.addAll(small(10_000, 9999));
  const message = /"t20000" would make 20001 tenants, and the allocator's limit is 20000/;
  await t.throwsAsync(first.client.addAll(small(19_999, 2)), { message });
  await first.kill();

  const { client } = await startAllocator(t, fabric, { file: first.file, timeoutMs: 60_000 });
  await t.throwsAsync(client.show('t19999'), { message: /there is no tenant/ });
  await client.remove('t0');
  t.is((await client.addAll(small(19_999, 2))).tenants.length, 2);
});

/** Checks that other requests wait for no more than half of this one's time, and gives its answer. */
async function withoutStall(t, api, request) {
  const askedMs = [performance.now()];
  let isAnswered = false;
  const answer = request.finally(() => (isAnswered = true));
  while (!isAnswered) {
    await (await fetch(`${api}/v1/leader`)).json();
    askedMs.push(performance.now());
    await sleep(10);
  }
  t.true(max(pairs(askedMs, (one, next) => next - one)) < 0.5 * (askedMs.at(-1) - askedMs[0]));
  return answer;
}

test('a batch or a drain keeps no other request waiting for more than a part of its own time', async (t) => {
  const fabric = racksFile(Array(20).fill(50), { device: { driver: 'static' } });
  const { client, api } = await startAllocator(t, fabric);
  const tenants = small(0, 2500).map((tenant) => ({ ...tenant, vms: 2, survivability: 0.5 }));
  t.is((await withoutStall(t, api, client.addAll(tenants))).tenants.length, tenants.length);
  const { relocations, stuck } = await withoutStall(
    t,
    api,
    client.drain(Object.keys(fabric.hosts).slice(0, 350), true),
  );
  t.true(relocations.length > 100);
  t.deepEqual(stuck, []);
});

test('a reload of a large file keeps no other request waiting for long, and names the line of a mistake', async (t) => {
  const fabric = racksFile(Array(40).fill(50), { device: { driver: 'static' } });
  const { client, api, file } = await startAllocator(t, fabric);
  const save = () => file('fabric.json', JSON.stringify(fabric, undefined, 1));
  fabric.services = { backup: { match: { tcp: '6000-6010' }, guarantee: '7Mbit', hosts: ['h1', 'h2000'] } };
  save();
  await withoutStall(t, api, client.reload());
  t.is((await client.show('backup')).guarantee, 7e6);

  fabric.links.at(-1).ends[0] = 'nowhere:eth0';
  save();
  await t.throwsAsync(client.reload(), { message: /fabric\.json:\d{4,}: .*"nowhere"/ });
});

const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

/** An allocator in this process, whose store is a map. */
function runInMemory(t, { send = () => {}, onRead = () => {} }) {
  const readFabric = () => fabricOf(racksFile([10], { slots: 1000, device: { driver: 'none' } }));
  const disk = new Map();
  const commit = (entries) => entries.forEach(([key, text]) => (text ? disk.set(key, text) : disk.delete(key)));
  const read = () => (onRead(), new Map(disk));
  const timing = { intervalMs: 50, drainMs: 1, switchWrites: 20, promotion: 'interval', probing: 'off' };
  const around = { send, readFabric, driverOf: (device) => openDriver(device, ''), log: pino({ level: 'silent' }) };
  const running = new Running(readFabric(), new Store({ place: 'memory', read, commit }), timing, around);
  running.start();
  t.teardown(() => running.stop());
  return { running, disk };
}

test('a reload lets other work run while it reads the store, and keeps a change that could not wait', async (t) => {
  const { running, disk } = runInMemory(t, { onRead: () => block(2 * SLICE_MS) });
  const { admissions } = running;
  admissions.add([tenantOf('early', 1e6, 1)]);
  const reloading = running.reload(false);
  await nextTurn();
  t.is(running.admissions, admissions);
  admissions.add([tenantOf('urgent', 1e6, 1)]);
  await reloading;
  t.not(running.admissions, admissions);
  t.deepEqual([...running.control.tenants.keys()], ['early', 'urgent']);
  running.admissions.remove('early');
  const { tenants } = new Store({ place: 'memory', read: () => new Map(disk) }).contents;
  t.like(tenants, { length: 1, 0: { spec: { name: 'urgent' } } });
});

test('nothing is told of a long change until it is stored, and a change that cannot wait comes after it', async (t) => {
  const told = new Set();
  const send = (_, { state }) => state.tenants.forEach(({ name }) => told.add(disk.has(`tenant/${name}`)));
  const { running, disk } = runInMemory(t, { send });
  const { admissions, control } = running;
  const { fabric } = control;

  const slowly = (spec) => {
    block(5);
    // As a report would, this has every host's state worked out again.
    control.publisher.touch(fabric.hosts.values());
    control.flush();
    return place(control.ledger, spec);
  };
  const batch = admissions.addInSlices(
    range(200).map((i) => tenantOf(`t${i}`, 1e6, 1)),
    undefined,
    slowly,
  );
  const placed = () => [...fabric.hosts.values()].flatMap((host) => control.ledger.tenantsAt(host)).length;
  await until('it is under way', () => placed() > 40, undefined, 1);
  t.is(control.tenants.size, 0);
  admissions.remove('t199');
  t.is((await batch).length, 200);
  await until('the hosts are told', () => told.size);
  t.deepEqual([...told], [true]);
  t.is(control.tenants.size, 199);
  assertSound(control.ledger, [...control.tenants.values()]);

  // What was found ahead is not taken if another has come first.
  const [early, late] = ['early', 'late'].map((name) => tenantOf(name, 600e6, { h1: 1, h2: 1 }));
  const placer = await admissions.searchAhead([late]);
  admissions.add([early]);
  await t.throwsAsync(admissions.addInSlices([late], undefined, placer), { message: /"late" needs 600 Mbit/ });

  // A host that is being declared down no longer counts as silent, and its tenants are not yet degraded.
  function* look() {
    yield;
    return new Checkup(running.view).of(control.tenants.get('early')).gaps.map(({ reason }) => reason);
  }
  const outagesAfter = (before) => ({ ...before, down: ['h1'] });
  t.regex((await admissions.transactInSlices(look, { outagesAfter })).join(), /being moved off a link/);
});

test('an allocator that is behind with its messages sends a state once, and again only if it was lost', async (t) => {
  const log = pino({ level: 'silent' });
  const channel = await AllocatorChannel.listenOn('tcp://127.0.0.1:0', log);
  t.teardown(() => channel.close());
  const ledger = new Ledger(fabricOf(racksFile([2], { device: { driver: 'none' } })));
  const wiring = { send: channel.send.bind(channel), backlogMs: () => channel.backlogMs, driverOf: () => ({}), log };
  const peers = new Peers(ledger, { epoch: 1 }, wiring, { onProgress() {}, onReport() {} }, 20);
  const agent = scriptedAgent(t, { agents: channel.endpoint }, 'h1');
  agent.silent = true;

  // Its greeting and three reports are waiting when its state is worked out.
  for (let i = 0; i < 3; i++) await agent.report();
  await until('they have arrived', () => channel.socket.readable);
  await sleep(300);
  peers.tellHost(ledger.fabric.hosts.get('h1'), { intervalMs: 4000, tenants: [] }, 1);
  let heard = 0;
  channel.listen((name, report) => {
    if (++heard === 3) block(1200);
    peers.hear(name, report);
  });
  await until('all are read', () => heard === 4 && agent.messages.length);
  await sleep(300);
  t.is(agent.messages.length, 1);

  await agent.report({ generation: undefined });
  await t.notThrowsAsync(until('it is sent again', () => agent.messages.length === 2));
});

test('a mistake deep in a long batch is named by its place', async (t) => {
  const { client } = await startAllocator(t, racksFile([2], { slots: 1000 }));
  const tenants = small(0, 500).with(321, { name: 'bad', vms: 1, guarantee: 'fast' });
  await t.throwsAsync(client.addAll(tenants), { message: /^tenants\[321\]\.guarantee: / });
  t.deepEqual(await client.list(), { tenants: [] });
});

test('racks that are cabled alike reserve what each one sends, on every path', (t) => {
  const racks = Array(40).fill(2);
  const fabric = fabricOf(racksFile(racks, { spines: 3, paths: 'all', slots: 100, speed: '10Gbit' }));
  const hosts = Object.fromEntries(racks.map((_, r) => [`h${2 * r + 1}`, r + 1]));
  const { links } = place(new Ledger(fabric), tenantOf('wide', 1e6, hosts));
  for (const r of racks.keys()) {
    const reserved = [1, 2, 3].map((spine) => links.get(fabric.ports.get(`tor${r + 1}:up${spine}`).link));
    t.deepEqual(reserved, Array(3).fill([(r + 1) * 1e6, (r + 1) * 1e6]));
  }
});
