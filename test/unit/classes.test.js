// Binding on switches that choose a queue by class, take small weights, and have queues that are not QShare's.
import test from 'ava';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { plannedStates } from '../../dist/allocator/control/preview.js';
import { admitAndBind } from '../../dist/binding/plan.js';
import { allocateQueues } from '../../dist/binding/queues.js';
import { score } from '../../dist/binding/score.js';
import { reservedAt } from '../../dist/model/hose.js';
import { anyFabric, anyTenants, fabricOf, racksFile, SEEDED, tenantOf } from '../support/fabrics.js';
import { admit, total } from '../support/invariants.js';

/** Follows each tenant's DSCP to a queue as the switch would, and weighs what is reserved in each. */
function assertShares(ledger, bindings, device, maxWeight) {
  const { classes, ports } = plannedStates(ledger, bindings)(device);
  device.ports.forEach((port, i) => {
    const { queues } = ports[i];
    const members = new Map([[undefined, [port.link.systemBps]]]);
    for (const tenant of ledger.tenantsOn(port.link)) {
      const dscp = bindings.get(tenant)?.dscp ?? ledger.fabric.dscps.shared;
      const { index } = (classes ?? queues).find((entry) => entry.dscp === dscp);
      assert(
        index < device.queues && (index === 0 ? !bindings.has(tenant) : !members.has(index)),
        'a dedicated queue is shared',
      );
      members.set(index, [...(members.get(index) ?? []), reservedAt(tenant, port)]);
    }
    const weights = total(queues.map(({ weight }) => weight)) + device.reservedWeight;
    for (const [index, reservations] of members) {
      const { weight } = queues.find((queue) => queue.index === index);
      assert(Number.isInteger(weight) && weight >= 1 && weight <= maxWeight);
      // With no tenant, the system queue has all that reserved queues leave.
      assert(
        BigInt(weight) * BigInt(port.link.speedBps) >= BigInt(total(reservations)) * BigInt(weights),
        `${port.id} gives too little`,
      );
    }
  });
}

for (const maxWeight of [15, 100]) {
  test(`with weights up to ${maxWeight}, in mixed fabrics, no queue's share is ever under its reservation`, (t) => {
    const kinds = [{}, { queueChoice: 'class' }, { queueChoice: 'class', reservedWeight: maxWeight / 5 }].map(
      (kind) => ({ ...kind, maxWeight }),
    );
    const seen = { byClass: 0, shared: 0 };
    const usages = fc.infiniteStream(fc.constantFrom(0, 0.3, 1));
    const property = fc.property(anyFabric({ kinds }), anyTenants(), usages, (fabric, specs, usage) => {
      const { ledger, tenants } = admit(fabric, []);
      let bindings = new Map();
      for (const spec of specs) {
        const arrived = admit(fabric, [spec], ledger).tenants;
        tenants.push(...arrived);
        const candidates = tenants.map((tenant) => ({
          tenant,
          score: score(tenant, usage.next().value),
          binding: bindings.get(tenant),
        }));
        bindings = allocateQueues(ledger, { candidates, changed: arrived.flatMap(({ links }) => [...links.keys()]) });
        for (const device of fabric.switches.values()) assertShares(ledger, bindings, device, maxWeight);
      }
      for (const tenant of tenants) {
        if ([...tenant.links.keys()].some(({ classCounts }) => classCounts.length))
          seen[bindings.has(tenant) ? 'byClass' : 'shared']++;
      }
    });
    fc.assert(property, { ...SEEDED, numRuns: 120 });
    t.true(seen.byClass > 30 && seen.shared > 30, JSON.stringify(seen));
  });
}

test('three tenants in a triangle fit two queues by port, and not by class', (t) => {
  const specs = [
    [1, 2],
    [2, 3],
    [3, 1],
  ].map(([a, b], i) => tenantOf(`t${i}`, 1e6, { [`h${a}`]: 1, [`h${b}`]: 1 }));
  const dedicated = (queueChoice) =>
    admitAndBind(fabricOf(racksFile([3], { device: { queues: 3, queueChoice } })), specs).bindings.size;
  t.deepEqual(['port', 'class'].map(dedicated), [3, 2]);
});

test('a fabric is held to what its drivers declare', (t) => {
  const sonic = (device, more) => fabricOf(racksFile([2], { device: { driver: 'sonic', ...device }, ...more }));
  t.like(sonic().switches.get('tor1'), { queues: 3, maxWeight: 100, queueChoice: 'class' });
  t.deepEqual(sonic({}, { dscpPool: '1-9' }).dscps.all, [1, 2, 6, 7, 9]);
  t.throws(() => sonic({ queues: 7 }), { message: 'queues: a sonic switch has 3 for tenants, with 3, 4, 7 reserved' });
  t.throws(() => sonic({ maxWeight: 255 }), { message: /up to 100/ });
  t.throws(() => sonic({}, { dscpPool: '3-6' }), { message: /besides those that switches reserve/ });
  t.throws(() => sonic({ redis: '192.0.2.1:6379' }), { message: /remote: true/ });
});
