import test from 'ava';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { parseFeedbackAddress } from '../../dist/agent/feedback-address.js';
import { FEEDBACK_MAGIC, FeedbackChannel } from '../../dist/protocol/feedback.js';
import { until } from '../support/until.js';

const KEY = 'ab'.repeat(32);

async function agentOf(t, host, onFeedback) {
  const channel = new FeedbackChannel(host, onFeedback);
  t.teardown(() => channel.close());
  await channel.bind({ ip: '127.0.0.1', port: 0 });
  return channel;
}

async function tapOf(t) {
  const tap = createSocket('udp4').bind(0, '127.0.0.1');
  t.teardown(() => tap.close());
  await once(tap, 'listening');
  return tap;
}

test('a greeting is answered, unless it is forged or altered', async (t) => {
  const [one, two, forger] = [await agentOf(t, 'h1'), await agentOf(t, 'h2'), await agentOf(t, 'h2')];
  for (const channel of [one, two]) channel.configure(KEY, { h1: one.address, h2: two.address });
  t.true(await two.greet('h1', 10_000));

  const tap = await tapOf(t);
  two.configure(KEY, { h1: { ip: '127.0.0.1', port: tap.address().port } });
  void two.greet('h1', 1);
  const [overheard] = await once(tap, 'message');
  const altered = Buffer.from(overheard.toString('latin1').replace('question', 'answer'), 'latin1');
  for (const datagram of [altered, Buffer.of(1), FEEDBACK_MAGIC]) tap.send(datagram, one.address.port, '127.0.0.1');
  forger.configure('cd'.repeat(32), { h1: one.address });
  void forger.greet('h1', 1);
  await until('four are refused', () => one.refused === 4);
});

test("a controller's datagram that reaches the socket goes to the datapath", async (t) => {
  const heard = [];
  const channel = await agentOf(t, 'h1', (datagram) => heard.push(datagram));
  const datagram = Buffer.concat([FEEDBACK_MAGIC, Buffer.of(1, 2, 3)]);
  (await tapOf(t)).send(datagram, channel.address.port, '127.0.0.1');
  await until('it arrives', () => heard.length);
  t.deepEqual([heard, channel.refused], [[datagram], 0]);
});

test('a feedback address must be one that others can reach', (t) => {
  t.deepEqual(
    ['192.0.2.1', '192.0.2.1:9', '2001:db8::1', '[2001:db8::1]:9'].map((text) => parseFeedbackAddress(text).port),
    [7472, 9, 7472, 9],
  );
  for (const text of ['0.0.0.0', '::', 'h1', '192.0.2.1:70000'])
    t.throws(() => parseFeedbackAddress(text), { message: /not an address/ });
});
