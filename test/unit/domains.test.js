// libvirt domains: what is read of them, and how reservations follow them.
import test from 'ava';
import { mkdirSync, renameSync } from 'node:fs';
import { withDomain, withoutDomains } from '../../dist/agent/sources/domains.js';
import { parseDomain } from '../../dist/agent/sources/libvirt-xml.js';
import { LibvirtSource } from '../../dist/agent/sources/libvirt.js';
import { scratch } from '../support/cli.js';
import { ClockedAllocator } from '../support/clocked-allocator.js';
import { domainXml, ownedBy, uuidOf } from '../support/libvirt.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const byHand = (name) => new Map([[name, { tenant: 'manual' }]]);
const tenantsIn = (attachments) => Object.fromEntries([...attachments].map(([name, { tenant }]) => [name, tenant]));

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
  const first = withDomain(byHand('tap9'), domain(1, 'db'), 0);
  const second = withoutDomains(withDomain(first, domain(2, 'web'), 1), ({ id }) => id === uuidOf(1));
  t.deepEqual(tenantsIn(second), { tap9: 'manual', vnet0: 'web' });
  t.deepEqual([...withDomain(second, { ...domain(3), interfaces: ['vnet0', 'tap9'] }, 2).keys()], ['tap9']);
});

/** Starts an allocator on a simulated clock, with db on h1 and h2. `run` has a host report just these NICs. */
async function startDb(t, hosts) {
  const db = { name: 'db', vms: hosts.h1 + hosts.h2, guarantee: '100Mbit', hosts };
  const allocator = await ClockedAllocator.start(t, racksFile([3], { device: { driver: 'none' } }), [db]);
  const run = (host, ...vms) => {
    allocator.reports[host] = { vms };
    return allocator.pass(2);
  };
  return { allocator, run };
}

const nicOf = (n, sinceMs) => ({ tenant: 'db', domain: { id: uuidOf(n), sinceMs } });

test.serial(
  'a VM migrates, the allocator restarts, and the old host speaks late: one reservation remains',
  async (t) => {
    const { allocator, run } = await startDb(t, { h1: 1, h2: 1 });
    const hosts = () => Object.keys(allocator.show('db').hosts).sort().join();
    await run('h1', nicOf(1, 10));
    await run('h2', nicOf(2, 10));
    await run('h3', nicOf(2, 20));
    t.is(hosts(), 'h1,h2,h3');
    await run('h3');
    t.is(hosts(), 'h1,h2');
    await run('h3', nicOf(2, 30));
    t.is(hosts(), 'h1,h2,h3');

    await allocator.running.stop();
    await allocator.resume();
    await allocator.pass(2);
    t.is(hosts(), 'h1,h2,h3');
    await run('h2');
    t.is(hosts(), 'h1,h3');

    // A host that only says that it has a VM takes nothing from one that runs it.
    await run('h2', nicOf(9, 40));
    t.like(allocator.show('db'), { hosts: { h1: 1, h2: undefined, h3: 1 }, moves: undefined });
    await run('h1');
    t.is(hosts(), 'h2,h3');
  },
);

for (const [kind, vms] of Object.entries({ NIC: 2, domain: 1 })) {
  test.serial(
    `a domain with two NICs migrates with its whole reservation, which was bought by the ${kind}`,
    async (t) => {
      const { allocator, run } = await startDb(t, { h1: 1, h2: vms });
      await run('h1', nicOf(1, 10));
      await run('h2', nicOf(2, 10), nicOf(2, 10));
      await run('h3', nicOf(2, 20), nicOf(2, 20));
      t.truthy(allocator.show('db').moves);
      await run('h2');
      t.falsy(allocator.show('db').moves);
      t.deepEqual(allocator.show('db').hosts, { h1: 1, h3: vms });
    },
  );
}

test("a Nova project is a tenant, unless QShare's own metadata or an attachment by hand says otherwise", (t) => {
  const project = '8d5d2e1f0c7b4a6e9f3a1b2c3d4e5f60';
  const nova = (version) =>
    `<n:instance xmlns:n="http://openstack.org/xmlns/libvirt/nova/${version}"><n:owner><n:user uuid="u1">ann</n:user><n:project uuid="${project}">db</n:project></n:owner></n:instance>`;
  const read = (metadata) => parseDomain(Buffer.from(domainXml(1, ['tap0', 'tap1'], metadata)));
  t.deepEqual([read(nova('1.0')).tenant, read(nova('1.1')).tenant], [project, project]);
  const tenantsOf = (metadata) => tenantsIn(withDomain(byHand('tap1'), read(metadata), 0));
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
