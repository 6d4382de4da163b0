import test from 'ava';
import { Peer } from '../../dist/allocator/peers/peer.js';
import { Publisher } from '../../dist/allocator/peers/publisher.js';
import { Leases } from '../../dist/binding/leases.js';
import { admitAndBind } from '../../dist/binding/plan.js';
import { planPort } from '../../dist/binding/ports.js';
import { fabricOf, racksFile, tenantOf } from '../support/fabrics.js';
import { playSchedule } from '../support/protocol-world.js';

const SCHEDULES = process.env.QSHARE_LONG ? 10_000 : 200;

async function play(count) {
  const seen = { tagged: 0, crashes: 0, enforced: 0, lapses: 0 };
  for (let seed = 1; seed <= count; seed++)
    for (const [key, value] of Object.entries(await playSchedule(seed))) seen[key] += value;
  return seen;
}

/** One fault can break several invariants, and a schedule ends at the first. */
async function someScheduleFails(message) {
  for (let seed = 1; seed <= 200; seed++) {
    const error = await playSchedule(seed).then(
      () => undefined,
      (failure) => failure,
    );
    if (message.test(error?.message)) return true;
  }
  return false;
}

test(`${SCHEDULES} schedules of lost, repeated and late messages, and of crashes, keep invariants 1, 5, 6, 7 and 10`, async (t) => {
  t.timeout(90 * 60_000);
  const seen = await play(SCHEDULES);
  t.log(seen);
  t.true(seen.tagged > 50 * SCHEDULES && seen.crashes > 2 * SCHEDULES);
  t.true(seen.enforced > 50 * SCHEDULES && seen.lapses > SCHEDULES);
});

test('a link with no room for every remnant beside its moving tenants keeps the weight of as many as fit', (t) => {
  const fabric = fabricOf(racksFile([2]));
  const { ledger, bindings } = admitAndBind(fabric, [tenantOf('db', 600e6, { h1: 1, h2: 1 })]);
  const port = fabric.ports.get('tor1:swp1');
  const occupants = ledger
    .tenantsOn(port.link)
    .map((tenant) => ({ tenant, binding: bindings.get(tenant), moving: true }));
  const queues = planPort(fabric, port, port.node, occupants, { lingeringBps: 500e6, slowdown: 1 });
  const reservedIn = (kind) => queues.find((queue) => queue.kind === kind)?.reserved;
  t.is(reservedIn('dedicated'), 600e6);
  t.true(reservedIn('shared') > 340e6 && reservedIn('shared') <= 350e6);
});

for (const kind of ['switch', 'host']) {
  test(`they fail if rebinding does not wait for a ${kind}`, async (t) => {
    const { steps } = Leases.prototype;
    t.teardown(() => (Leases.prototype.steps = steps));
    Leases.prototype.steps = function (progress) {
      const confirmed = (node, generation) => node.kind === kind || progress.confirmed(node, generation);
      return steps.call(this, { ...progress, confirmed });
    };
    t.true(await someScheduleFails(/invariant 5/));
  });
}

for (const [what, { prototype }, method, replacement, message] of [
  ["hosts do not wait for the shared queue's weight", Publisher, 'awaitWeights', () => {}, /invariant 1: .* too light/],
  ['status goes by what was planned', Publisher, 'isCurrent', () => true, /invariant 10/],
  ['status overlooks silence', Peer, 'wasHeardLately', () => true, /invariant 10/],
]) {
  test(`they fail if ${what}`, async (t) => {
    const original = prototype[method];
    t.teardown(() => (prototype[method] = original));
    prototype[method] = replacement;
    t.true(await someScheduleFails(message));
  });
}
