import test from 'ava';
import { readdirSync, readFileSync } from 'node:fs';
import { Datacenter } from '../../dist/simulator/datacenter.js';
import { measureScarcity } from '../../dist/simulator/scarcity.js';
import { simulate } from '../../dist/simulator/simulate.js';
import { measureThroughput } from '../../dist/simulator/throughput.js';
import { PAPER_WORKLOAD, tenantsOf } from '../../dist/simulator/workload.js';
import { qshare, scratch } from '../support/cli.js';
import { fabricOf, generated, racksFile, tenantOf } from '../support/fabrics.js';
import { assertExclusive, assertSound, total } from '../support/invariants.js';

const SMALL = ['--k', '4', '--slots', '40', '--mean-vms', '10'];

test('scarcity and gain are those worked out by hand', (t) => {
  const datacenter = new Datacenter(fabricOf(racksFile([3], { device: { queues: 3 } })), 'qshare');
  const [a, b, c] = [
    tenantOf('a', 300e6, { h1: 1, h2: 1 }),
    tenantOf('b', 150e6, { h2: 1, h3: 1 }),
    tenantOf('c', 100e6, { h2: 1, h3: 1 }),
    tenantOf('alone', 100e6, { h1: 1 }),
  ].map((spec) => datacenter.admit(spec));
  t.like(measureScarcity(datacenter), {
    vms: 7,
    linkless: 1 / 4,
    alwaysDedicated: 0,
    dedicated: 2 / 3,
    dscpsNeeded: 2,
  });
  // On h2's link, c is shared and sends 100, which leaves 900 for reservations of 450.
  const all = measureThroughput(datacenter, new Set([a, b, c]));
  t.like(all, { meanGain: 5 / 3, medianGain: 2 });
  t.deepEqual(
    [0, 50, 100].map((percent) => all.utilisation[percent]),
    [0.4, 0.6, 1],
  );
  t.is(all.staticUtilisation[100], 0.55);
  t.like(measureThroughput(datacenter, new Set([b, c])), { dedicated: 1, meanGain: 4 });
});

test('what a tenant cannot use, because another link holds it back, counts only when it is passed on', (t) => {
  const datacenter = new Datacenter(fabricOf(racksFile([4])), 'qshare');
  const tenants = [
    tenantOf('big', 400e6, { h1: 1, h2: 1 }),
    tenantOf('held', 100e6, { h2: 1, h3: 1 }),
    tenantOf('free', 100e6, { h3: 1, h4: 1 }),
  ].map((spec) => datacenter.admit(spec));
  t.like(measureThroughput(datacenter, new Set(tenants)), { meanGain: (2 + 2 + 5) / 3, fairGain: (2 + 2 + 8) / 3 });
});

for (const algorithm of ['qshare', 'literal']) {
  test(`${algorithm} placement fills a fat tree soundly, and no link is over 100% used`, (t) => {
    const fabric = generated('fat-tree', { k: 6, speed: '10Gbit' });
    const datacenter = new Datacenter(fabric, algorithm);
    const requests = tenantsOf({ ...PAPER_WORKLOAD, meanVms: 25, survivability: 0.75 }, 1);
    while (datacenter.refusals < 10) datacenter.admit(requests.next().value);
    assertSound(datacenter.ledger, [...datacenter.tenants]);
    t.true(Math.abs(measureThroughput(datacenter, datacenter.tenants).utilisation[100] - 1) < 1e-9);
    assertExclusive(fabric, [...datacenter.bindings.values()]);
  });
}

test('tenants have the sizes asked for, and arrivals hold the load asked for', (t) => {
  const requests = tenantsOf({ ...PAPER_WORKLOAD, survivability: 0 }, 7);
  t.true(Math.abs(total(Array.from({ length: 20_000 }, () => requests.next().value.vms)) / 20_000 - 49) < 1);
  const experiment = { algorithms: ['qshare'], survivabilities: [0.5], idleShares: [0.5], seeds: [1, 2] };
  const workload = { meanVms: 10, guaranteesBps: [1e6], load: 0.4 };
  const [{ scarcity }] = simulate(generated('fat-tree', { k: 6 }), { ...experiment, ...workload }, () => {}).outcomes;
  t.true(Math.abs(scarcity.slotsFilled.mean - 0.4) < 0.04);
  t.is(scarcity.refused.mean, 0);
});

test('simulate repeats itself, shows progress, and writes tables, JSON and plots', async (t) => {
  const out = scratch(t)('out');
  const args = ['simulate', ...SMALL, '--survivability', '0,50%', '--baseline'];
  const { status, stdout, stderr } = await qshare([...args, '--out', out]);
  t.is(status, 0);
  t.regex(stderr, /run 4 of 4: literal, survivability 0.5, seed 1/);
  t.regex(stdout, /Queue scarcity[^]*0\.5 +literal +\d/);
  t.deepEqual(readdirSync(out), [
    'dedicated.svg',
    'gain.svg',
    'result.json',
    'tables.md',
    'utilisation-0.5.svg',
    'utilisation-0.svg',
  ]);
  t.is((await qshare([...args, '--json'])).stdout, readFileSync(`${out}/result.json`, 'utf8'));
});

test('a generated fabric is one that plan and simulate read', async (t) => {
  const file = scratch(t);
  const { stdout } = await qshare(['fabric', 'generate', 'leaf-spine', '--racks', '3', '--rack-hosts', '2']);
  const fabric = ['--fabric', file('fabric.yaml', stdout)];
  const tenants = file(
    'tenants.yaml',
    'tenants: [{name: a, vms: 6, guarantee: 1G, survivability: 0.6, faultDomain: rack}]',
  );
  const plan = JSON.parse((await qshare(['plan', ...fabric, '--tenants', tenants, '--json'])).stdout);
  t.deepEqual(plan.tenants[0].hosts, { h1: 2, h3: 2, h5: 2 });
  t.like(JSON.parse((await qshare(['simulate', ...fabric, '--json'])).stdout), { fabric: { hosts: 6, links: 12 } });
});

test('bad flags are refused by name', async (t) => {
  for (const [args, message] of [
    [['--k', '5'], /--k: must be even/],
    [['--spines', '2'], /--spines does not apply to a fat-tree/],
    [['--guarantees', '10M,50'], /--guarantees.*"50" needs a unit/],
    [['--load', '0.5', '--refusals', '3'], /--refusals ends a fill/],
    [['--topology', 'jellyfish', '--racks', '5', '--degree', '3'], /5 racks cannot each have 3 neighbours/],
  ]) {
    const { status, stderr } = await qshare(['simulate', ...args]);
    t.is(status, 2);
    t.regex(stderr, message);
  }
});
