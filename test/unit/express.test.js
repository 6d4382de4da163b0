import test from 'ava';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { PortPlans } from '../../dist/allocator/states/port-plans.js';
import { admitAndBind } from '../../dist/binding/plan.js';
import { peerOf } from '../../dist/model/fabric.js';
import { anyFabric, anyTenants, fabricOf, racksFile, SEEDED, tenantOf } from '../support/fabrics.js';
import { total } from '../support/invariants.js';

function allowancesFor(fabric, specs, onChange = () => {}) {
  const { ledger, bindings } = admitAndBind(fabric, specs);
  const leases = { of: (tenant) => ({ binding: bindings.get(tenant), phase: 'dedicated' }) };
  const allowances = new PortPlans({ ledger, leases, remnants: { sharedBpsAt: () => 0 } }, onChange);
  const plan = () =>
    [...fabric.switches.values()].flatMap(({ ports }) =>
      ports.map((port) => ({ port, queues: allowances.queuesAt(port) })),
    );
  return { ledger, allowances, plan };
}

/** The tenant's hosts that can send through the port, by a walk of its tree. */
function hostsBehind(tenant, { node, link }) {
  if (node.kind === 'host') return [node];
  const onward = node.ports.filter((port) => port.link !== link && tenant.links.has(port.link));
  return onward.flatMap((port) => hostsBehind(tenant, peerOf(port)));
}

test('with every VM sending its whole allowance through one port, control traffic keeps its half of the system share', (t) => {
  let allowed = 0;
  const property = fc.property(anyFabric(), anyTenants(), (fabric, specs) => {
    const { ledger, allowances, plan } = allowancesFor(fabric, specs);
    for (const { port, queues } of plan()) {
      const senders = ledger
        .tenantsOn(port.link)
        .flatMap((tenant) => hostsBehind(tenant, port).flatMap((host) => allowances.allowanceOf(tenant, host) ?? []));
      const { speedBps, systemBps } = port.link;
      const queueBps = (speedBps * queues[0].weight) / total(queues.map(({ weight }) => weight));
      assert(total(senders.map(({ bps }) => bps)) <= queueBps - systemBps / 2 + 1);
      assert(total(senders.map(({ burstBytes }) => burstBytes)) <= 1 << 20);
      allowed += senders.length;
    }
  });
  fc.assert(property, { ...SEEDED, numRuns: 200 });
  t.true(allowed > 1000);
});

test('an allowance is a quarter of the guarantee where links have room, shrinks as they fill, and can be turned off', (t) => {
  const pair = (name, bps) => tenantOf(name, bps, { h1: 1, h2: 1 });
  const bpsBeside = (others, more) => {
    const fabric = fabricOf(racksFile([2], more));
    const { ledger, allowances } = allowancesFor(fabric, [pair('db', 80e6), ...others]);
    const host = fabric.hosts.get('h1');
    return allowances.allowanceOf(ledger.tenantsAt(host)[0], host)?.bps;
  };
  const [alone, crowded] = [bpsBeside([]), bpsBeside([pair('big', 870e6)])];
  t.true(alone === 20e6, String(alone));
  t.true(crowded > (0.8 * 25e6 * 80) / 950 && crowded <= (25e6 * 80) / 950, String(crowded));
  t.is(bpsBeside([], { expressShare: 0 }), undefined);
});

test("a tenant's hosts are told again when a neighbour's coming or going changes its allowance, and not otherwise", (t) => {
  const fabric = fabricOf(racksFile([2]));
  const told = [];
  const specs = [tenantOf('db', 200e6, { h1: 1, h2: 1 }), tenantOf('big', 750e6, { h1: 1, h2: 1 })];
  const { ledger, allowances, plan } = allowancesFor(fabric, specs, ({ spec }) => told.push(spec.name));
  const host = fabric.hosts.get('h1');
  const [db, big] = ledger.tenantsAt(host);
  plan();
  const before = allowances.allowanceOf(db, host);
  allowances.forget(fabric.links);
  plan();
  t.deepEqual(told, []);
  allowances.forget(big.links.keys());
  ledger.release(big);
  plan();
  t.deepEqual(told, ['db']);
  t.true(allowances.allowanceOf(db, host).bps > 4 * before.bps);
});
