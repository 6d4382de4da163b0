// The files in test/fixtures/0.1.0 were written by that release's own daemons, in one lab.
import test from 'ava';
import { open } from 'lmdb';
import { readFileSync } from 'node:fs';
import { BEST_EFFORT } from '../../dist/agent/datapath/steering.js';
import { recall } from '../../dist/agent/memory.js';
import { RatePlanner } from '../../dist/agent/steering/rate-map.js';
import { recallOrder } from '../../dist/switches/agent/site.js';
import { startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { kernelStateOf } from '../support/steering.js';

const pathOf = (name) => `test/fixtures/0.1.0/${name}.json`;
const stored = (name) => JSON.parse(readFileSync(pathOf(name), 'utf8'));

async function assertWhole(t, file) {
  const { client } = await startAllocator(t, stored('fabric'), { file });
  const { tenants, services } = await client.list();
  t.like(tenants, [
    { name: 'db', guarantee: 20e6, limit: 60e6, hosts: { h1: 1, h2: 1 }, queue: 'dedicated', degraded: undefined },
    { name: 'web', guarantee: 10e6, outside: 5e6, aliases: ['www'], hosts: { h1: 1, h3: 1 }, degraded: undefined },
    { name: 'shop', guarantee: 1e6, vms: 0 },
  ]);
  t.like(services, [{ name: 'storage', guarantee: 10e6, vms: 3 }]);
}

test('the store of 0.1.0 opens whole', async (t) => {
  const file = scratch(t);
  const db = open({ path: file('state'), noSubdir: false, encoding: 'json' });
  for (const [key, value] of Object.entries(stored('store'))) db.putSync(key, value);
  await db.close();
  await assertWhole(t, file);
});

test('a backup of 0.1.0 opens whole', async (t) => {
  const file = scratch(t);
  t.like(await qshare(['store', 'import', pathOf('backup'), '--state-dir', file('state')]), { status: 0 });
  await assertWhole(t, file);
});

test("an agent's memory of 0.1.0 keeps its attachments and its tenants, and enforces", (t) => {
  const file = scratch(t);
  file('agent.json', stored('agent'));
  const { attachments, state } = recall(file(''));
  const before = stored('agent');
  t.deepEqual(
    [...attachments].map(([name, { tenant, macs }]) => ({ interface: name, tenant, macs })),
    before.attachments.map(({ interface: name, tenant, macs }) => ({ interface: name, tenant, macs })),
  );
  const { generation, uplink, tenants, limits } = before.state;
  t.like(state, { mode: 'enforce', generation, uplink, limits });
  t.like(
    state.tenants,
    tenants.map(({ name, dscp, guaranteeBps, reservationBps }) => ({ name, dscp, guaranteeBps, reservationBps })),
  );
});

test("an agent's memory of an earlier release keeps its addresses, and holds nothing back", (t) => {
  for (const path of [pathOf('agent'), 'test/fixtures/agent-1.json']) {
    const file = scratch(t);
    const text = readFileSync(path, 'utf8');
    file('agent.json', text);
    const { state } = recall(file(''));
    t.is(new RatePlanner('h1').mapOf(state, { ip: '192.0.2.1', port: 7472 }, [1e9]), undefined);
    const vms = state.tenants.map(({ name }, i) => ({ ifindex: i + 1, tenant: name, label: name }));
    const { addresses, tenants } = kernelStateOf(state, vms);
    const covered = JSON.parse(text).state.tenants.flatMap(({ covers }) => covers?.vms ?? []);
    t.true(covered.every((address) => addresses.some((entry) => entry.address === address)));
    t.falsy(tenants.find(({ name }) => name === BEST_EFFORT)?.limited);
  }
});

test("a switch agent's memory, of 0.1.0 or from before it, keeps its order", (t) => {
  for (const path of [pathOf('switch'), 'test/fixtures/switch-1.json']) {
    const file = scratch(t);
    const text = readFileSync(path, 'utf8');
    file('switch.json', text);
    t.like(recallOrder({ name: 'tor1', stateDir: file('') }), JSON.parse(text).order);
  }
});
