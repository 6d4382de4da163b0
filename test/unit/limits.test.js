// The allocator at its stated limits. bench/limits.js has the times.
import { install } from '@sinonjs/fake-timers';
import test from 'ava';
import { max, pairs, range } from 'd3-array';
import { pino } from 'pino';
import { Peers } from '../../dist/allocator/peers/peers.js';
import { AllocatorChannel } from '../../dist/protocol/transport.js';
import { atOnce } from '../../dist/model/work.js';
import { Ledger } from '../../dist/placement/ledger.js';
import { place } from '../../dist/placement/place.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { fabricOf, racksFile, tenantOf } from '../support/fabrics.js';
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
  async function ask() {
    await (await fetch(`${api}/v1/leader`)).json();
    askedMs.push(performance.now());
    return isAnswered;
  }
  await until('it is answered', ask, 120_000, 10);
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

test('the metrics never show what a dry run would reserve', async (t) => {
  const { client } = await startAllocator(
    t,
    racksFile(Array(10).fill(10), { slots: 100, device: { driver: 'static' } }),
  );
  const tenants = small(0, 3000).map((tenant) => ({ ...tenant, vms: 2, survivability: 0.5 }));
  let isAnswered = false;
  const dryRun = client.apply(tenants, { dryRun: true }).finally(() => (isAnswered = true));
  const reserved = new Set();
  while (!isAnswered)
    for (const [, value] of (await client.metrics()).matchAll(/^qshare_port_reserved\S+ (\S+)$/gm)) reserved.add(value);
  t.is((await dryRun).added.length, tenants.length);
  t.deepEqual([...reserved], ['0']);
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

test.serial(
  'an allocator that is behind with its messages sends a state once, and again only if it was lost',
  async (t) => {
    const log = pino({ level: 'silent' });
    // Within one process, a message has arrived as soon as it is sent.
    const channel = await AllocatorChannel.listenOn('inproc://behind', log);
    const clock = install({ toFake: ['performance'] });
    t.teardown(() => clock.uninstall());
    t.teardown(() => channel.close());
    const ledger = new Ledger(fabricOf(racksFile([2], { device: { driver: 'none' } })));
    let sent = 0;
    let heard = 0;
    // The channel drops what is sent to an agent that it has not heard.
    const wiring = { send: () => heard && sent++, backlogMs: () => channel.backlogMs, driverOf: () => ({}), log };
    const peers = new Peers({ fabric: ledger.fabric, ledger }, { epoch: 1 }, wiring, 20, { onProgress() {} });
    const agent = scriptedAgent(t, { agents: channel.endpoint }, 'h1');
    agent.silent = true;

    // Its greeting and three reports are waiting when its state is worked out.
    for (let i = 0; i < 3; i++) await agent.report();
    peers.tellHost(ledger.fabric.hosts.get('h1'), { intervalMs: 4000, tenants: [] }, 1);
    channel.listen((name, report) => {
      if (++heard === 3) clock.tick(1200);
      peers.hear(name, report);
    });
    await until('all are read', () => heard === 4);
    t.is(sent, 1);

    await agent.report({ generation: undefined });
    await until('it is read', () => heard === 5);
    t.is(sent, 2);
  },
);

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
  const { links } = atOnce(place(new Ledger(fabric), tenantOf('wide', 1e6, hosts)));
  for (const r of racks.keys()) {
    const reserved = [1, 2, 3].map((spine) => links.get(fabric.ports.get(`tor${r + 1}:up${spine}`).link));
    t.deepEqual(reserved, Array(3).fill([(r + 1) * 1e6, (r + 1) * 1e6]));
  }
});
