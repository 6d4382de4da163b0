import test from 'ava';
import { Pace } from '../../dist/agent/hose/pace.js';
import { Receiver } from '../../dist/agent/hose/receiver.js';
import { Sender } from '../../dist/agent/hose/sender.js';
import { slackMsAt } from '../../dist/protocol/feedback.js';

const TICKS = Array.from({ length: 32 }, (_, i) => 1000 + i);

/** `peers` has each host's pace. Gives the ticks at which it looked, and what it sent. */
function play(pairs, peers, noteAt = () => ({ asks: [['db', 1, 1e6]], grants: [['db', 2, 1e6, 0, 0]] })) {
  const sent = Object.fromEntries(Object.keys(peers).map((host) => [host, []]));
  let now;
  const channel = {
    everyMs: 40,
    everyMsWith: (host) => Math.max(channel.everyMs, peers[host]),
    send: (host) => sent[host].push(now),
  };
  const pace = new Pace(channel);
  const looks = TICKS.filter((tick) => {
    if (!pace.isDue(tick)) return false;
    now = tick;
    pace.follow(pairs, Object.keys(peers), tick);
    pace.send(new Map(Object.keys(peers).map((host) => [host, noteAt(tick)])), tick);
    return true;
  });
  return { looks, sent };
}

const EIGHTHS = [1000, 1008, 1016, 1024];

test('a host with many pairs looks less often', (t) => {
  t.deepEqual(play(100, { a: 40 }), { looks: TICKS, sent: { a: TICKS } });
  t.deepEqual(play(1000, { a: 40 }), { looks: EIGHTHS, sent: { a: EIGHTHS } });
});

test("a quick host writes to a slow one at that one's pace, but at once of a new pair or a cut", (t) => {
  t.deepEqual(play(10, { quick: 40, slow: 320 }).sent, { quick: TICKS, slow: EIGHTHS });
  t.deepEqual(play(10, { slow: 320 }).looks, EIGHTHS);
  const changing = (tick) => ({
    asks: tick < 1003 ? [] : [['db', 1, tick]],
    grants: [['db', 2, tick < 1010 ? 1e6 : tick < 1020 ? 0.5e6 : 0.45e6, 0, 0]],
  });
  t.deepEqual(play(10, { quick: 40, slow: 320 }, changing).sent.slow, [1000, 1003, 1008, 1010, 1016, 1024]);
});

test('between the notes of a slow host a pair keeps its claim and its feedback, and does not probe further', (t) => {
  const terms = { tenant: 'a', outBps: 90e6, inBps: 90e6, safeBps: 10e6, quietBps: 1e6, strayDscp: 61, hosts: ['far'] };
  const [sender, receiver, slackMs] = [new Sender(terms), new Receiver(), slackMsAt(320)];
  const lanes = [];
  for (let ms = 0; ms < 3200; ms += 40) {
    const read = { fromMs: ms, toMs: ms };
    const count = { id: 1, bytes: 15_140 * ms + 1, packets: 10 * ms + 1, marks: 0 };
    const lane = { pair: 1, backlogged: true, txBytes: count.bytes, rateBps: 121e6 };
    sender.observe({ sending: [count], lanes: [lane], backlogged: false }, read);
    const decision = sender.decide(read, () => false);
    if (ms >= 1600) lanes.push(decision.lanes[1]);
    if (ms % 320 === 0) receiver.hear('near', [['a', 1, 90e6]], ms, slackMs);
    const [[, , bps, packets, marks]] = receiver.answer([{ terms, receiving: [count] }], 0, ms).get('near');
    if (ms % 320 === 0) sender.hear(1, { host: 'far', bps, slackMs, arrivals: { ...read, packets, marks } }, ms);
  }
  t.true(lanes.every(({ feedback, guaranteeBps }) => feedback === 'clear' && guaranteeBps === 90e6));
  t.is(lanes.filter(({ sentBps, rateBps }) => sentBps >= 0.75 * rateBps).length, lanes.length / 8);
});
