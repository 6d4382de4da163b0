import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { SwitchPeer } from '../../dist/allocator/peers/switch-peer.js';

test('a switch gets no more writes in a second than allowed, and ends with the newest state', async (t) => {
  const writes = [];
  const driver = { apply: async (state) => (writes.push({ state, atMs: performance.now() }), []) };
  const peer = new SwitchPeer(driver, console, () => {}, 3);
  for (let generation = 1; generation <= 30; generation++) {
    peer.update(generation, generation, performance.now());
    peer.sync();
    await sleep(5);
  }
  await peer.sync();
  t.is(writes.at(-1).state, 30);
  t.true(writes.length > 3 && writes.slice(3).every(({ atMs }, i) => atMs - writes[i].atMs >= 990));
});
