import test from 'ava';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { place } from '../../dist/placement/place.js';
import { anyFabric, anyTenants, fabricOf, racksFile, SEEDED, tenantOf } from '../support/fabrics.js';
import { admit, total, vmsBehind } from '../support/invariants.js';

const hostsOf = ({ hosts }) => Object.fromEntries([...hosts].map(([{ name }, vms]) => [name, vms]));

test('each tenant holds its hose on a tree, and nothing is overbooked', (t) => {
  let crossings = 0;
  const property = fc.property(anyFabric(), anyTenants(), (fabric, specs) => {
    const { tenants } = admit(fabric, specs);
    for (const tenant of tenants) {
      const { vms, guarantee, survivability } = tenant.spec;
      assert.equal(vmsBehind(tenant, [...tenant.hosts.keys()][0]), vms);
      assert(Math.max(...tenant.hosts.values()) <= (1 - survivability) * vms + 1e-6);
      for (const [link, bps] of tenant.links) {
        assert.equal(bps, guarantee * Math.min(...link.ends.map(({ node }) => vmsBehind(tenant, node, link))));
        crossings++;
      }
    }
    for (const link of fabric.links)
      assert(total(tenants.map(({ links }) => links.get(link) ?? 0)) <= 0.95 * link.speedBps);
    for (const host of fabric.hosts.values())
      assert(total(tenants.map(({ hosts }) => hosts.get(host) ?? 0)) <= host.slots);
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
    for (const link of fabric.links) {
      const users = tenants.filter(({ links }) => links.has(link));
      assert.deepEqual(
        ledger.tenantsOn(link).map(({ spec }) => spec),
        users.map(({ spec }) => spec),
      );
      assert.equal(ledger.freeBps(link), link.reservableBps - total(users.map(({ links }) => links.get(link))));
    }
    for (const host of fabric.hosts.values()) {
      assert.equal(ledger.freeSlots(host), host.slots - total(tenants.map(({ hosts }) => hosts.get(host) ?? 0)));
    }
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
  const grown = hostsOf(place(ledger, tenantOf('a', 1e6, 8), tenants[0]));
  t.true(grown.h3 >= 2 && grown.h4 >= 3 && grown.h3 + grown.h4 === 8);
  t.deepEqual(hostsOf(place(ledger, tenantOf('a', 1e6, 3), tenants[0])), { h4: 3 });
});
