// Which peers an agent asks, and when it says that one does not answer.
import { install } from '@sinonjs/fake-timers';
import test from 'ava';
import { Hearing } from '../../dist/agent/probes/hearing.js';

const addressesOf = (count) =>
  Object.fromEntries(
    Array.from({ length: count }, (_, i) => [`h${1000 + i}`, { ip: `ip${1000 + i}`, port: 7472, probePort: 7473 }]),
  );

/** `world.answer(host, port)` gives how many milliseconds an answer takes, or undefined if none comes. */
function start(t, count, host = 'a') {
  const clock = install({ toFake: ['setTimeout', 'clearTimeout', 'setImmediate'] });
  t.teardown(() => clock.uninstall());
  const world = { asked: [], news: 0, answer: () => 0, pass: (ms) => clock.tickAsync(ms) };
  const ask = (peer, port, timeoutMs) => {
    world.asked.push(peer);
    const ms = world.answer(peer, port) ?? Infinity;
    return new Promise((resolve) => setTimeout(resolve, Math.min(ms, timeoutMs), ms < timeoutMs));
  };
  const questions = {
    byFeedback: (peer, timeoutMs) => ask(peer, 7472, timeoutMs),
    byProbe: ({ ip, port }, timeoutMs) => ask(ip.replace('ip', 'h'), port, timeoutMs),
  };
  world.hearing = new Hearing(host, questions, () => world.news++);
  world.follow = () => world.hearing.follow(addressesOf(count));
  world.interval = () => (world.hearing.check(), world.pass(4000));
  return world;
}

test.serial('new peers are asked at once, and the problem names those that are silent and their ports', async (t) => {
  const world = start(t, 3);
  world.answer = (host, port) => (host === 'h1000' || (host === 'h1001' && port === 7472) ? 0 : undefined);
  world.follow();
  await world.pass(1600);
  t.deepEqual(world.hearing.problem, {
    code: 'unheard',
    message: 'no agent answers from h1001 and h1002 on UDP 7472 and 7473',
    peers: ['h1001', 'h1002'],
  });
  world.follow();
  await world.interval();
  t.is(world.news, 2);
  world.answer = () => 0;
  await world.interval();
  t.deepEqual([world.hearing.problem, world.news], [undefined, 4]);
});

test.serial('neither lost datagrams nor a peer that is slow to answer raise an alarm', async (t) => {
  const world = start(t, 1);
  let sent = 0;
  for (const answer of [() => (++sent > 10 ? 0 : undefined), () => 1200]) {
    world.answer = answer;
    world.follow();
    await world.interval();
    t.is(world.news, 0);
  }
});

test.serial('a host of a large fabric asks a few in each round, from its own name on, and all in turn', async (t) => {
  const world = start(t, 160, 'h1099x');
  world.follow();
  await world.pass(4000);
  t.deepEqual([world.asked.length, world.asked[0]], [32, 'h1100']);
  for (let round = 1; round < 10; round++) await world.interval();
  t.deepEqual([world.asked.length, new Set(world.asked).size], [320, 160]);
});

test.serial('a firewall that has hidden many peers clears in one round', async (t) => {
  const world = start(t, 160);
  world.answer = () => undefined;
  world.follow();
  for (let round = 0; round < 10; round++) await world.interval();
  t.is(world.hearing.problem.peers.length, 160);
  t.regex(world.hearing.problem.message, /h1004 and others on UDP/);
  world.answer = () => 1;
  await world.interval();
  t.is(world.hearing.problem, undefined);
});
