// libvirt domains: what is read of them, and how reservations follow them.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { withDomain, withoutDomains } from '../../dist/agent/sources/domains.js';
import { parseDomain } from '../../dist/agent/sources/libvirt-xml.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { domainXml, uuidOf } from '../support/libvirt.js';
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
