// Migration, draining and failures, without an allocator.
import test from 'ava';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { InputError, Refusal } from '../../dist/model/errors.js';
import { atOnce } from '../../dist/model/work.js';
import { Draft } from '../../dist/placement/draft.js';
import { endMigration, evacuate, migrate } from '../../dist/placement/migration.js';
import { place } from '../../dist/placement/place.js';
import { repair } from '../../dist/placement/repair.js';
import { anyTenants, fabricOf, generated, racksFile, SEEDED, tenantOf } from '../support/fabrics.js';
import { admit, assertSound, hostsOf, switchNames } from '../support/invariants.js';

function world(fabric, specs) {
  const { ledger: base, tenants } = admit(fabric, specs);
  const draft = new Draft(base);
  const { ledger } = draft;
  const now = () => tenants.flatMap((tenant) => draft.current(tenant) ?? []);
  const setDown = (...down) => {
    ledger.outages = { ...ledger.outages, down };
    atOnce(repair(draft, tenants));
    assertSound(ledger, now());
    return now();
  };
  return { base, ledger, tenants, draft, now, setDown, ...Object.fromEntries(fabric.hosts) };
}

const reserved = ({ links }) => Object.fromEntries([...links].map(([{ ends }, [bps]]) => [ends[0].id, bps / 1e6]));

test('a migrating VM is reserved for on both hosts, and then on one', (t) => {
  const start = () => {
    const { draft, tenants, h1, h3 } = world(fabricOf(racksFile([2, 1])), [tenantOf('a', 100e6, { h1: 2, h2: 2 })]);
    return [draft, atOnce(migrate(draft, tenants[0], { from: h1, to: h3, vms: 1 }, true)).tenant];
  };
  const [draft, moving] = start();
  t.deepEqual(reserved(moving), { 'h1:eth0': 200, 'h2:eth0': 200, 'h3:eth0': 100, 'tor1:swp49': 100 });
  t.throws(() => atOnce(place(draft.ledger, moving.spec, moving)), { message: /is migrating; finish or cancel/ });
  const done = atOnce(endMigration(draft, moving, 'finish'));
  t.deepEqual(reserved(done), { 'h1:eth0': 100, 'h2:eth0': 200, 'h3:eth0': 100, 'tor1:swp49': 100 });
  t.deepEqual(done.spec.hosts, { h1: 1, h2: 2, h3: 1 });
  t.throws(() => atOnce(endMigration(draft, done, 'finish')), { message: /is not migrating/ });
  t.deepEqual(reserved(atOnce(endMigration(...start(), 'cancel'))), { 'h1:eth0': 200, 'h2:eth0': 200 });
});

test('a whole host’s VMs in migration reserve for the worst moment, when half have moved', (t) => {
  const { draft, tenants, h1 } = world(fabricOf(racksFile([2])), [tenantOf('a', 200e6, 8)]);
  const { tenant, moves } = atOnce(evacuate(draft, tenants[0], new Map([[h1, 8]]), true));
  t.like(moves, [{ from: { name: 'h1' }, to: { name: 'h2' }, vms: 8 }]);
  t.deepEqual(reserved(tenant), { 'h1:eth0': 800, 'h2:eth0': 800 });
  t.deepEqual(reserved(atOnce(endMigration(draft, tenant, 'finish'))), {});
});

test('a VM takes its own guarantee with it, and a move that breaks survivability is refused', (t) => {
  const vmGuarantees = { big: { host: 'h1', guarantee: 150e6 } };
  const spec = tenantOf('a', 100e6, { h1: 1, h2: 2, h3: 1 }, { vmGuarantees, survivability: 0.5 });
  const { draft, tenants, h1, h2, h4 } = world(fabricOf(racksFile([4])), [spec]);
  const move = (more) => atOnce(migrate(draft, tenants[0], { from: h1, vms: 1, ...more }, false)).tenant;
  t.throws(() => move({ to: h4 }), { message: /besides big, which must be moved by name/ });
  t.throws(() => move({ to: h2, vm: 'big' }), { message: /would have 3 VMs on h2, where its survivability allows 2/ });
  t.deepEqual(reserved(move({ to: h4, vm: 'big' })), { 'h2:eth0': 200, 'h3:eth0': 100, 'h4:eth0': 150 });
});

