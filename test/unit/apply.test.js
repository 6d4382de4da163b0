// Whole files of tenants, defaults that come back, and renames.
import test from 'ava';
import { readTenants } from '../../dist/system/documents.js';
import { coveredBy, scriptedAgent, startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { fabricOf, racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const FABRIC = racksFile([2, 1], { device: { driver: 'none' } });
const pair = (name, guarantee, more) => ({ name, vms: 2, guarantee, hosts: { h1: 1, h3: 1 }, ...more });

async function start(t, fabric = FABRIC) {
  const allocator = await startAllocator(t, fabric);
  const apply = (tenants, ...flags) =>
    allocator.cli('apply', '--tenants', allocator.file('tenants.json', { tenants }), ...flags);
  const guarantees = async () =>
    Object.fromEntries((await allocator.client.list()).tenants.map(({ name, guarantee }) => [name, guarantee / 1e6]));
  return { ...allocator, apply, guarantees };
}

test('apply adds, changes and prunes, all or nothing, and a second run changes nothing', async (t) => {
  const { apply, guarantees } = await start(t);
  t.is((await apply([pair('a', '100Mbit'), pair('b', '800Mbit')])).stdout, 'Added a.\nAdded b.\n');
  // a can grow only once b has shrunk.
  const swapped = [pair('a', '700Mbit'), pair('b', '100Mbit'), pair('c', '50Mbit')];
  t.deepEqual((await apply(swapped, '--dry-run')).stdout.trimEnd().split('\n'), [
    'Would add c.',
    'Would change a: guarantee.',
    '  guarantee: 100Mbit → 700Mbit',
    'Would change b: guarantee.',
    '  guarantee: 800Mbit → 100Mbit',
  ]);
  const moved = pair('a', '100Mbit', { vms: 3, hosts: { h1: 1, h2: 1, h3: 1 }, aliases: ['x', 'y'] });
  t.regex(
    (await apply([moved], '--dry-run')).stdout,
    /hosts.h2: none → 1\n {2}vms: 2 → 3\n {2}aliases: none → \[x, y\]\n/,
  );
  t.deepEqual(await guarantees(), { a: 100, b: 800 });
  await apply(swapped);
  t.like(await apply(swapped), { status: 0, stdout: 'Nothing to change.\n' });

  const refused = await apply([pair('a', '1Mbit'), pair('d', '999Mbit')], '--prune');
  t.is(refused.status, 1);
  t.regex(refused.stderr, /tenants.json:1: tenant "d" needs 999 Mbit\/s .*; nothing was changed/);
  t.regex((await apply([swapped[0]])).stdout, /kept without --prune: b, c/);
  t.deepEqual(await guarantees(), { a: 700, b: 100, c: 50 });
  await apply([swapped[0]], '--prune');
  t.deepEqual(await guarantees(), { a: 700 });
});

test('apply warns of a tenant for which nothing is reserved', async (t) => {
  const { apply } = await start(t);
  const tenants = [pair('a', '1Mbit'), { name: 'lone', vms: 1, guarantee: '50Gbit' }];
  for (const flags of [['--dry-run'], []])
    t.regex((await apply(tenants, ...flags)).stdout, /lone.\n\nWarning about lone: .* reserves nothing.*\n$/);
});

test('an export applies without a change, plans, and fills another allocator alike', async (t) => {
  const { client, cli, file } = await start(t);
  const vmGuarantees = { big: { host: 'h1', guarantee: '1.5Mbit' } };
  await client.addAll([
    pair('007', '12345bit', { description: 'no: "really" #1', inbound: '2Mbit', vmGuarantees }),
    { name: 'placed', vms: 4, guarantee: '10Mbit', outside: '5Mbit', survivability: 0.5, faultDomain: 'rack' },
    { name: 'shop', aliases: ['1e3'], vms: 'auto', maxVms: 9, guarantee: '1Gbit' },
  ]);
  const exported = async (...flags) => file('export', (await cli('tenant', 'export', ...flags)).stdout);
  for (const flags of [[], ['--json']])
    t.is((await cli('apply', '--prune', '--tenants', await exported(...flags))).stdout, 'Nothing to change.\n');
  const planned = await qshare(['plan', '--json', '--fabric', file('fabric.json'), '--tenants', file('export')]);
  t.deepEqual(
    JSON.parse(planned.stdout).tenants.map(({ admitted }) => admitted),
    [true, true, true],
  );
  const other = await start(t);
  await other.cli('apply', '--tenants', await exported('--hosts'));
  const reservations = async (each) =>
    (await each.list()).tenants.map(({ name, hosts, links }) => [name, hosts, links]);
  t.deepEqual(await reservations(other.client), await reservations(client));

  const listed = await cli('apply', '--tenants', file('list.json', (await cli('tenant', 'list', '--json')).stdout));
  t.regex(listed.stderr, /"qshare tenant export" prints a tenants file/);
});

test('the most tenants that an allocator takes apply, and so does their export', async (t) => {
  t.timeout(300_000);
  const { apply, cli, file } = await start(t);
  const tenants = Array.from({ length: 20_000 }, (_, i) => ({
    name: `customer-${i}`,
    description: 'Ordered through the web shop',
    vms: 'auto',
    guarantee: '1Mbit',
  }));
  t.like(await apply(tenants), { status: 0, stderr: '' });
  const exported = file('export.yaml', (await cli('tenant', 'export')).stdout);
  t.like(await cli('apply', '--prune', '--tenants', exported), { stdout: 'Nothing to change.\n' });
});

test('a rename that would make a 17th alias is refused, with a cure that works', async (t) => {
  const { client, cli, file } = await start(t);
  await client.add(pair('n0', '1Mbit'));
  for (let i = 0; i < 16; i++) await client.rename(`n${i}`, `n${i + 1}`);
  const { status, stderr } = await cli('tenant', 'rename', 'n16', 'n17');
  t.is(status, 2);
  t.regex(stderr, /has 16 aliases.*"qshare tenant resize n16 --aliases LIST"/);
  const exported = file('export', (await cli('tenant', 'export')).stdout);
  t.is((await cli('apply', '--tenants', exported)).stdout, 'Nothing to change.\n');
  await cli('tenant', 'resize', 'n16', '--aliases', 'n0');
  t.like(await client.rename('n16', 'n17'), { aliases: ['n16', 'n0'] });
});

test('null and none restore any default', async (t) => {
  const { client, cli } = await start(t);
  const vmGuarantees = { big: { host: 'h1', guarantee: '20Mbit' } };
  const more = { inbound: '5Mbit', outside: '5Mbit', survivability: 0.5, faultDomain: 'rack', aliases: ['b'] };
  await client.add(pair('a', '10Mbit', { ...more, vmGuarantees, description: 'x' }));
  const grown = await client.resize('a', { inbound: null, vmGuarantees: 'none', guarantee: '30Mbit' });
  t.like(grown, { inbound: undefined, links: [{ reserved: 35e6, reservedFrom: undefined }] });
  const flags = ['outside', 'survivability', 'fault-domain', 'aliases', 'hosts'].flatMap((key) => [`--${key}`, 'None']);
  t.like(await cli('tenant', 'resize', 'a', ...flags, '--description', ''), { status: 0 });
  t.deepEqual((await client.export()).tenants, [{ name: 'a', vms: 2, guarantee: '30Mbit' }]);
  await t.throwsAsync(client.resize('a', { guarantee: null }), { message: /guarantee/ });
});

test("a spreadsheet's CSV reads like YAML, with commas or semicolons", async (t) => {
  const file = scratch(t);
  const read = async (name, content) => (await readTenants(file(name, content), fabricOf(FABRIC))).value;
  const expected = await read('t.json', {
    tenants: [
      pair('007', '1.5Mbit', { description: 'a; b, "c"', survivability: 0.5 }),
      { name: 'shop', vms: 'auto', maxVms: 3, guarantee: '1Gbit' },
    ],
  });
  const commas = `Name,VMs,Guarantee,Hosts,Description,Survivability,Max VMs,
007,2,1.5Mbit,"h1=1, h3=1","a; b, ""c""",50%,,
,,,,,,,
shop,Auto,1 Gbit/s,,,,3,
`;
  const semicolons = `name;vms;guarantee;hosts;description;survivability;maxVms
007;2;1,5 Mbit/s;h1=1 h3=1;"a; b, ""c""";0,5;
shop;auto;1Gbit;;;;3`;
  for (const text of [commas, semicolons, `sep=;\n${semicolons}`]) {
    t.deepEqual(await read('t.CSV', `\ufeff${text.replaceAll('\n', '\r\n')}`), expected);
    t.deepEqual(await read('t.txt', Buffer.from(`\ufeff${text}`, 'utf16le')), expected);
  }
  const refused = (text, message) => t.throwsAsync(read('t.csv', text), { message });
  await refused('name,vms,guarantee\na,1,1Mbit\nb,1,fast\n', /t.csv:3: guarantee: "fast" is not a rate/);
  await refused('name;vms;guarantee\na;1;1,500Mbit\n', /t.csv:2: guarantee: .* no commas/);
  await refused('name,vms,limt\n', /t.csv:1: unknown column "limt"; write limit/);
  await refused('name,vms,guarantee\na,1,1,5Mbit\n', /t.csv:2: "5Mbit" is in a column that has no heading/);
});

function runVms(t, allocator, hosts) {
  return hosts.map((host, i) =>
    Object.assign(scriptedAgent(t, allocator, host), {
      own: { macs: [], ips: [], subnets: [], routerMacs: [] },
      vms: [{ tenant: 'db', id: 'tap0', macs: [`02:00:00:00:00:0${i}`] }],
    }),
  );
}

const held = ({ links, queue, dscp }) => ({ links: links.map(({ reserved }) => reserved), queue, dscp });

test('a renamed tenant keeps its queue and its VMs, which still have the old name', async (t) => {
  const allocator = await start(t);
  const { client, cli, apply, guarantees } = allocator;
  await client.addAll([pair('db', '100Mbit'), pair('web', '50Mbit')]);
  const [h1] = runVms(t, allocator, ['h1', 'h3']);
  const before = await until('it has a queue', async () => {
    const db = await client.show('db');
    return db.queue === 'dedicated' && coveredBy(h1.state.tenants.find(({ name }) => name === 'db')).length === 2 && db;
  });
  await t.throwsAsync(client.rename('db', 'web'), { message: 'tenant "web" already exists' });
  const heard = h1.messages.length;
  t.like(await cli('tenant', 'rename', 'db', 'data'), { status: 0 });
  await until('h1 is told', () => h1.state.aliases?.db === 'data');
  for (const { state } of h1.messages.slice(heard))
    t.like(
      state.tenants.find(({ name }) => name === 'data'),
      { dscp: before.dscp, covers: { vms: { h1: { length: 1 }, h3: { length: 1 } } } },
    );
  await t.throwsAsync(client.add(pair('db', '1Mbit')), { message: /"db", which is an alias of "data"/ });

  t.regex(
    (await apply([pair('store', '100Mbit', { aliases: ['db', 'data'] })])).stdout,
    /Changed store: name, aliases/,
  );
  t.deepEqual(Object.keys(await guarantees()), ['store', 'web']);
  await client.reload();
  t.deepEqual(held(await client.show('store')), held(before));
  t.deepEqual(Object.keys(await guarantees()), ['store', 'web']);
});

test('a renamed host and switch keep every reservation, also once "formerly" is gone', async (t) => {
  let allocator = await start(t);
  const vmGuarantees = { big: { host: 'h1', guarantee: '20Mbit' } };
  await allocator.client.addAll([pair('db', '100Mbit', { vmGuarantees })]);
  runVms(t, allocator, ['h1', 'h3']);
  await until('it has a queue', async () => (await allocator.client.show('db')).queue === 'dedicated');
  await allocator.client.drain(['h1']);
  const before = await allocator.client.show('db');

  const renamed = JSON.parse(JSON.stringify(FABRIC).replaceAll('h1', 'one').replaceAll('tor2', 'leaf'));
  allocator.file('fabric.json', renamed);
  await t.throwsAsync(allocator.client.reload(), { message: /give it "formerly: h1"/ });
  const marked = structuredClone(renamed);
  marked.hosts.one.formerly = 'h1';
  marked.switches.leaf.formerly = 'tor2';
  allocator.file('fabric.json', marked);
  t.like(await allocator.client.reload(), { draining: ['one'], rerouted: { length: 0 } });

  await allocator.kill();
  allocator = await startAllocator(t, renamed, { file: allocator.file });
  const after = await allocator.client.show('db');
  t.like(after, { hosts: { one: 1, h3: 1 }, vmGuarantees: { big: { host: 'one' } } });
  t.deepEqual(held(after), held(before));
  marked.hosts.h2.formerly = 'h3';
  t.throws(() => fabricOf(marked), { message: /h2 was formerly h3, but h3 has that name too/ });
});
