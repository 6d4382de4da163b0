// Gateways, services and best effort, as the allocator plans and admits them.
import test from 'ava';
import fc from 'fast-check';
import { InsideSubnets } from '../../dist/allocator/peers/inside.js';
import { MAX_ROUTES } from '../../dist/model/addresses.js';
import { prefixHas } from '../../dist/model/ip.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { fabricOf, racksFile, SEEDED } from '../support/fabrics.js';
import { until } from '../support/until.js';

const BACKUP = { match: { tcp: '6000, 8007' }, guarantee: '300Mbit' };
const SITE = { name: 'site', vms: 1, guarantee: '100Mbit', outside: '200Mbit', hosts: { h1: 1 } };
const DB = { name: 'db', vms: 2, guarantee: '100Mbit', hosts: { h1: 1, h3: 1 } };

function fabricWith({ agent = true, ...more } = {}) {
  const file = racksFile([2, 2], { device: { driver: 'none' }, gateways: { fw1: { agent } }, ...more });
  file.links.push({ ends: ['fw1:eth0', 'tor2:swp48'], speed: '1Gbit' });
  return file;
}

function plan(t, fabric, tenants, ...flags) {
  const file = scratch(t);
  return qshare(['plan', '--fabric', file('f.json', fabric), '--tenants', file('t.json', { tenants }), ...flags]);
}
const planned = async (...args) => JSON.parse((await plan(...args, '--json')).stdout);
const mbitsOf = ({ links }) => Object.fromEntries(links.map(({ ends, reserved }) => [ends[0], reserved / 1e6]));

test('plan reserves for the outside up to the gateway, and for a service between its hosts', async (t) => {
  const fabric = fabricWith({
    services: { backup: BACKUP, ring: { preset: 'corosync', guarantee: '10Mbit', hosts: ['h1', 'h2'] } },
  });
  const { tenants, services } = await planned(t, fabric, [SITE]);
  t.deepEqual(mbitsOf(tenants[0]), { 'h1:eth0': 200, 'tor1:swp49': 200, 'fw1:eth0': 200 });
  t.deepEqual(services.map(mbitsOf), [
    { 'h1:eth0': 300, 'h2:eth0': 300, 'h3:eth0': 300, 'h4:eth0': 300, 'tor1:swp49': 600 },
    { 'h1:eth0': 10, 'h2:eth0': 10 },
  ]);
  const { stdout } = await plan(t, fabric, [SITE]);
  for (const kind of [/backup/, /ring/, /best.effort/, /outside/i]) t.regex(stdout, kind);
  t.like((await planned(t, fabric, [SITE, { ...DB, guarantee: '200Mbit' }])).tenants[1], { admitted: false });
});

test('a service reserves on every path that its packets can take', async (t) => {
  const fabric = racksFile([1, 1], { spines: 2, services: { backup: BACKUP } });
  const { services } = await planned(t, fabric, []);
  t.deepEqual(Object.values(mbitsOf(services[0])), Array(6).fill(300));
});

test('best effort is weighted for half of what is unreserved', async (t) => {
  for (const mbits of [10, 100, 500, 890]) {
    const { ports } = await planned(t, racksFile([2, 2]), [{ ...DB, guarantee: `${mbits}Mbit` }]);
    const { queues } = ports.find(({ port }) => port === 'tor1:swp49');
    const shareOf = (kind) =>
      queues.find((queue) => queue.kind === kind).weight / queues.reduce((sum, { weight }) => sum + weight, 0);
    t.true(shareOf('dedicated') >= mbits / 1000, `${mbits} Mbit/s`);
    t.true(shareOf('best-effort') >= (1000 - mbits) / 2000, `${mbits} Mbit/s`);
  }
});

test('a mistake in a service or a gateway is named', async (t) => {
  const service = (more) => fabricWith({ services: { backup: { ...BACKUP, ...more } } });
  for (const [fabric, message] of [
    [service({ match: {} }), /service "backup" matches nothing/],
    [service({ match: { tcp: '70000' } }), /"70000" is not a port/],
    [service({ match: { subnet: '10.0.0.0/33' } }), /10\.0\.0\.0\/33/],
    [service({ match: { udp: Array.from({ length: 129 }, (_, i) => i + 1) } }), /128/],
    [service({ preset: 'cefs' }), /corosync/],
    [service({ hosts: ['h1', 'h9'] }), /"h9", which is not a host/],
    [service({ hosts: ['h1'] }), /needs two hosts/],
    [racksFile([2], { gateways: { fw1: {} } }), /fw1/],
    [racksFile([2], { gateways: { h1: {} } }), /h1/],
  ]) {
    const { status, stderr } = await plan(t, fabric, []);
    t.not(status, 0);
    t.regex(stderr, message);
  }
  t.regex((await plan(t, service({ guarantee: '500Mbit' }), [])).stdout, /service "backup".*tor1:swp49/);
});

