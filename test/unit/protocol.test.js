import test from 'ava';
import { Peers } from '../../dist/allocator/peers/peers.js';
import { playSchedule } from '../support/protocol-world.js';

const SCHEDULES = process.env.QSHARE_LONG ? 10_000 : 200;

async function play(count) {
  const seen = { tagged: 0, crashes: 0 };
  for (let seed = 1; seed <= count; seed++)
    for (const [key, value] of Object.entries(await playSchedule(seed))) seen[key] += value;
  return seen;
}

test(`${SCHEDULES} schedules of lost, repeated and late messages, and of crashes, keep invariants 1, 5, 6 and 7`, async (t) => {
  t.timeout(30 * 60_000);
  const seen = await play(SCHEDULES);
  t.log(seen);
  t.true(seen.tagged > 50 * SCHEDULES && seen.crashes > 2 * SCHEDULES);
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
