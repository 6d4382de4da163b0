// The allocator at its stated limits. bench/limits.js has the times.
import test from 'ava';
import { range } from 'd3-array';
import { Ledger } from '../../dist/placement/ledger.js';
import { place } from '../../dist/placement/place.js';
import { startAllocator } from '../support/allocator.js';
import { fabricOf, racksFile, tenantOf } from '../support/fabrics.js';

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
