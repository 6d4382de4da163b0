// The monitor's probes raise no false alarm.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { randomFrom, sizesFrom } from '../support/sizes.js';
import { play } from '../support/traffic.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { startLab } from '../support/labs.js';

const SPEED_BPS = 100e6;
const ROUND_SECONDS = 60;

test('nobody is flagged in ten minutes of bursty traffic on healthy static and fifo switches', async (t) => {
  const names = ['a', 'b', 'c', 'd'];
  const tenants = names.map((name) => tenantOf(name, SPEED_BPS / 10, { h1: 1, h2: 1, h3: 1, h4: 1 }));
  const labs = [];
  for (const driver of ['static', 'fifo']) {
    labs.push(
      await startLab(racksFile([2, 2], { speed: `${SPEED_BPS}bit`, device: { driver } }), tenants, {
        intervalMs: 2000,
      }),
    );
    t.teardown(labs.at(-1).stop);
  }
  const [random, sizeAt] = [randomFrom(1), sizesFrom()];
  const flow = () => ({
    server: Math.floor(2 * random()),
    bytes: sizeAt(random()),
    sleepMs: random() < 0.5 ? 0 : 1000 * random(),
  });
  async function playOn(lab) {
    const clients = names.flatMap((group) =>
      ['h3', 'h4', 'h3', 'h4'].map((host) => ({
        group,
        at: lab.vm(group, host),
        from: ['h1', 'h2'].map((each) => lab.vm(group, each)),
        flows: Array.from({ length: 2000 }, flow),
      })),
    );
    const backup = {
      group: 'host',
      at: lab.hosts.h3,
      from: [lab.hosts.h1],
      flows: Array(50).fill({ bytes: 10e6, sleepMs: 3000 }),
    };
    return (await play([...clients, backup], ROUND_SECONDS)).bps() / SPEED_BPS;
  }
  for (let round = 0; round < 600 / ROUND_SECONDS; round++) {
    const uses = await Promise.all(labs.map(playOn));
    t.true(
      uses.every((use) => use > 0.4),
      String(uses),
    );
    t.timeout(3000 * ROUND_SECONDS);
  }
  await sleep(3000);
  for (const lab of labs)
    t.deepEqual(
      (await lab.allocator.list()).tenants.map(({ shortfalls }) => shortfalls),
      [0, 0, 0, 0],
    );
});
