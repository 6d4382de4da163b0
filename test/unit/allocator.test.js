import test from 'ava';
import { open } from 'lmdb';
import { readFileSync } from 'node:fs';
import { get } from 'node:http';
import { REVISION } from '../../dist/protocol/revision.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const FABRIC = racksFile([2]);
const DB = { name: 'db', vms: 2, guarantee: '200Mbit', hosts: { h1: 1, h2: 1 } };
const freeSlots = async ({ client }) => (await client.status()).hosts.map((host) => host.freeSlots);

test('tenants are added, shown, resized and removed from the command line', async (t) => {
  const allocator = await startAllocator(t, FABRIC);
  const json = async (...words) => JSON.parse((await allocator.cli('tenant', ...words, '--json')).stdout);
  t.like(await json('add', 'db', '--hosts', 'h1=1,h2=1', '--guarantee', '200Mbit'), { vms: 2, guarantee: 200e6 });
  t.like(await json('resize', 'db', '--guarantee', '12.5MB/s'), { links: [{ reserved: 100e6 }] });
  t.like(await json('list'), { tenants: [{ name: 'db', queue: 'shared', dscp: 63 }] });
  t.regex((await allocator.cli('tenant', 'show', 'db')).stdout, /h1:eth0 – tor1:swp1 +100 Mbit\/s/);
  t.regex((await allocator.cli('status')).stdout, /tor1: the fabric does not say where this switch is/);
  await json('remove', 'db');
  t.deepEqual(await freeSlots(allocator), [10, 10]);
  t.like(await allocator.cli('tenant', 'show', 'db'), { status: 1, stderr: 'qshare: there is no tenant "db"\n' });
});

test('a refusal says what ran out, and changes nothing', async (t) => {
  const allocator = await startAllocator(t, FABRIC);
  const { client, cli, file } = allocator;
  await client.add(DB);
  const before = await client.status();
  await t.throwsAsync(client.add(DB), { message: /already exists/ });
  await t.throwsAsync(client.resize('db', { guarantee: '1Gbit' }), {
    message: /on tor1:swp1, where 950 Mbit\/s is free/,
  });
  const batch = 'tenants:\n- {name: a, vms: 1, guarantee: 1M}\n- {name: b, vms: 18, guarantee: 1M}\n';
  const { status, stderr } = await cli('tenant', 'add', '--tenants', file('t.yaml', batch));
  t.is(status, 1);
  t.regex(stderr, /t.yaml:3: tenant "b" needs 18 slots, .* 1 short; no tenant was added/);
  t.is((await cli('tenant', 'add', 'c', '--vms', '2', '--guarantee', '100')).status, 2);
  t.deepEqual([(await client.status()).tenants, await freeSlots(allocator)], [before.tenants, [9, 9]]);
});

test('the API refuses bad bodies, large ones, and a foreign Host header', async (t) => {
  const { api } = await startAllocator(t, FABRIC);
  const post = async (body) =>
    (await fetch(`${api}/v1/tenants`, { method: 'POST', headers: { 'content-type': 'application/json' }, body }))
      .status;
  t.is(await post('{'), 400);
  t.is(await post(JSON.stringify({ ...DB, colour: 'red' })), 400);
  t.is(await post(JSON.stringify({ name: 'x'.repeat(1 << 20) })), 413);
  const response = await new Promise((resolve) => get(`${api}/v1/status`, { headers: { host: 'evil.test' } }, resolve));
  t.is(response.resume().statusCode, 400);
  t.is(await post(JSON.stringify(DB)), 201);
});

test('an agent gets its whole state, only when it changes, and its usage is scored', async (t) => {
  const allocator = await startAllocator(t, racksFile([3]));
  const agents = ['h1', 'h3', 'h9'].map((host) => scriptedAgent(t, allocator, host));
  const [h1, h3, stranger] = agents;
  await until('all are answered', () => agents.every(({ messages }) => messages.length));
  t.regex(stranger.messages[0].reason, /"h9" is not a host of the fabric/);

  await allocator.client.add(DB);
  await until('h1 hears', () => h1.state.tenants.length);
  t.like(h1.state, {
    uplink: { name: 'eth0', speedBps: 1e9, systemBps: 50e6 },
    tenants: [{ name: 'db', dscp: 63, reservationBps: 200e6, guaranteeBps: 200e6, limited: true }],
  });
  for (const junk of ['{', '{"version":"x"}', `{"version":${REVISION},"type":"report"}`]) await h1.send(junk);
  await h1.report({ tenants: [{ name: 'db', attached: 1, txBps: 100e6, rxBps: 0 }] });
  await until('the usage counts', async () => (await allocator.client.show('db')).usage.factor === 0.5);
  t.is(allocator.log().match(/ignored a message/g).length, 3);
  t.is(h3.messages.length, 1);
});

test('what was acknowledged survives a kill, and a fabric that no longer fits is refused', async (t) => {
  const first = await startAllocator(t, FABRIC);
  const { file } = first;
  await first.client.addAll([{ name: 'z', vms: 3, guarantee: 1e6 }, DB]);
  const before = await first.client.list();
  await first.kill();
  await t.throwsAsync(startAllocator(t, racksFile([2], { speed: '100Mbit' }), { file }), {
    message: /the store does not fit the fabric file: tor1:swp1 lacks 105 Mbit\/s for tenant "db"/,
  });
  t.deepEqual(await (await startAllocator(t, FABRIC, { file })).client.list(), before);
});

async function storeWith(t, records) {
  const file = scratch(t);
  const db = open({ path: file('state'), noSubdir: false, encoding: 'json' });
  for (const [key, value] of Object.entries(records)) db.putSync(key, value);
  await db.close();
  return file;
}

test('a store of format 1 opens whole, and a later format is refused', async (t) => {
  const records = JSON.parse(readFileSync('test/fixtures/store-1.json', 'utf8'));
  const { client } = await startAllocator(t, FABRIC, { file: await storeWith(t, records) });
  t.like((await client.list()).tenants, [
    { name: 'web', vms: 4, guarantee: 50e6, survivability: 0.5, hosts: { h1: 2, h2: 2 }, queue: 'shared' },
    { name: 'db', queue: 'dedicated', dscp: 9, links: [{ reserved: 200e6 }, { reserved: 200e6 }] },
  ]);
  const file = await storeWith(t, { meta: { version: 99, epoch: 1 } });
  await t.throwsAsync(startAllocator(t, FABRIC, { file }), { message: /cannot open the store.*version/ });
});

test('with the allocator down, a command says where it looked', async (t) => {
  const api = `unix:${scratch(t)('none.sock')}`;
  t.like(await qshare(['status', '--api', api]), {
    status: 1,
    stderr: `qshare: cannot reach the allocator at ${api}: is it running?\n`,
  });
});

test('settings may have // comments, and a file with none is refused', async (t) => {
  const file = scratch(t);
  const start = async (text) => (await qshare(['allocator', '--config', file('allocator.json', text)])).stderr;
  t.regex(await start('// ours\n{"fabric": "none.yaml"}'), /none.yaml: no such file/);
  t.regex(await start(''), /has no settings/);
});
