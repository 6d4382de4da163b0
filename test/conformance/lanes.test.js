// What a datapath does with the rates of its controller.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';
import { HOST } from '../support/module.js';
import { attach, countersOf, datapath, listen, setSpeed, setTenant } from '../support/one-host.js';
import { arrivingBps, FRAME_BITS, frameTo, markedAs, near, setPorts } from '../support/ports.js';
import { flood, ifindexOf, wire } from '../support/sandbox.js';
import { until } from '../support/until.js';

const OPEN = { limited: true, excessDscp: 9, claimId: 1n, guaranteeBps: 500e3, reservationBps: 500e3 };
const OTHER = { ...OPEN, name: 'other', dscp: 63, claimId: 2n };
const weightsOf = (...bps) => new Map(bps.map((each, i) => [BigInt(i + 1), each]));
const send = (t, device, bps, frames) => t.teardown(flood('', device, bps / FRAME_BITS, frames));
const ratesOf = (marks, options) => arrivingBps(marks.map(markedAs), 1.5, options);
const heldLanes = async () => (await datapath.readRateCounters()).heldLanes;

test('floods divide a port by weight, what goes elsewhere is free, and so is all once the map has gone', async (t) => {
  await setTenant(OPEN);
  await setTenant(OTHER);
  await attach('vm2', OTHER.name);
  await setPorts(datapath, [{ speedBps: 4e6, weights: weightsOf(1.5e6, 500e3) }, { speedBps: 1e9 }]);
  send(t, 'in1', 10e6, [frameTo(0, { mark: 1 }), frameTo(1, { mark: 3 })]);
  send(t, 'in2', 5e6, [frameTo(0, { mark: 2 })]);
  const [first, second, elsewhere] = await ratesOf([1, 2, 3]);
  near(t, first, 3e6, 0.06);
  near(t, second, 1e6, 0.06);
  near(t, elsewhere, 5e6, 0.06);
  t.is(await heldLanes(), 2);
  const { overflowDrops, offeredPackets, held } = await countersOf('vm2');
  near(t, overflowDrops, 0.8 * offeredPackets, 0.2);
  t.true(held > 0);

  await datapath.setRateMap(undefined);
  for (const bps of await ratesOf([1, 2], { waitMs: 400 })) near(t, bps, 5e6, 0.06);
});

test('a rate is of the wire, so small frames pay for their framing', async (t) => {
  const uplink = ifindexOf('up0');
  await datapath.setHost({ ...HOST, uplink, links: [{ ifindex: uplink, speedBps: 1e9, framingBytes: 24 }] });
  await setTenant({ ...OPEN, guaranteeBps: 100e3 });
  await setPorts(datapath, [{ speedBps: 1e6, weights: weightsOf(100e3) }]);
  t.teardown(flood('', 'in1', 2000, [frameTo(0, { length: 82 })]));
  near(t, (await ratesOf([0]))[0], (1e6 * 96) / 120, 0.06);
});

test('a dedicated tenant is not held, and claims only what its own uplink lets through', async (t) => {
  await setSpeed(12e6);
  await setTenant({ claimId: 1n, reservationBps: 4e6, guaranteeBps: 4e6 });
  await setTenant({ ...OTHER, reservationBps: 4e6 });
  await attach('vm2', OTHER.name);
  await setPorts(datapath, [{ speedBps: 4e6, weights: weightsOf(3e6, 500e3) }, { speedBps: 1e9 }]);
  // It offers the port 5 Mbit/s. A sixth of the 9.6 that it has of the uplink is 1.6, which leaves 2.4.
  const frames = Array.from({ length: 6 * 61 }, (_, i) => frameTo(Number((i * i * i) % 367 > 61), { mark: 1 }));
  send(t, 'in1', 30e6, frames);
  send(t, 'in2', 4e6, [frameTo(0, { mark: 2 })]);
  const [dedicated, shared] = await ratesOf([1, 2]);
  near(t, dedicated + shared, 12e6, 0.06);
  near(t, shared, 2.4e6, 0.2);
});

