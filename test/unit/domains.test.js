// libvirt domains: what is read of them, and how reservations follow them.
import test from 'ava';
import { mkdirSync, renameSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { withDomain, withoutDomains } from '../../dist/agent/sources/domains.js';
import { parseDomain } from '../../dist/agent/sources/libvirt-xml.js';
import { LibvirtSource } from '../../dist/agent/sources/libvirt.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { scratch } from '../support/cli.js';
import { domainXml, ownedBy, uuidOf } from '../support/libvirt.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

test('metadata is found by its namespace, whatever its prefix', (t) => {
  const read = (metadata) => parseDomain(Buffer.from(domainXml(1, ['vnet0', 'vnet1'], metadata)));
  t.like(read('<vm xmlns="urn:qshare:domain:1" tenant="db" name="primary"><address>FD00:0::1</address></vm>'), {
    id: uuidOf(1),
    tenant: 'db',
    vm: 'primary',
    addresses: ['fd00::1'],
    interfaces: ['vnet0', 'vnet1'],
  });
  t.is(read('<qshare:vm xmlns:qshare="urn:other" tenant="db"/>').tenant, undefined);
  t.throws(() => read('<q:vm xmlns:q="urn:qshare:domain:1" tenant="$(x)"/>'), { message: /is not a name/ });
  t.throws(() => read('<open>'), { message: /cannot be read/ });
});

test("a tap's name that is used again belongs to its new domain, whatever comes late", (t) => {
  const domain = (n, tenant) => ({ id: uuidOf(n), tenant, interfaces: ['vnet0'] });
  const first = withDomain({ attachments: new Map([['tap9', 'manual']]), vmNames: new Map() }, domain(1, 'db'), 0);
  const second = withoutDomains(withDomain(first, domain(2, 'web'), 1), ({ id }) => id === uuidOf(1));
  t.deepEqual(Object.fromEntries(second.attachments), { tap9: 'manual', vnet0: 'web' });
  t.deepEqual([...withDomain(second, { ...domain(3), interfaces: ['vnet0', 'tap9'] }, 2).attachments.keys()], ['tap9']);
});

test('a VM migrates, the allocator restarts, and the old host speaks late: one reservation remains', async (t) => {
  const fabric = racksFile([3], { device: { driver: 'none' } });
  let allocator = await startAllocator(t, fabric);
  const connect = () => Object.fromEntries(['h1', 'h2', 'h3'].map((name) => [name, scriptedAgent(t, allocator, name)]));
  const run = (agent, ...domains) => (
    (agent.vms = domains.map(([n, sinceMs]) => ({ tenant: 'db', domain: { id: uuidOf(n), sinceMs } }))),
    agent.report()
  );
  const hosts = async () =>
    Object.keys((await allocator.client.show('db')).hosts)
      .sort()
      .join();
  const reach = (expected) => until(`it is on ${expected}`, async () => (await hosts()) === expected);
  await allocator.client.add({ name: 'db', vms: 2, guarantee: '100Mbit', hosts: { h1: 1, h2: 1 } });
  let agents = connect();
  await Promise.all([run(agents.h1, [1, 10]), run(agents.h2, [2, 10])]);
  await sleep(200);
  await run(agents.h3, [2, 20]);
  await reach('h1,h2,h3');
  await run(agents.h3);
  await reach('h1,h2');
  await run(agents.h3, [2, 30]);
  await reach('h1,h2,h3');

  await allocator.kill();
  allocator = await startAllocator(t, fabric, { file: allocator.file });
  agents = connect();
  await Promise.all([run(agents.h1, [1, 10]), run(agents.h2, [2, 10]), run(agents.h3, [2, 30])]);
  await sleep(300);
  t.is(await hosts(), 'h1,h2,h3');
  for (let repeat = 0; repeat < 2; repeat++) await run(agents.h2);
  await reach('h1,h3');

  // A host that only says that it has a VM takes nothing from one that runs it.
  await run(agents.h2, [9, 40]);
  await sleep(300);
  t.like(await allocator.client.show('db'), { hosts: { h1: 1, h2: undefined, h3: 1 }, moves: undefined });
  await run(agents.h1);
  await reach('h2,h3');
});

for (const [kind, vms] of Object.entries({ NIC: 2, domain: 1 })) {
  test(`a domain with two NICs migrates with its whole reservation, which was bought by the ${kind}`, async (t) => {
    const allocator = await startAllocator(t, racksFile([3], { device: { driver: 'none' } }));
    await allocator.client.add({ name: 'db', vms: vms + 1, guarantee: '100Mbit', hosts: { h1: 1, h2: vms } });
    const [h1, h2, h3] = ['h1', 'h2', 'h3'].map((name) => scriptedAgent(t, allocator, name));
    const run = (agent, n, nics, sinceMs) => {
      agent.vms = Array(nics).fill({ tenant: 'db', domain: { id: uuidOf(n), sinceMs } });
      return agent.report();
    };
    const show = () => allocator.client.show('db');
    await Promise.all([run(h1, 1, 1, 10), run(h2, 2, 2, 10)]);
    await run(h3, 2, 2, 20);
    await until('it is on its way', async () => (await show()).moves);
    await run(h2, 2, 0);
    await until('it has arrived', async () => !(await show()).moves);
    t.deepEqual((await show()).hosts, { h1: 1, h3: vms });
  });
}

test("a Nova project is a tenant, unless QShare's own metadata or an attachment by hand says otherwise", (t) => {
  const project = '8d5d2e1f0c7b4a6e9f3a1b2c3d4e5f60';
  const nova = (version) =>
    `<n:instance xmlns:n="http://openstack.org/xmlns/libvirt/nova/${version}"><n:owner><n:user uuid="u1">ann</n:user><n:project uuid="${project}">db</n:project></n:owner></n:instance>`;
  const read = (metadata) => parseDomain(Buffer.from(domainXml(1, ['tap0', 'tap1'], metadata)));
  t.deepEqual([read(nova('1.0')).tenant, read(nova('1.1')).tenant], [project, project]);
  const byHand = { attachments: new Map([['tap1', 'manual']]), vmNames: new Map() };
  const tenantsOf = (metadata) => Object.fromEntries(withDomain(byHand, read(metadata), 0).attachments);
  t.deepEqual(tenantsOf(nova('1.1')), { tap0: project, tap1: 'manual' });
  t.deepEqual(tenantsOf(nova('1.1') + ownedBy('web')), { tap0: 'web', tap1: 'web' });
});

test('a status file is noticed when libvirt writes it, with no link event and no interval', async (t) => {
  const file = scratch(t);
  mkdirSync(file('qemu'));
  let isNoticed = false;
  const source = new LibvirtSource(file('qemu'), () => (isNoticed = true));
  t.teardown(() => source.close());
  t.like(await source.read(), { domains: { length: 0 } });
  renameSync(
    file('qemu/one.xml.new', `<domstatus>${domainXml(1, ['vnet0'], ownedBy('db'))}</domstatus>`),
    file('qemu/one.xml'),
  );
  await until('it is noticed', () => isNoticed);
  t.like(await source.read(), { domains: [{ tenant: 'db', interfaces: ['vnet0'] }] });
});
