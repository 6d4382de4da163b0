import test from 'ava';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseFeedbackAddress } from '../../dist/agent/feedback-address.js';
import { FeedbackChannel } from '../../dist/protocol/feedback.js';
import { until } from '../support/until.js';

const KEY = 'ab'.repeat(32);
const noteOf = (more) => ({
  read: { fromMs: performance.now(), toMs: performance.now() },
  asks: [],
  grants: [],
  ...more,
});
const GRANT = ['db', 7, 1e6, 10, 0];

async function agentOf(t, host) {
  const channel = new FeedbackChannel(host);
  t.teardown(() => channel.close());
  await channel.bind({ ip: '127.0.0.1', port: 0 });
  channel.notes = [];
  channel.listen((from, note) => channel.notes.push({ from, ...note }));
  return channel;
}

test('notes of any length arrive, and an answer ends a silence', async (t) => {
  const [one, two] = [await agentOf(t, 'h1'), await agentOf(t, 'h2')];
  for (const channel of [one, two]) channel.configure(KEY, { h1: one.address, h2: two.address });
  const asks = Array.from({ length: 100 }, (_, i) => ['x'.repeat(63), i, 4e12]);
  one.send('h2', noteOf({ asks }));
  await until('all arrive', () => two.notes.flatMap((note) => note.asks).length === 100);
  t.deepEqual(
    two.notes.flatMap((note) => note.asks),
    asks,
  );
  t.true(one.isSilent('h2', performance.now() + 1000));
  two.send('h1', noteOf({ grants: [GRANT] }));
  await until('it is answered', () => one.notes.length);
  t.like(one.notes, [{ from: 'h2', grants: [GRANT] }]);
  t.false(one.isSilent('h2', performance.now() + 1000));
});

test('feedback that is forged, altered, replayed or stale grants nothing', async (t) => {
  const [victim, peer, forger] = [await agentOf(t, 'h1'), await agentOf(t, 'h2'), await agentOf(t, 'h2')];
  const tap = createSocket('udp4').bind(0, '127.0.0.1');
  t.teardown(() => tap.close());
  await once(tap, 'listening');
  victim.configure(KEY, { h2: peer.address });
  peer.configure(KEY, { h1: { ip: '127.0.0.1', port: tap.address().port } });
  forger.configure('cd'.repeat(32), { h1: victim.address });
  const overheard = async () => (peer.send('h1', noteOf({ grants: [GRANT] })), (await once(tap, 'message'))[0]);
  const deliver = (datagram) => tap.send(datagram, victim.address.port, '127.0.0.1');

  victim.send('h2', noteOf({ asks: [['db', 7, 1e6]] }));
  await until('the peer is asked', () => peer.notes.length);
  const early = await overheard();
  await sleep(600);
  deliver(await overheard());
  deliver(early);
  deliver(Buffer.from(early.toString('latin1').replace('1000000', '9000000'), 'latin1'));
  deliver(Buffer.of(1));
  forger.send('h1', noteOf({ grants: [GRANT] }));
  await until('four are refused', () => victim.refused === 4);
  t.deepEqual(
    victim.notes.map(({ grants }) => grants),
    [[]],
  );
});

test("a host learns another's pace from its notes, and waits for it that much longer", async (t) => {
  const [quick, slow] = [await agentOf(t, 'h1'), await agentOf(t, 'h2')];
  for (const channel of [quick, slow]) channel.configure(KEY, { h1: quick.address, h2: slow.address });
  slow.everyMs = 320;
  slow.send('h1', noteOf({ grants: [['db', 7, -1, 0, 0]] }));
  slow.send('h1', noteOf({ asks: [['db', 7]] }));
  slow.send('h1', noteOf());
  await until('it is heard', () => quick.notes.length);
  t.deepEqual([quick.refused, quick.everyMsWith('h2')], [2, 320]);
  quick.send('h2', noteOf({ asks: [['db', 7, 1e6]] }));
  t.deepEqual(
    [700, 1200].map((ms) => quick.isSilent('h2', performance.now() + ms)),
    [false, true],
  );
});

test('a feedback address must be one that others can reach', (t) => {
  t.deepEqual(
    ['192.0.2.1', '192.0.2.1:9', '2001:db8::1', '[2001:db8::1]:9'].map((text) => parseFeedbackAddress(text).port),
    [7472, 9, 7472, 9],
  );
  for (const text of ['0.0.0.0', '::', 'h1', '192.0.2.1:70000'])
    t.throws(() => parseFeedbackAddress(text), { message: /not an address/ });
});
