import test from 'ava';
import { SwitchPeer } from '../../dist/allocator/peers/switch-peer.js';
import { installClock } from '../support/clock.js';

test('a switch gets no more writes in a second than allowed, and ends with the newest state', async (t) => {
  const clock = installClock();
  t.teardown(clock.remove);
  const writes = [];
  const driver = { apply: async (state) => (writes.push({ state, atMs: performance.now() }), []) };
  const peer = new SwitchPeer(driver, console, 3, { onProgress() {} });
  for (let generation = 1; generation <= 30; generation++) {
    peer.update(generation, generation, performance.now());
    peer.sync();
    await clock.tickAsync(5);
  }
  await clock.runAllAsync();
  t.is(writes.at(-1).state, 30);
  t.true(writes.length > 3 && writes.slice(3).every(({ atMs }, i) => atMs - writes[i].atMs >= 1000));
});