test('a tenant that is not open stays within its reservation, whatever its lanes are granted', async (t) => {
  await setTenant({ limited: true, claimId: 1n, guaranteeBps: 3e6, reservationBps: 3e6 });
  await setPorts(datapath, Array(3).fill({ speedBps: 2e6, weights: weightsOf(1e6) }));
  const frames = [0, 1, 2].map((place) => frameTo(place));
  send(t, 'in1', 9e6, frames);
  near(t, (await ratesOf([0]))[0], 3e6, 0.06);
});

test('a flow stays in order when its lane is made, held, freed and spent', async (t) => {
  await setSpeed(3e6);
  await setTenant(OPEN);
  const setPort = (speedBps) => setPorts(datapath, [{ speedBps, quietBps: 20e3, weights: weightsOf(500e3) }]);
  await setPort(1e9);
  const stop = await listen();
  const frames = Array.from({ length: 256 }, (_, mark) => frameTo(0, { mark }));
  send(t, 'in1', 2.5e6, frames);
  await sleep(300);
  await setPort(1e6);
  await until('the lane is held', heldLanes);
  await sleep(300);
  // No port lies on its way now, so the lane is spent while it has a queue, which the slow link keeps for a while.
  await setPorts(datapath, []);
  await until('the lane is free', async () => !(await heldLanes()));
  await sleep(200);
  const marks = (await stop()).map((frame) => frame.at(-1));
  const steps = marks.slice(1).map((mark, i) => (mark - marks[i]) & 255);
  t.true(steps.length > 100 && steps.every((step) => step >= 1 && step < 64), String(marks));
});

test('a VM wakes the agent when it is over its quiet rate, or is held', async (t) => {
  let wakes = 0;
  datapath.watchBusy(() => wakes++);
  await setTenant({ ...OPEN, quietBps: 10e6 });
  send(t, 'in1', 4e6, [frameTo(0)]);
  await sleep(400);
  t.like({ wakes, ...(await datapath.readActivity()) }, { wakes: 0, busy: [] });

  await setTenant({ ...OPEN, quietBps: 100e3 });
  await until('it wakes', () => wakes);
  t.like(await datapath.readActivity(), { busy: [ifindexOf('vm1')] });
  await setTenant({ ...OPEN, quietBps: 10e6 });
  await until('it is quiet', async () => !(await datapath.readActivity()).busy.length);

  const { held } = await countersOf('vm1');
  wakes = 0;
  await setPorts(datapath, [{ speedBps: 2e6, weights: weightsOf(500e3) }]);
  await sleep(1000);
  t.true(wakes >= 4 && wakes <= 12, `${wakes} wakes`);
  t.true((await countersOf('vm1')).held > held);
});

test('a VM that floods 200 places queues no more on a fast link than its rates warrant', async (t) => {
  await setSpeed(10e9);
  await setTenant({ ...OPEN, guaranteeBps: 1e6 });
  await setPorts(datapath, [{ speedBps: 4e6, weights: weightsOf(1e6) }], { portOfPlace: Array(200).fill(0) });
  const frames = Array.from({ length: 200 }, (_, place) => frameTo(place, { length: 1500 }));
  t.teardown(flood('', 'in1', 2000, frames));
  await until('all are held', async () => (await heldLanes()) === 200);
  await sleep(1500);
  await wire('', ['send', 'in1'], Array(80).fill(frames).flat());
  const [{ backlog }] = JSON.parse(await run('tc', '-json -s qdisc show dev up0 root'.split(' ')));
  t.log({ backlog });
  t.true(backlog > 100e3 && backlog < 2.5e6);
});

test('a map that makes no sense is refused, and the last stays in force', async (t) => {
  await setTenant(OPEN);
  await setPorts(datapath, [{ speedBps: 2e6, weights: weightsOf(500e3) }]);
  for (const map of [Buffer.alloc(3), Buffer.alloc(88), Buffer.alloc(200, 0xff)])
    await t.throwsAsync(datapath.setRateMap(map), { message: /^cannot set the rate map: .*\w/ });
  send(t, 'in1', 4e6, [frameTo(0)]);
  await until('the lane is held', heldLanes);
});