test('services follow the fabric file, through reloads and a restart, and take nothing from a tenant', async (t) => {
  const { client, cli, file, kill } = await startAllocator(t, fabricWith());
  const reload = (services) => (file('fabric.json', fabricWith({ services })), client.reload());
  const namesOf = async (allocator) => (await allocator.list()).services?.map(({ name }) => name) ?? [];
  await client.add({ ...DB, guarantee: '300Mbit' });
  await t.throwsAsync(reload({ backup: { ...BACKUP, guarantee: '400Mbit' } }), { message: /service "backup"/ });
  await t.throwsAsync(reload({ db: BACKUP }), { message: /has the name of a tenant/ });
  t.deepEqual(await namesOf(client), []);

  await reload({ backup: BACKUP });
  t.regex((await cli('tenant', 'remove', 'backup')).stderr, /is a service; change it in the fabric file/);
  await t.throwsAsync(client.add({ ...DB, name: 'backup' }), { message: /backup/ });
  for (const words of [['status'], ['tenant', 'explain', 'backup']]) t.regex((await cli(...words)).stdout, /backup/);
  await kill();
  const again = await startAllocator(t, fabricWith({ services: { backup: BACKUP } }), { file });
  t.deepEqual(await namesOf(again.client), ['backup']);
  await t.throwsAsync(again.client.add({ ...DB, name: 'more' }), { message: /tor1:swp49/ });
  file('fabric.json', fabricWith());
  await again.client.reload();
  t.like(await again.client.add({ ...DB, name: 'more' }), { name: 'more' });
});

test('outside can be bought and given up', async (t) => {
  const { client, cli } = await startAllocator(t, fabricWith());
  t.regex(
    (await cli('tenant', 'add', 'site', '--vms', '1', '--guarantee', '100Mbit', '--hosts', 'h1=1')).stdout,
    /reserves nothing/,
  );
  t.is((await cli('tenant', 'resize', 'site', '--outside', '951Mbit')).status, 1);
  await cli('tenant', 'resize', 'site', '--outside', '300Mbit');
  t.like(mbitsOf(await client.show('site')), { 'fw1:eth0': 300 });
  await cli('tenant', 'resize', 'site', '--outside', 'none');
  t.like(await client.show('site'), { outside: undefined, links: { length: 0 } });
});

test("a tenant's tag goes anywhere until its last host is upgraded, and then only to its VMs", async (t) => {
  const allocator = await startAllocator(t, fabricWith({ agent: false }));
  const [h1, h3] = ['h1', 'h3'].map((host) => scriptedAgent(t, allocator, host));
  await allocator.client.add(DB);
  function upgrade(agent, number) {
    agent.vms = [{ tenant: 'db', macs: [`02:00:00:00:01:0${number}`] }];
    agent.own = { macs: [`02:00:00:00:00:0${number}`], ips: [`10.0.0.${number}`], subnets: [], routerMacs: [] };
    return agent.report();
  }
  await upgrade(h1, 1);
  await until('h1 has the tenant', () => h1.state?.tenants.length);
  t.is(h1.state.tenants[0].covers, undefined);
  await upgrade(h3, 3);
  t.deepEqual(await until('h1 knows where the VMs are', () => h1.state.tenants[0].covers), {
    vms: { h1: ['02:00:00:00:01:01'], h3: ['02:00:00:00:01:03'] },
    hosts: ['h1', 'h3'],
  });
});

test('a full store of format 1 with a pool of three DSCPs keeps every tenant and its queue', async (t) => {
  const file = scratch(t);
  await qshare(['store', 'import', 'test/fixtures/backup-1-full.json', '--state-dir', file('state')]);
  const fabric = racksFile([2, 2], { dscpPool: '9,11,48', device: { driver: 'none', maxWeight: 20 } });
  const { tenants } = await (await startAllocator(t, fabric, { file })).client.list();
  t.deepEqual(
    tenants.map(({ name, degraded, queue }) => [name, degraded, queue]),
    Object.entries({ big: 'dedicated', wide: 'shared', far: 'dedicated', solo: 'dedicated' }).map(([name, queue]) => [
      name,
      undefined,
      queue,
    ]),
  );
});

test('no address of a VM ever counts as outside, however many subnets they are in', (t) => {
  const fabric = fabricOf(fabricWith());
  const property = fc.property(fc.array(fc.ipV4(), { maxLength: 200, size: 'max' }), (ips) => {
    const inside = new InsideSubnets();
    inside.replace([], ips);
    const routes = inside.routes(fabric, []);
    return (
      routes.length <= MAX_ROUTES && ips.every((ip) => !routes.find(({ prefix }) => prefixHas(prefix, ip)).isOutside)
    );
  });
  t.notThrows(() => fc.assert(property, { ...SEEDED, numRuns: 20 }));
  t.true(new InsideSubnets().routes(fabric, []).find(({ prefix }) => prefixHas(prefix, '198.51.100.1')).isOutside);
});
