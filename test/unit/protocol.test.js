import test from 'ava';
import { Peer } from '../../dist/allocator/peers/peer.js';
import { Peers } from '../../dist/allocator/peers/peers.js';
import { Publisher } from '../../dist/allocator/peers/publisher.js';
import { playSchedule } from '../support/protocol-world.js';

const SCHEDULES = process.env.QSHARE_LONG ? 10_000 : 200;

async function play(count) {
  const seen = { tagged: 0, crashes: 0, enforced: 0, lapses: 0 };
  for (let seed = 1; seed <= count; seed++)
    for (const [key, value] of Object.entries(await playSchedule(seed))) seen[key] += value;
  return seen;
}

test(`${SCHEDULES} schedules of lost, repeated and late messages, and of crashes, keep invariants 1, 5, 6, 7 and 10`, async (t) => {
  t.timeout(30 * 60_000);
  const seen = await play(SCHEDULES);
  t.log(seen);
  t.true(seen.tagged > 50 * SCHEDULES && seen.crashes > 2 * SCHEDULES);
  t.true(seen.enforced > 50 * SCHEDULES && seen.lapses > SCHEDULES);
});

for (const kind of ['switch', 'host']) {
  test(`they fail if rebinding does not wait for a ${kind}`, async (t) => {
    const { confirmed } = Peers.prototype;
    t.teardown(() => (Peers.prototype.confirmed = confirmed));
    Peers.prototype.confirmed = function (node, generation) {
      return node.kind === kind || confirmed.call(this, node, generation);
    };
    await t.throwsAsync(play(200), { message: /invariant 5/ });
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
    await t.throwsAsync(play(200), { message });
  });
}
