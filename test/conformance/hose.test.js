// With only the shared queue, on one switch. Tenant "flood" sends from h1 and h2, and "calm" from h1, all to h3.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ipv4 } from '../support/frames.js';
import { blaster, ratesOf, startFlows, startLab } from '../support/labs.js';
import { flood, macOf } from '../support/sandbox.js';

const SPEED_BPS = process.env.QSHARE_GUEST ? 20e6 : 400e6;
const [FLOOD_BPS, CALM_BPS] = [0.4 * SPEED_BPS, 0.5 * SPEED_BPS];
let lab;

test.before(async () => {
  const tenants = [tenantOf('flood', FLOOD_BPS, { h1: 1, h2: 1, h3: 1 }), tenantOf('calm', CALM_BPS, { h1: 1, h3: 1 })];
  lab = await startLab(racksFile([3], { speed: `${SPEED_BPS}bit`, device: { queues: 1 } }), tenants, {
    intervalMs: 4000,
  });
});
test.after.always(() => lab?.stop());

async function startCalm(t) {
  const [flow] = await startFlows({ from: lab.vm('calm', 'h1'), to: lab.vm('calm', 'h3') });
  t.teardown(() => flow.stop());
  return flow;
}

test('a many-to-one flood leaves the neighbour its guarantee', async (t) => {
  for (const host of ['h1', 'h2'])
    t.teardown((await blaster(lab.vm('flood', host), lab.vm('flood', 'h3'), 1.2 * FLOOD_BPS))());
  await sleep(500);
  const [bps] = await ratesOf([await startCalm(t)], 3, 0.5);
  t.true(bps >= 0.97 * CALM_BPS, `it got ${bps / CALM_BPS} of its guarantee`);
});

test('a VM that sprays addresses hurts no other tenant', async (t) => {
  const target = lab.vm('flood', 'h3');
  for (const from of ['h1', 'h2'].map((host) => lab.vm('flood', host))) {
    const [fromMac, toMac] = await Promise.all([macOf(from.netns, 'eth0'), macOf(target.netns, 'eth0')]);
    const frames = Array.from({ length: 4000 }, (_, i) =>
      ipv4({ fromMac, toMac, from: from.ip, to: `172.16.${i >> 8}.${i & 255}`, length: 1400 }),
    );
    t.teardown(flood(from.netns, 'eth0', (1.2 * FLOOD_BPS) / 8 / 1414, frames));
  }
  await sleep(500);
  const [bps] = await ratesOf([await startCalm(t)], 3, 0.5);
  t.true(bps >= 0.97 * CALM_BPS, `it got ${bps / CALM_BPS} of its guarantee`);
});

test("a lone tenant has the link from its start, and keeps it without its receiver's agent or its own", async (t) => {
  const flow = await startCalm(t);
  const shares = { atOnce: (await ratesOf([flow], 1, 0))[0] / SPEED_BPS };
  for (const host of ['h3', 'h1']) {
    await lab.kill(host);
    // Its last word holds for up to 400 ms.
    shares[host] = (await ratesOf([flow], 1, 1))[0] / SPEED_BPS;
    await lab.restart(host);
  }
  t.log(shares);
  t.true(Math.min(...Object.values(shares)) > 0.95, JSON.stringify(shares));
});

test('with the allocator hung, tenants share a link as they are owed, and one has it all once the other stops', async (t) => {
  process.kill(lab.daemons.allocator.pid, 'SIGSTOP');
  t.teardown(() => process.kill(lab.daemons.allocator.pid, 'SIGCONT'));
  const flow = await startCalm(t);
  const stop = (await blaster(lab.vm('flood', 'h2'), lab.vm('flood', 'h3'), SPEED_BPS))();
  t.teardown(stop);
  const [contendedBps] = await ratesOf([flow], 2, 0.5);
  await stop();
  const [aloneBps] = await ratesOf([flow], 2, 1);
  const shares = {
    contended: contendedBps / ((SPEED_BPS * CALM_BPS) / (CALM_BPS + FLOOD_BPS)),
    alone: aloneBps / SPEED_BPS,
  };
  t.log(shares);
  t.true(Math.abs(shares.contended - 1) < 0.06 && shares.alone > 0.95);
});