test('when a spine fails, tenants that fit move to the other, and the rest are degraded until it returns', (t) => {
  const file = racksFile([3, 3, 1], { spines: 2 });
  const specs = [1, 2, 3].map((i) => tenantOf(`t${i}`, 400e6, { [`h${i}`]: 1, [`h${i + 3}`]: 1 }));
  const { tenants, setDown } = world(fabricOf(file), specs);
  const spine = switchNames(tenants[0])[0];
  const after = setDown(spine);
  t.deepEqual(after.map(hostsOf), tenants.map(hostsOf));
  t.deepEqual(
    after.map(({ degraded }) => Boolean(degraded)),
    [false, false, true],
  );
  t.false(switchNames(after[0]).includes(spine));
  t.is(after[1], tenants[1]);
  t.regex(after[2].degraded, /^lost tor\d:up\d, and needs 400 Mbit\/s on tor\d:up\d, where 150 Mbit\/s is free/);
  t.deepEqual(reserved(after[2]), reserved(tenants[2]));
  t.false(setDown().some(({ degraded }) => degraded));
});

test('a host that is down or draining gets no VMs', (t) => {
  const { ledger, setDown } = world(fabricOf(racksFile([3])), [tenantOf('a', 1e6, { h1: 1 })]);
  ledger.outages = { down: [], draining: ['h2'] };
  t.is(setDown('tor1:swp1')[0].degraded, 'has 1 VM on h1, which is cut off');
  t.deepEqual(hostsOf(atOnce(place(ledger, tenantOf('b', 1e6, 2)))), { h3: 2 });
  t.throws(() => atOnce(place(ledger, tenantOf('b', 1e6, 11))), {
    message: /needs 11 slots, and the fabric has 10 free/,
  });
  t.throws(() => atOnce(place(ledger, tenantOf('b', 1e6, { h2: 1 }))), { message: /h2, which is draining/ });
});

test('through any run of resizes, moves and failures, every tenant has its hose or is degraded, and the draft’s base is as it was', (t) => {
  const sizes = { slots: 6, hostSpeed: '1Gbit', speed: '700Mbit' };
  const fabrics = [
    generated('fat-tree', { k: 4, pods: 2, ...sizes }),
    generated('leaf-spine', { racks: 3, rackHosts: 2, parallel: 2, ...sizes }),
    generated('jellyfish', { racks: 6, rackHosts: 2, degree: 3, ...sizes }),
  ];
  const done = {};
  const actions = fc.constantFrom('resize', 'migrate', 'evacuate', 'finish', 'cancel', 'fail', 'return');
  const steps = fc.array(fc.tuple(actions, fc.nat(), fc.nat(), fc.boolean()), { maxLength: 30, size: 'max' });
  const property = fc.property(fc.nat(2), anyTenants({ maxLength: 8 }), steps, (kind, specs, steps) => {
    const fabric = fabrics[kind];
    const { base, ledger, tenants, draft, now, setDown } = world(fabric, specs);
    const pick = ([...items], n) => items[n % items.length];
    for (const [action, n, m, live] of tenants.length ? steps : []) {
      const tenant = pick(now(), n);
      const [from, vms] = pick(tenant.hosts, m);
      const before = now();
      try {
        if (action === 'resize')
          atOnce(draft.replace(tenant, place(ledger, { ...tenant.spec, vms: 1 + (m % 9) }, tenant)));
        else if (action === 'migrate')
          atOnce(migrate(draft, tenant, { from, to: pick(fabric.hosts.values(), n + m), vms: 1 }, live));
        else if (action === 'evacuate') atOnce(evacuate(draft, tenant, new Map([[from, vms]]), live));
        else if (action === 'fail')
          setDown(...ledger.outages.down, pick([...fabric.switches.keys(), ...fabric.ports.keys()], m));
        else if (action === 'return') setDown(...ledger.outages.down.slice(1));
        else atOnce(endMigration(draft, tenant, action));
        done[action] = (done[action] ?? 0) + 1;
      } catch (error) {
        if (!(error instanceof Refusal || error instanceof InputError)) throw error;
        assert(now().every((each, i) => each === before[i]));
      }
      assertSound(ledger, now());
    }
    const placed = now().map(hostsOf);
    assert.deepEqual(setDown().map(hostsOf), placed);
    assertSound(base, tenants);
  });
  fc.assert(property, { ...SEEDED, numRuns: 300, includeErrorInReport: true });
  t.true(Object.values(done).filter((count) => count > 30).length === 7, JSON.stringify(done));
});
