// A fabric that changes under a running allocator.
import test from 'ava';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const fabric = (more) => racksFile([2, 2, 1], { spines: 2, device: { driver: 'none' }, ...more });
const DB = { name: 'db', vms: 2, guarantee: '600Mbit', hosts: { h1: 1, h3: 1 } };
const LOG = { name: 'log', vms: 2, guarantee: '600Mbit', hosts: { h2: 1, h4: 1 } };
const spineOf = ({ links }) => /spine\d/.exec(JSON.stringify(links))[0];
const freeSlots = async ({ client }) => (await client.status()).hosts.map((host) => host.freeSlots);

async function start(t, file = fabric()) {
  const allocator = await startAllocator(t, file, { flags: ['--interval', '200ms', '--drain', '1ms'] });
  const agents = Object.fromEntries(Object.keys(file.hosts).map((host) => [host, scriptedAgent(t, allocator, host)]));
  const dedicated = (name) =>
    until(`${name} is dedicated`, async () => {
      await Promise.all(Object.values(agents).map((agent) => agent.silent || agent.report()));
      const { queue, rebinding } = await allocator.client.show(name);
      return queue === 'dedicated' && !rebinding;
    });
  return { ...allocator, ...agents, dedicated };
}

test('after a failure a tenant has a queue on another tree, and one with no room is degraded until there is some', async (t) => {
  const { client, cli, dedicated, kill, file } = await start(t);
  const first = spineOf(await client.add(DB));
  await dedicated('db');
  t.like(await client.mark('down', [first]), { down: [first], rerouted: ['db'], degraded: [] });
  await dedicated('db');
  const second = spineOf(await client.show('db'));
  t.not(second, first);

  await client.mark('up', [first]);
  await client.add(LOG);
  t.regex((await cli('fabric', 'down', `${second}:swp1`)).stdout, /db is degraded: it lost tor1:up\d, and needs 600/);
  t.like(await cli('fabric', 'down', 'spine9'), {
    status: 1,
    stderr: 'qshare: there is no host, switch or port "spine9"\n',
  });
  await kill();
  const again = await startAllocator(t, fabric(), { file });
  t.regex((await again.cli('status')).stdout, /Down: tor1:up\d\n\ndb is degraded/);
  await again.client.remove('log');
  t.regex((await again.client.show('db')).degraded, /h2 may let "log" use the rest until it answers/);
  for (const host of ['h2', 'h4']) scriptedAgent(t, again, host);
  const db = await until('db has room', () => again.client.show('db').then((now) => !now.degraded && now));
  t.deepEqual([db.degraded, spineOf(db), db.hosts], [undefined, first, DB.hosts]);
});

test('a migration outlives a restart, and leaves one reservation', async (t) => {
  const { client, cli, kill, file, h5 } = await start(t);
  await client.add({ ...DB, guarantee: '100Mbit' });
  t.is((await cli('tenant', 'migrate', 'db', '--from', 'h2', '--to', 'h5')).status, 2);
  t.regex((await cli('tenant', 'migrate', 'db', '--from', 'h3', '--to', 'h5')).stdout, /db +1 +h3 +h5 +both hosts/);
  await until('the new host expects the VM', () => h5.state?.tenants[0]?.reservationBps === 100e6);
  await kill();
  const again = await startAllocator(t, fabric(), { file });
  t.deepEqual(await freeSlots(again), [9, 10, 9, 10, 9]);
  t.regex((await again.cli('tenant', 'migrate', 'db', '--finish')).stdout, /Hosts: h1=1 h5=1\n/);
  t.is((await again.cli('tenant', 'migrate', 'db', '--finish')).status, 1);
  t.deepEqual(await freeSlots(again), [9, 10, 10, 10, 9]);
});

test('a drain moves what it can, names what it cannot, and may be repeated', async (t) => {
  const allocator = await start(t);
  const { client, cli } = allocator;
  await client.add(DB);
  t.deepEqual((await client.add({ name: 'web', vms: 3, guarantee: 1e6 })).hosts, { h1: 3 });
  const { status, stdout, stderr } = await cli('host', 'drain', 'h1');
  t.is(status, 1);
  t.regex(stdout, /web +3 +h1 +h2 +both hosts/);
  t.regex(stderr, /tenant "db" is pinned/);
  t.like(await client.drain(['h1']), { relocations: [{ tenant: 'web', pending: true }], stuck: [{ tenant: 'db' }] });
  await client.endMigration('web', 'finish');
  await client.migrate('db', { from: 'h1', to: 'h2', now: true });
  t.deepEqual(await freeSlots(allocator), [10, 6, 9, 10, 10]);
  await t.throwsAsync(client.add({ ...DB, name: 'x' }), { message: /h1, which is draining/ });
  await t.throwsAsync(client.drain(['h2', 'h9']), { message: /no host "h9"/ });
  t.like(JSON.parse((await cli('host', 'undrain', 'h1', '--json')).stdout), { draining: [] });
  t.truthy(await client.add({ name: 'x', vms: 1, guarantee: 1e6, hosts: { h1: 1 } }));
});

