import test from 'ava';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { Headroom } from '../../dist/agent/hose/headroom.js';
import { partition } from '../../dist/agent/hose/partition.js';
import { Progress } from '../../dist/agent/hose/progress.js';
import { Receiver } from '../../dist/agent/hose/receiver.js';
import { Sender } from '../../dist/agent/hose/sender.js';
import { SEEDED } from '../support/fabrics.js';
import { total } from '../support/invariants.js';

const TICK_MS = 40;
const at = (ms) => ({ fromMs: ms, toMs: ms });

test('a hose is divided max-min, and what pairs use of it never exceeds it', (t) => {
  t.deepEqual(partition(90, [10, Infinity, Infinity, 0]), [30, 40, 40, 22.5]);
  const demands = fc.array(fc.oneof(fc.nat(100), fc.constant(Infinity)), { minLength: 1, maxLength: 12 });
  const property = fc.property(demands, (wanted) => {
    const used = partition(100, wanted).map((share, i) => Math.min(share, wanted[i]));
    assert(Math.abs(total(used) - Math.min(100, total(wanted))) < 1e-6);
    // Nobody who wants more has less than another.
    assert(used.every((bps, i) => bps === wanted[i] || bps >= Math.max(...used) - 1e-6));
  });
  fc.assert(property, { ...SEEDED, numRuns: 500 });
});

/** A lane sends a GSO packet every 4 ms. Gives the ticks at which congestion is reported. */
function congestedTicks(missingFrames, { marks = () => 0, ownMarks = () => 0, atGuarantee = false } = {}) {
  const progress = new Progress();
  const sent = (ms) => 44 * Math.floor(ms / 4);
  const offsets = fc.sample(fc.integer({ min: -7, max: 7 }), { ...SEEDED, numRuns: 200 });
  return offsets.flatMap((offset, tick) => {
    const ms = 1001 + tick * TICK_MS;
    progress.record(at(ms), 1514 * sent(ms));
    if (ownMarks(tick)) progress.noteOwnMarks(ownMarks(tick), ms);
    const countedMs = ms - TICK_MS + offset;
    const arrivals = { ...at(countedMs), packets: sent(countedMs) - missingFrames(tick), marks: marks(tick) };
    return progress.isCongested(arrivals, ms, atGuarantee) ? [tick] : [];
  });
}

test('an empty path never looks congested, and a queue, a loss or a mark does', (t) => {
  t.deepEqual(
    congestedTicks(() => 0),
    [],
  );
  t.deepEqual(
    congestedTicks(() => 0, { marks: (tick) => Number(tick >= 50) }),
    [50],
  );
  const standing = congestedTicks((tick) => (tick >= 50 ? 200 : 0));
  t.true(standing[0] === 50 && standing.at(-1) > 190, 'a queue that stands is reported for as long as it does');
  t.deepEqual(
    congestedTicks((tick) => (tick >= 50 ? 200 : 0), { atGuarantee: true }),
    [50],
  );
});

test("a mark of the sender's own queue is no congestion, and hides no other", (t) => {
  const ownMarks = (tick) => (tick % 5 || !tick ? 0 : 2);
  const marks = (tick) => 2 * Math.floor(Math.max(0, tick - 1) / 5) + Number(tick >= 103);
  t.deepEqual(
    congestedTicks(() => 0, { ownMarks, marks }),
    [103],
  );
});

const TERMS = {
  tenant: 'a',
  outBps: 90e6,
  inBps: 90e6,
  safeBps: 10e6,
  quietBps: 1e6,
  strayDscp: 61,
  speedBps: 1e9,
  mayBorrow: true,
  hosts: ['far'],
};

/** Backlogged senders, each with its pair ids, against receivers, each with the ids that it sees. */
function converge(sendersPairs, receiversPairs, { silentFromMs = Infinity } = {}) {
  const senders = sendersPairs.map((ids) => ({ ids, sender: new Sender(TERMS), decision: { lanes: [] } }));
  const receiver = new Receiver();
  for (let ms = 0; ms < 3000; ms += TICK_MS) {
    const silent = ms >= silentFromMs;
    const count = (id) => ({ id, bytes: 1e4 * ms + 1, packets: 7 * ms + 1, marks: 0 });
    for (const each of senders) {
      const lanes = each.decision.lanes.map(({ pair, guaranteeBps }) => ({
        pair,
        backlogged: pair !== 0,
        txBytes: 0,
        rateBps: guaranteeBps,
      }));
      each.sender.observe({ sending: each.ids.map(count), lanes, backlogged: !each.decision.leased }, at(ms));
      each.decision = each.sender.decide(at(ms), () => silent);
      if (!silent)
        receiver.hear(
          'near',
          each.decision.asks.map(({ pair, wantBps }) => ['a', pair, wantBps]),
          ms,
        );
    }
    const grants = receiver.answer(
      receiversPairs.map((ids) => ({ terms: TERMS, receiving: ids.map(count) })),
      0,
      ms,
    );
    for (const [, id, bps, packets, marks] of grants.get('near') ?? []) {
      for (const { sender } of senders)
        sender.hear(id, { host: 'far', bps, arrivals: { ...at(ms), packets, marks } }, ms);
    }
  }
  return senders.map(({ decision }) => decision);
}

const mbps = ({ lanes }) => lanes.slice(1).map(({ guaranteeBps }) => Math.round(guaranteeBps / 1e6));

test('senders share their receiver’s hose, and give what it refuses to their other pairs', (t) => {
  t.deepEqual(converge([[1, 4], [2], [3]], [[1, 2, 3], [4]]).map(mbps), [[30, 59], [30], [30]]);
});

test('a pair that no host receives is served last and has no limit', (t) => {
  t.like(converge([[1, 2]], [[1]]), [
    { leased: true, lanes: [{ pair: 0, dscp: 0 }, { dscp: 0 }, { dscp: 61, guaranteeBps: 1e9 }] },
  ]);
});

test('nothing is held back while a host that may be the receiver is silent, whether or not it once answered', (t) => {
  for (const silentFromMs of [0, 2000]) t.like(converge([[1]], [[1]], { silentFromMs }), [{ leased: false }]);
});

test('a full link to a host is congestion only when tenants share it', (t) => {
  const breaches = (...shares) => {
    const headroom = new Headroom();
    for (let ms = 0; ms < 1000; ms += TICK_MS) {
      const vms = shares.map((share, i) => ({
        ifindex: i,
        tenant: `t${i}`,
        counters: { rxBytes: share * 125_000 * ms, txBytes: 0 },
      }));
      headroom.sample(vms, 1e9, ms);
    }
    return headroom.breaches > 0;
  };
  t.deepEqual([breaches(0.5, 0.48), breaches(0.5, 0.4), breaches(1)], [true, false, false]);
});
