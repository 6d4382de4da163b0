// Tree exploration on each kind of fabric, and the generators that make them.
import test from 'ava';
import { generate, generateFile, TOPOLOGIES } from '../../dist/simulator/topologies.js';
import { tenantsOf } from '../../dist/simulator/workload.js';
import { fabricOf, generated, racksFile, tenantOf } from '../support/fabrics.js';
import { admit, assertSound, switchNames } from '../support/invariants.js';

const pairs = (count, guarantee, hosts) => Array.from({ length: count }, (_, i) => tenantOf(`t${i}`, guarantee, hosts));
const fastHosts = { hostSpeed: '100Gbit', speed: '1Gbit' };

test('the fat tree has the paper’s servers, at each oversubscription', (t) => {
  for (const ratio of [1, 4, 16]) {
    const { hosts, links } = generated('fat-tree', { oversubscription: ratio });
    const core = links.filter(({ ends }) => ends.some(({ node }) => node.layer === 3));
    t.deepEqual([hosts.size, (1024 * 10e9) / (core.length * 40e9)], [1024, ratio]);
  }
  t.is(generated('fat-tree', { k: 4 }).switches.size, 20);
  t.throws(() => generated('fat-tree', { oversubscription: 3 }), { message: /3:1 needs 5.33 links/ });
});

test('a Jellyfish is regular, has no cable twice, and follows its seed', (t) => {
  const topology = (seed, degree) => ({
    kind: 'jellyfish',
    ...TOPOLOGIES.jellyfish.parse({ racks: 20, degree, seed }),
  });
  for (const degree of [2, 3, 4, 19]) {
    for (const { ports } of generate(topology(1, degree)).switches.values()) {
      t.is(new Set(ports.flatMap(({ link }) => link.ends.map(({ node }) => node))).size, 1 + 8 + degree);
      t.is(ports.length, 8 + degree);
    }
  }
  t.deepEqual(generateFile(topology(1, 4)), generateFile(topology(1, 4)));
  t.notDeepEqual(generateFile(topology(1, 4)), generateFile(topology(2, 4)));
});

test('tenants between two racks fill every spine and every parallel cable', (t) => {
  const fabric = generated('leaf-spine', { racks: 3, rackHosts: 1, spines: 2, parallel: 2, ...fastHosts });
  const { ledger, tenants } = admit(fabric, pairs(5, 900e6, { h1: 1, h2: 1 }));
  assertSound(ledger, tenants);
  t.is(tenants.length, 4);
});

test('an empty fabric spreads tenants over its spines, though one has room for all', (t) => {
  const { tenants } = admit(fabricOf(racksFile([1, 1, 1], { spines: 2 })), pairs(4, 1e6, { h1: 1, h2: 1 }));
  t.is(tenants.filter((tenant) => switchNames(tenant).includes('spine1')).length, 2);
});

test('a tenant takes one twin switch in one pod and the other twin in the next', (t) => {
  const cables = [
    'tor1 a1 1G',
    'tor1 a2 100M',
    'tor2 b1 100M',
    'tor2 b2 1G',
    'a1 c 1G',
    'a2 c 1G',
    'b1 c 1G',
    'b2 c 1G',
  ];
  const file = racksFile([1, 1]);
  file.links.pop();
  for (const [one, other, speed] of cables.map((cable) => cable.split(' '))) {
    file.switches[other] = {};
    file.links.push({ ends: [`${one}:${other}`, `${other}:${one}`], speed });
  }
  for (const size of [{ h1: 1, h2: 1 }, 11]) {
    const [tenant] = admit(fabricOf(file), [tenantOf('a', 500e6, size)]).tenants;
    t.deepEqual(switchNames(tenant), ['a1', 'b2', 'c', 'tor1', 'tor2']);
  }
});

test('where no spine reaches every rack, a tree goes down and up again', (t) => {
  const file = racksFile([1, 1, 1], { spines: 2 });
  file.links = file.links.filter(({ ends }) => !['tor3:up1', 'tor1:up2'].includes(ends[0]));
  const { ledger, tenants } = admit(fabricOf(file), [
    tenantOf('pinned', 1e6, { h1: 1, h3: 1 }),
    tenantOf('all', 1e6, 28),
  ]);
  assertSound(ledger, tenants);
  t.deepEqual(tenants.map(switchNames), Array(2).fill(['spine1', 'spine2', 'tor1', 'tor2', 'tor3']));
});

test('on a Jellyfish, tenants take the shortest path, and then longer ones', (t) => {
  const fabric = generated('jellyfish', { racks: 16, rackHosts: 1, degree: 3, ...fastHosts });
  const { ledger, tenants } = admit(fabric, pairs(4, 900e6, { h1: 1, h2: 1 }));
  assertSound(ledger, tenants);
  const lengths = tenants.map(({ links }) => links.size);
  t.is(lengths.length, 3, 'each of the three links of the rack carries one');
  t.deepEqual(lengths, lengths.toSorted());
});

for (const [kind, sizes] of Object.entries({
  'fat-tree': { k: 4 },
  'leaf-spine': { racks: 6, rackHosts: 3, parallel: 2 },
  jellyfish: { racks: 12, rackHosts: 2, degree: 3 },
})) {
  test(`a ${kind} fabric fills soundly with tenants that must survive a rack`, (t) => {
    const requests = tenantsOf({ meanVms: 8, guaranteesBps: [1e8, 5e8], survivability: 0.6, faultDomain: 'rack' }, 1);
    const specs = Array.from({ length: 80 }, () => requests.next().value);
    const { ledger, tenants, reasons } = admit(generated(kind, { ...sizes, slots: 20, speed: '4Gbit' }), specs);
    assertSound(ledger, tenants);
    t.true(tenants.length > 20 && reasons.length > 0);
  });
}

test('tenants spread out over a fabric with little load', (t) => {
  const specs = Array.from({ length: 8 }, (_, i) => tenantOf(`t${i}`, 100e6, 4, { survivability: 0.5 }));
  const { tenants } = admit(fabricOf(racksFile([8, 8], { speed: '2Gbit' })), specs);
  t.is(new Set(tenants.flatMap(({ hosts }) => [...hosts.keys()])).size, 16);
});