test('a tenant that leaves a dead host is whole at once, and does not wait for that host', async (t) => {
  const allocator = await start(t);
  const { client, dedicated } = allocator;
  const [dead] = Object.keys((await client.add({ name: 'web', vms: 4, guarantee: 1e6, survivability: 0.5 })).hosts);
  await dedicated('web');
  allocator[dead].silent = true;
  t.like(await client.mark('down', [dead]), { degraded: [{ reason: `has 2 VMs on ${dead}, which is cut off` }] });
  t.like(await client.drain([dead]), { relocations: [{ pending: false }], stuck: [] });
  await dedicated('web');
  t.like(await client.show('web'), { degraded: undefined, hosts: { [dead]: undefined } });
});

test('a reload takes new hosts and moves tenants off lost links, and degrades one only if forced', async (t) => {
  const { client, cli, file, dedicated, h1 } = await start(t);
  const reload = (changed, ...flags) => (file('fabric.json', changed), cli('fabric', 'reload', ...flags));
  const first = spineOf(await client.add(DB));
  await dedicated('db');
  const changed = fabric({ dscpPool: '40-50' });
  changed.links = changed.links.filter(({ ends }) => !ends.includes(`${first}:swp1`));
  changed.hosts.h6 = { slots: 4 };
  changed.links.push({ ends: ['h6:eth0', 'tor3:swp2'], speed: '1Gbit' });
  t.regex((await reload(changed)).stdout, /Given a whole tree: db/);
  await dedicated('db');
  t.like(h1.state.tenants, [{ dscp: 40, limited: false }]);
  const before = await client.status();
  t.deepEqual([before.hosts.length, spineOf(before.tenants[0]) === first], [6, false]);

  const slow = fabric({ speed: '400Mbit' });
  t.regex((await reload(slow)).stderr, /lacks 220 Mbit\/s for tenant "db", and no other tree has room/);
  t.regex((await reload(racksFile([2]), '--force')).stderr, /tenant "db" has VMs on h3, which is not in it/);
  t.is((await reload('hosts: [')).status, 2);
  t.deepEqual((await client.show('db')).links, before.tenants[0].links);

  t.regex((await reload(slow, '--force')).stdout, /db is degraded: it needs 600 Mbit\/s/);
  t.true((await client.show('db')).links.every(({ reserved }) => reserved === 380e6));
  t.regex((await reload(fabric())).stdout, /Given a whole tree: db/);
});

test('guarantees that differ by direction and by VM reach hosts and ports, and outlive a restart', async (t) => {
  const { client, cli, kill, file, h1 } = await start(t);
  const size = ['--hosts', 'h1=2,h2=1', '--guarantee', '100Mbit', '--inbound', '400Mbit'];
  t.is((await cli('tenant', 'add', 'db', ...size, '--vm', 'primary@h1=fast')).status, 2);
  const { stdout } = await cli('tenant', 'add', 'db', ...size, '--vm', 'primary@h1=250Mbit');
  t.regex(stdout, /350 Mbit\/s from h1:eth0, 100 Mbit\/s from tor1:swp1/);
  await until('h1 hears', () => h1.state?.tenants.length);
  t.like(h1.state.tenants[0], {
    reservationBps: 350e6,
    guaranteeBps: 100e6,
    namedVms: [{ name: 'primary', guaranteeBps: 250e6 }],
  });
  t.like(h1.state.rates.downlink.tenants, [{ name: 'db', bps: 100e6 }]);
  const { ports, tenants } = await client.status();
  t.deepEqual(
    ports.slice(0, 2).map(({ queues }) => queues.find(({ kind }) => kind === 'dedicated').reserved),
    [100e6, 350e6],
  );
  await kill();
  const flipped = fabric();
  for (const { ends } of flipped.links) ends.reverse();
  const again = await (await startAllocator(t, flipped, { file })).client.show('db');
  t.deepEqual([again.vmGuarantees, again.links[0].reservedFrom], [tenants[0].vmGuarantees, [100e6, 350e6]]);
});
