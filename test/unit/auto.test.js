// Tenants with `vms: auto`, on a real allocator with scripted agents.
import test from 'ava';
import { isDeepStrictEqual } from 'node:util';
import { coveredBy, scriptedAgent, startAllocator } from '../support/allocator.js';
import { racksFile } from '../support/fabrics.js';
import { uuidOf } from '../support/libvirt.js';
import { until } from '../support/until.js';

const macOf = (n) => `02:00:00:00:00:0${n}`;
const idOf = (n) => `${uuidOf(n)}/${macOf(n)}`;

async function start(t, tenants, flags = []) {
  const fabric = racksFile([3], { device: { driver: 'none' } });
  const allocator = await startAllocator(t, fabric, { flags: ['--interval', '200ms', ...flags] });
  const { client } = allocator;
  await client.addAll(tenants);
  const agents = Object.fromEntries(['h1', 'h2', 'h3'].map((name) => [name, scriptedAgent(t, allocator, name)]));
  for (const agent of Object.values(agents)) agent.own = { macs: [], ips: [], subnets: [], routerMacs: [] };
  return {
    ...allocator,
    agents,
    /** The host now runs just these domains of shop's. */
    run(host, ...numbers) {
      const vmOf = (n) => ({ tenant: 'shop', id: idOf(n), macs: [macOf(n)], domain: { id: uuidOf(n), sinceMs: n } });
      agents[host].vms = numbers.map(vmOf);
      return agents[host].report();
    },
    reach: (hosts, uncovered = 0) =>
      until(`shop is on ${JSON.stringify(hosts)}`, async () => {
        const shop = await client.show('shop');
        return isDeepStrictEqual([shop.hosts, shop.uncovered?.length ?? 0], [hosts, uncovered]) && shop;
      }),
  };
}

const shop = (more) => ({ name: 'shop', vms: 'auto', guarantee: '300Mbit', ...more });
const reservedOf = ({ links }) => Object.fromEntries(links.map(({ ends, reserved }) => [ends[0], reserved / 1e6]));

test('a reservation grows, moves and shrinks with the VMs', async (t) => {
  const { client, run, reach } = await start(t, [shop()], ['--keep-place', '0s']);
  t.like(await client.show('shop'), { auto: true, vms: 0, warnings: undefined });
  await Promise.all([run('h1', 1), run('h2', 2)]);
  t.deepEqual(reservedOf(await reach({ h1: 1, h2: 1 })), { 'h1:eth0': 300, 'h2:eth0': 300 });
  await run('h3', 2);
  t.like(await reach({ h1: 1, h2: 1, h3: 1 }), { vms: 2 });
  await run('h2');
  t.deepEqual(reservedOf(await reach({ h1: 1, h3: 1 })), { 'h1:eth0': 300, 'h3:eth0': 300 });
  await Promise.all([run('h1'), run('h3')]);
  t.deepEqual((await reach({})).links, []);
});

test('a VM that does not fit is reported, is no destination of the tag, and is covered once there is room', async (t) => {
  const db = { name: 'db', vms: 2, guarantee: '500Mbit', hosts: { h1: 1, h3: 1 } };
  const { client, cli, agents, run, reach } = await start(t, [db, shop()]);
  await Promise.all([run('h1', 1, 2), run('h2', 3)]);
  await reach({ h1: 2, h2: 1 });
  t.deepEqual((await client.room('shop')).hosts, ['h1']);
  t.regex((await cli('tenant', 'room', 'shop', '--hosts', 'h2')).stdout, /h2 +no: it needs 600 Mbit\/s on tor1:swp1/);

  await run('h2', 3, 4);
  t.like(await reach({ h1: 2, h2: 1 }, 1), { enforced: false, uncovered: [{ host: 'h2', vm: idOf(4) }] });
  t.regex((await cli('status')).stdout, /on h2 is not covered: shop needs 600 Mbit\/s on tor1:swp1/);
  t.regex((await client.explain('shop')).heldBackBy.join(), /on h2 is not covered/);
  t.like((await client.overview()).tenants, [{ name: 'shop', uncovered: 1 }]);
  t.regex(await client.metrics(), /qshare_tenant_uncovered_vms\{tenant="shop"\} 1/);
  const toldTo = (host) => agents[host].state.tenants.find(({ name }) => name === 'shop');
  await until('hosts are told', () => coveredBy(toldTo('h1')).length >= 3 && toldTo('h2'));
  t.deepEqual(coveredBy(toldTo('h1')).sort(), [1, 2, 3].map(macOf));
  t.deepEqual(toldTo('h2').covered, [idOf(3)]);

  await client.remove('db');
  await reach({ h1: 2, h2: 2 });
});

test('a VM of a host that is declared down takes its place along to the host that restarts it', async (t) => {
  const { client, run, reach } = await start(t, [shop({ maxVms: 2 })], ['--keep-place', '1h']);
  await Promise.all([run('h1', 1), run('h2', 2)]);
  await reach({ h1: 1, h2: 1 });
  await client.mark('down', ['h2']);
  await run('h3', 2);
  t.like(await reach({ h1: 1, h3: 1 }), { degraded: undefined });
});

test('a counted tenant goes over to auto and back, and keeps its places', async (t) => {
  const { client, agents, run } = await start(t, [shop({ vms: 3, hosts: { h1: 2, h2: 1 } })]);
  await Promise.all([run('h1', 1), run('h2', 2)]);
  await until('they are known', () => coveredBy(agents.h1.state?.tenants[0]).length === 2);
  t.like(await client.resize('shop', { vms: 'auto' }), { auto: true, vms: 2, hosts: { h1: 1, h2: 1 } });
  await t.throwsAsync(client.migrate('shop', { from: 'h1', to: 'h3' }), { message: /follows its VMs by itself/ });
  t.like(await client.resize('shop', { vms: 2 }), { auto: undefined, hosts: { h1: 1, h2: 1 } });
});

test('what only a counted tenant can have is refused beside auto, and maxVms without it', async (t) => {
  const { client } = await start(t, []);
  await t.throwsAsync(client.add(shop({ survivability: 0.5 })), { message: /leave out survivability/ });
  await t.throwsAsync(client.add(shop({ hosts: { h1: 1 } })), { message: /leave out hosts/ });
  await t.throwsAsync(client.add(shop({ vms: 2, maxVms: 3 })), { message: /maxVms, which is for "vms: auto"/ });
  await t.throwsAsync(client.add(shop({ vms: 'many' })), { message: /not "many"; it may also be auto/ });
});

test('a limit reaches the hosts of VMs that have no place, and is never under the guarantee', async (t) => {
  const { client, cli, agents, run, reach } = await start(t, [shop({ maxVms: 1, limit: '2Gbit' })]);
  await run('h1', 1);
  await reach({ h1: 1 });
  await run('h2', 2);
  t.deepEqual(await until('h2 is told', () => agents.h2.state?.limits), { shop: 2e9 });
  t.regex((await cli('tenant', 'resize', 'shop', '--limit', '1Mbit')).stderr, /under its guarantee of 300 Mbit/);
  t.regex((await cli('tenant', 'resize', 'shop', '--limit', '1Gbit')).stdout, /Limit: 1 Gbit/);
  t.like(await client.export(), { tenants: [{ limit: '1Gbit' }] });
  t.is((await client.resize('shop', { limit: null })).limit, undefined);
});
