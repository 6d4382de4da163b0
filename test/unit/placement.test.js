import test from 'ava';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { checkTenant } from '../../dist/model/tenant.js';
import { atOnce } from '../../dist/model/work.js';
import { place } from '../../dist/placement/place.js';
import { anyFabric, anyTenants, fabricOf, racksFile, SEEDED, tenantOf } from '../support/fabrics.js';
import { admit, assertSound, hostsOf, total } from '../support/invariants.js';

test('each tenant holds its hose on a tree, and nothing is overbooked', (t) => {
  let crossings = 0;
  const property = fc.property(anyFabric(), anyTenants(), (fabric, specs) => {
    const { ledger, tenants } = admit(fabric, specs);
    assertSound(ledger, tenants);
    crossings += total(tenants.map(({ links }) => links.size));
  });
  fc.assert(property, { ...SEEDED, numRuns: 300 });
  t.true(crossings > 1000);
});

test('removing a tenant frees exactly what it took', (t) => {
  const property = fc.property(anyFabric(), anyTenants(), fc.nat(), (fabric, specs, pick) => {
    const { ledger, tenants } = admit(fabric, specs);
    fc.pre(tenants.length > 0);
    const [gone] = tenants.splice(pick % tenants.length, 1);
    ledger.release(gone);
    assertSound(ledger, tenants);
    assert.equal(admit(fabric, [gone.spec], ledger).tenants.length, 1);
  });
  t.notThrows(() => fc.assert(property, { ...SEEDED, numRuns: 200 }));
});

test('a tenant that greedy filling would refuse is placed', (t) => {
  const file = racksFile([2, 1], { slots: 2 });
  file.hosts.h3.slots = 1;
  file.links.at(-1).speed = '110Mbit';
  const { tenants } = admit(fabricOf(file), [tenantOf('a', 100e6, 5)]);
  t.deepEqual(tenants.map(hostsOf), [{ h1: 2, h2: 2, h3: 1 }]);
});

test('a tenant takes the lowest layer that holds it', (t) => {
  const { tenants } = admit(fabricOf(racksFile([2, 2])), [tenantOf('host', 1e6, 10), tenantOf('rack', 1e6, 12)]);
  t.deepEqual(
    tenants.map(({ links }) => links.size),
    [0, 2],
  );
});

test('resizing moves no VM', (t) => {
  const { ledger, tenants } = admit(fabricOf(racksFile([4])), [tenantOf('a', 1e6, { h3: 2, h4: 3 })]);
  ledger.release(tenants[0]);
  const grown = hostsOf(atOnce(place(ledger, tenantOf('a', 1e6, 8), tenants[0])));
  t.true(grown.h3 >= 2 && grown.h4 >= 3 && grown.h3 + grown.h4 === 8);
  t.deepEqual(hostsOf(atOnce(place(ledger, tenantOf('a', 1e6, 3), tenants[0]))), { h4: 3 });
});

test('a tenant whose guarantee changes keeps its hosts and its tree', (t) => {
  const fabric = fabricOf(racksFile([1, 1, 1], { spines: 2 }));
  const { ledger, tenants } = admit(
    fabric,
    ['a', 'b', 'c'].map((name) => tenantOf(name, 1e6, 2, { survivability: 0.5 })),
  );
  for (const before of tenants) {
    ledger.release(before);
    const after = atOnce(place(ledger, { ...before.spec, guarantee: 2e6 }, before));
    t.true([...before.links.keys()].every((link) => after.links.get(link)?.[0] === 2e6));
    ledger.reserve(after);
  }
});

test('a link that is full one way still takes a tenant that mostly goes the other', (t) => {
  const server = (name, host, other) =>
    tenantOf(
      name,
      10e6,
      { [host]: 1, [other]: 1 },
      { inbound: 900e6, vmGuarantees: { server: { host, guarantee: 900e6 } } },
    );
  const { tenants, reasons } = admit(fabricOf(racksFile([2])), [
    server('a', 'h1', 'h2'),
    server('b', 'h2', 'h1'),
    server('c', 'h1', 'h2'),
  ]);
  t.is(tenants.length, 2);
  t.deepEqual(reasons, ['tenant "c" needs 900 Mbit/s out of h1:eth0, where 40 Mbit/s is free: 860 Mbit/s short']);
});

test('survivability by rack is refused where racks are too few, and checked for pins', (t) => {
  const fabric = fabricOf(racksFile([2, 2]));
  const byRack = { survivability: 0.6, faultDomain: 'rack' };
  t.regex(admit(fabric, [tenantOf('a', 1e6, 5, byRack)]).reasons[0], /can use 4 because .* 2 VMs in a rack: 1 short/);
  const check = (size, more) => () => checkTenant(fabric, tenantOf('a', 1e6, size, more));
  t.throws(check({ h1: 2, h2: 1, h3: 2 }, byRack), { message: /3 VMs in the rack of tor1, where .* allows 2/ });
  const vmGuarantees = { x: { host: 'h2', guarantee: 5e6 } };
  t.throws(check(2, { vmGuarantees }), { message: /must be pinned/ });
  t.throws(check({ h1: 2 }, { vmGuarantees }), { message: /names more VMs on h2/ });
});

test('a tenant of a million VMs is refused for its size, even where there are slots for it', (t) => {
  const fabric = fabricOf(racksFile([250], { slots: 4096 }));
  t.deepEqual(admit(fabric, [tenantOf('a', 1e6, 1e6), tenantOf('b', 1e6, 2e6)]).reasons, [
    'tenant "a" has 1000000 VMs, and the limit is 4096',
    'tenant "b" needs 2000000 slots, and the fabric has 1024000 free: 976000 short',
  ]);
});
