// Switches that QShare never writes. Racks: h1 h2 | h3 h4, with one link between them.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ipv4 } from '../support/frames.js';
import { blaster, ratesOf, startFlows, startLab, stopFlows } from '../support/labs.js';
import { IS_LONG, longTest } from '../support/long.js';
import { flood, macOf } from '../support/sandbox.js';
import { until } from '../support/until.js';

const SPEED_BPS = process.env.QSHARE_GUEST ? 20e6 : 100e6;
const [CALM_BPS, BULLY_BPS] = [(55 * SPEED_BPS) / 100, SPEED_BPS / 4];
const TENANTS = [tenantOf('calm', CALM_BPS, { h1: 1, h3: 1 }), tenantOf('bully', BULLY_BPS, { h2: 1, h3: 1 })];

async function start(t, ...drivers) {
  const file = racksFile([2, 2], { speed: `${SPEED_BPS}bit`, spines: Number(drivers.length > 2) });
  Object.values(file.switches).forEach((device, i) => (device.driver = drivers[i] ?? drivers[0]));
  const lab = await startLab(file, TENANTS);
  t.teardown(lab.stop);
  const send = async (...options) => {
    const flows = await startFlows(...options);
    t.teardown(() => stopFlows(...flows));
    return flows;
  };
  return { lab, send, calm: { from: lab.vm('calm', 'h1'), to: lab.vm('calm', 'h3') } };
}

const reaches = (flow, what, check) =>
  until(what, () => check(flow.meanBps(performance.now() - 1600) / SPEED_BPS), 20_000);

for (const drivers of [['static'], ['fifo'], ...(IS_LONG ? [['fifo', 'static', 'linux']] : [])]) {
  test(`${drivers.join(', ')}: a lone tenant borrows the link, and keeps its guarantee against a flood and the hosts' bulk`, async (t) => {
    const { lab, send, calm } = await start(t, ...drivers);
    const [flow] = await send(calm);
    await reaches(flow, 'it has borrowed', (share) => share > 0.95);
    t.teardown((await blaster(lab.vm('bully', 'h2'), lab.vm('bully', 'h3'), SPEED_BPS))());
    const bulk = await send(...['h2', 'h4'].map((host) => ({ from: lab.hosts[host], to: lab.hosts.h3, streams: 8 })));
    await sleep(1000);
    const { shortfalls } = await lab.tenant('calm');
    const [calmBps, ...bulkBps] = await ratesOf([flow, ...bulk], 3, 0);
    // Best effort is owed half of the 20% that is not reserved.
    const shares = { calm: calmBps / CALM_BPS, bulk: (bulkBps[0] + bulkBps[1]) / (0.1 * SPEED_BPS) };
    t.log(shares);
    t.true(shares.calm >= 0.97 && shares.bulk >= 0.85);
    t.like(await lab.tenant('calm'), { enforced: true, queue: 'shared', shortfalls });
  });
}

test('fifo: best effort has an idle link without the allocator, and as one agent after another dies', async (t) => {
  const { lab, send } = await start(t, 'fifo');
  const [across, beside] = await send(
    { from: lab.hosts.h2, to: lab.hosts.h3 },
    { from: lab.hosts.h3, to: lab.hosts.h4 },
  );
  await lab.kill('allocator');
  await lab.kill('h1');
  await sleep(1600);
  for (const flow of [across, beside]) await reaches(flow, 'it has the link', (share) => share > 0.8);
  for (const host of ['h2', 'h3']) await lab.kill(host);
  const [back] = await send({ from: lab.hosts.h4, to: lab.hosts.h1 });
  const shares = (await ratesOf([across, back], 1, 1)).map((bps) => bps / SPEED_BPS);
  t.true(Math.min(...shares) > 0.95, String(shares));
});

test("fifo: a gateway's slow link holds back what goes to the outside, and no backup to a machine with no agent", async (t) => {
  const file = racksFile([4], { speed: `${SPEED_BPS}bit`, device: { driver: 'fifo' }, gateways: { fw: {} } });
  file.links.push({ ends: ['fw:eth0', 'tor1:swp9'], speed: `${SPEED_BPS / 5}bit` });
  const lab = await startLab(file, [tenantOf('site', 1e5, { h1: 1 }, { outside: SPEED_BPS / 10 })]);
  t.teardown(lab.stop);
  const { h1, h2, h3, h4: nas } = lab.hosts;
  await lab.kill('h4');
  const flows = await startFlows(
    { from: h3, to: nas },
    { from: nas, to: h1 },
    { from: lab.vm('site', 'h1'), to: lab.outside },
    { from: h2, to: lab.outside, streams: 16 },
  );
  t.teardown(() => stopFlows(...flows));
  const [backup, , upload] = (await ratesOf(flows, 2, 1.5)).map((bps) => bps / SPEED_BPS);
  t.true(backup >= 0.95 && upload >= 0.097, `the backup had ${backup} of a link, and the upload ${upload}`);
});

longTest('fifo: a spray of addresses takes no guarantee', async (t) => {
  const { lab, send, calm } = await start(t, 'fifo');
  const from = lab.vm('bully', 'h2');
  const [fromMac, toMac] = await Promise.all([macOf(from.netns, 'eth0'), macOf(calm.to.netns, 'eth0')]);
  const frames = Array.from({ length: 4000 }, (_, i) =>
    ipv4({ fromMac, toMac, from: from.ip, to: `172.16.${i >> 8}.${i & 255}`, length: 1400 }),
  );
  t.teardown(flood(from.netns, 'eth0', SPEED_BPS / 8 / 1414, frames));
  await sleep(1500);
  const [bps] = await ratesOf(await send(calm), 3, 1.5);
  t.true(bps >= 0.97 * CALM_BPS, `it got ${bps / CALM_BPS} of its guarantee`);
});

test('static and fifo: traffic to a gateway borrows beyond its outside guarantee', async (t) => {
  const speed = `${SPEED_BPS}bit`;
  const file = racksFile([1, 1], { speed, gateways: { fw: { agent: true } } });
  file.links.push({ ends: ['fw:eth0', 'tor2:swp9'], speed });
  Object.assign(file.switches, { tor1: { driver: 'static' }, tor2: { driver: 'fifo' } });
  const lab = await startLab(file, [tenantOf('site', 1e6, { h1: 1 }, { outside: 0.2 * SPEED_BPS })]);
  t.teardown(lab.stop);
  const ends = [lab.vm('site', 'h1'), lab.outside];
  for (const [from, to] of [ends, ends.toReversed()]) {
    const [flow] = await startFlows({ from, to });
    t.teardown(() => flow.stop());
    await reaches(flow, `${from.netns} has borrowed`, (share) => share > 0.6);
    flow.stop();
  }
  t.pass();
});
