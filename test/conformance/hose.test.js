// With only the shared queue, on one switch. Tenant "flood" sends from h1 and h2, and "calm" from h1, all to h3.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { decode, ipv4 } from '../support/frames.js';
import { blaster, ratesOf, startFlows, startLab } from '../support/labs.js';
import { capture, flood, macOf } from '../support/sandbox.js';
import { until } from '../support/until.js';

const SPEED_BPS = process.env.QSHARE_GUEST ? 20e6 : 400e6;
const [FLOOD_BPS, CALM_BPS] = [0.4 * SPEED_BPS, 0.5 * SPEED_BPS];
const [STRAY_DSCP, CONTROL_DSCP] = [61, 48];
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

/** Waits for the flow's last second to pass a check, and gives the two seconds after that. */
async function settled(flow, what, check) {
  await until(what, () => check(flow.meanBps(performance.now() - 1600)), 20_000);
  return (await ratesOf([flow], 2, 0))[0];
}

test('a many-to-one flood leaves the neighbour its guarantee', async (t) => {
  for (const host of ['h1', 'h2'])
    t.teardown((await blaster(lab.vm('flood', host), lab.vm('flood', 'h3'), 1.2 * FLOOD_BPS))());
  await sleep(1500);
  const [bps] = await ratesOf([await startCalm(t)], 4, 1.5);
  t.true(bps >= 0.97 * CALM_BPS, `it got ${bps / CALM_BPS} of its guarantee`);
});

test('a VM that sprays addresses is served last, and hurts no other tenant', async (t) => {
  const target = lab.vm('flood', 'h3');
  for (const from of ['h1', 'h2'].map((host) => lab.vm('flood', host))) {
    const [fromMac, toMac] = await Promise.all([macOf(from.netns, 'eth0'), macOf(target.netns, 'eth0')]);
    const frames = Array.from({ length: 4000 }, (_, i) =>
      ipv4({ fromMac, toMac, from: from.ip, to: `172.16.${i >> 8}.${i & 255}`, length: 1400 }),
    );
    t.teardown(flood(from.netns, 'eth0', (1.2 * FLOOD_BPS) / 8 / 1414, frames));
  }
  await sleep(2500);
  const [bps] = await ratesOf([await startCalm(t)], 4, 1.5);
  t.true(bps >= 0.97 * CALM_BPS, `it got ${bps / CALM_BPS} of its guarantee`);
  const stop = await capture(target.netns, 'eth0', { filter: 'udp', bytes: 64 });
  // Starting tcpdump can stall an emulated guest's flood, and a lane that has drained is not jammed for another 600 ms.
  await sleep(1000);
  const settledMs = Date.now();
  const frames = (await stop()).filter(({ atMs }) => atMs > settledMs);
  // Each frame is a small flow to a sibling's MAC, so the tenant's allowance, which is under 1% of this link, goes express.
  const ordinary = frames.map((frame) => decode(frame).dscp).filter((dscp) => dscp !== CONTROL_DSCP);
  t.deepEqual([...new Set(ordinary)], [STRAY_DSCP]);
  t.true(ordinary.length > 0.95 * frames.length, `${ordinary.length} of ${frames.length}`);
});

test('a lone tenant probes up to the link, and keeps the link without feedback or without its agent', async (t) => {
  const flow = await startCalm(t);
  const probes = () => settled(flow, 'it has probed', (bps) => bps > 0.85 * SPEED_BPS);
  t.true((await probes()) > 0.85 * SPEED_BPS);
  for (const host of ['h3', 'h1']) {
    await lab.kill(host);
    const [bps] = await ratesOf([flow], 1, 1);
    t.true(bps > 0.95 * SPEED_BPS, `without ${host}, it got ${bps / SPEED_BPS} of the link`);
    await lab.restart(host);
    await probes();
  }
});

test('the ceiling that a busy neighbour brought lapses when the allocator hangs', async (t) => {
  const flow = await startCalm(t);
  const stop = (await blaster(lab.vm('flood', 'h2'), lab.vm('flood', 'h3'), 1.2 * FLOOD_BPS))();
  t.teardown(stop);
  await sleep(1500);
  process.kill(lab.daemons.allocator.pid, 'SIGSTOP');
  t.teardown(() => process.kill(lab.daemons.allocator.pid, 'SIGCONT'));
  await stop();
  t.true((await settled(flow, 'it has the link', (bps) => bps > 0.9 * SPEED_BPS)) > 0.9 * SPEED_BPS);
});
