// The rates that a datapath gives floods.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';
import { decode, ethernet, ipv4, ipv6 } from '../support/frames.js';
import { LANE } from '../support/module.js';
import { attach, countersOf, datapath, listen, setSpeed, setTenant, through } from '../support/one-host.js';
import { flood, wire } from '../support/sandbox.js';
import { until } from '../support/until.js';

/** The bit/s at the far end, over some seconds, of the frames that end in each mark. */
async function arrivingBps(marks, seconds) {
  await sleep(700); // bursts pass
  const stop = await listen();
  await sleep(1000 * seconds);
  const frames = await stop();
  const spanMs = frames.at(-1).atMs - frames[0].atMs;
  const bytes = (mark) => frames.reduce((sum, frame) => sum + (frame.at(-1) === mark ? frame.length : 0), 0);
  return marks.map((mark) => (bytes(mark) * 8000) / spanMs);
}

function floodFromBoth(t, pps, length) {
  for (const mark of [1, 2]) t.teardown(flood('', `in${mark}`, pps, [ipv4({ length, mark })]));
}

const near = (t, actual, expected, margin) =>
  t.true(Math.abs(actual / expected - 1) <= margin, `${actual} is not within ${margin} of ${expected}`);

test("frames that no DSCP can steer go untagged, and ARP within its VM's and its tenant's allowances", async (t) => {
  const frames = [
    ethernet(0x88b5, Buffer.alloc(100)),
    ipv4({ dscp: 9, broadcast: true }),
    ipv4({ dscp: 9, vlans: [0x8100, 0x8100, 0x8100] }),
    ipv6({ dscp: 9, protocol: 58, port: 136 << 8 }),
  ];
  t.deepEqual(
    (await through('in1', frames)).map((frame) => decode(frame).dscp ?? 0),
    [0, 0, 0, 0],
  );

  await setTenant({ untaggedBps: 400e3 });
  t.teardown(flood('', 'in1', 2000, [ethernet(0x0806, Buffer.alloc(100))]));
  near(t, (await arrivingBps([0], 2))[0], 400e3 + 32e3, 0.15);
  t.true((await countersOf('vm1')).untaggedDrops > 0);
});

test('IPv4, IPv6, VLANs, fragments and other frames share one budget', async (t) => {
  await setTenant({ limited: true, guaranteeBps: 2e6 });
  const length = 1400;
  t.teardown(
    flood('', 'in1', 600, [
      ipv4({ length }),
      ipv6({ length }),
      ipv4({ length, vlans: [0x8100] }),
      ipv4({ length, fragment: 0x2001 }),
      ethernet(0x88b5, Buffer.alloc(length)),
    ]),
  );
  near(t, (await arrivingBps([0], 3))[0], 2e6, 0.1);
});

test('a stream of one-packet flows does not starve a bulk flow in the same lane', async (t) => {
  await setTenant({ limited: true, guaranteeBps: 2e6 });
  const pps = 2e6 / 8 / 1414;
  const singles = Array.from({ length: 2000 }, (_, i) => ipv4({ length: 1400, port: 1000 + i, mark: 1 }));
  t.teardown(flood('', 'in1', 1.05 * pps, singles));
  t.teardown(flood('', 'in1', pps, [ipv4({ length: 1400, mark: 2 })]));
  for (const bps of await arrivingBps([1, 2], 2)) t.true(bps > 0.2 * 2e6, `${bps} bit/s`);
});

test("a shared tenant's VMs are held to the reservation together", async (t) => {
  await setTenant({ limited: true, guaranteeBps: 2e6, reservationBps: 2e6 });
  await attach('vm2');
  floodFromBoth(t, 300, 1400);
  for (const bps of await arrivingBps([1, 2], 3)) near(t, bps, 1e6, 0.1);
});

test('a busy VM wakes the agent, and its pairs are counted alike at both ends and held to their lanes', async (t) => {
  await setTenant({ limited: true, guaranteeBps: 2e6, quietBps: 100e3 });
  let wakes = 0;
  datapath.watchBusy(() => wakes++);
  const frames = [ipv4({ length: 1400, mark: 1 }), ipv6({ length: 1400, mark: 2, ecn: 3 })];
  await wire('', ['send', 'far0'], [...frames, frames[1]]);
  t.is(wakes, 0);
  t.teardown(flood('', 'in1', 800, frames));
  await until('it wakes', () => wakes);
  const { ifindex, sending, receiving } = (await datapath.readPairs()).find((vm) => vm.sending.length);
  const ids = (pairs) => pairs.map(({ id }) => id).sort();
  t.deepEqual(ids(sending), ids(receiving));
  const [four, six] = receiving.sort((a, b) => a.packets - b.packets);
  t.like(
    [four, six],
    [
      { packets: 1, marks: 0 },
      { packets: 2, marks: 2 },
    ],
  );

  const lanes = [
    { ...LANE, guaranteeBps: 1e6 },
    { ...LANE, pair: six.id, guaranteeBps: 3e6 },
  ];
  await datapath.setLanes([{ ifindex, leaseMs: 10_000, lanes }], 'off');
  await sleep(800); // the VM's own queue drains
  const [rest, own] = await arrivingBps([1, 2], 2);
  near(t, rest, 1e6, 0.1);
  near(t, own, 3e6, 0.1);
});

test('a VM that floods 200 pairs queues no more on a fast link than its own rate warrants', async (t) => {
  await setSpeed(10e9);
  await setTenant({ limited: true, guaranteeBps: 10e6, excessDscp: 9 });
  const frames = Array.from({ length: 200 }, (_, i) => ipv4({ from: `10.9.1.${i}`, length: 1500 }));
  await wire('', ['send', 'in1'], frames);
  const { ifindex, sending } = (await datapath.readPairs()).find((vm) => vm.sending.length);
  t.true(sending.length > 180);
  const lanes = [0, ...sending.map(({ id }) => id)].map((pair) => ({ ...LANE, pair, guaranteeBps: 10e6 / 200 }));
  // On a slow machine, making the lanes uses up much of their first lease.
  for (let i = 0; i < 2; i++) await datapath.setLanes([{ ifindex, leaseMs: 10_000, lanes }], 'conservative');
  t.teardown(flood('', 'in1', 2000, frames));
  await wire('', ['send', 'in1'], Array(80).fill(frames).flat());
  const [{ backlog }] = JSON.parse(await run('tc', '-json -s qdisc show dev up0 root'.split(' ')));
  t.log({ backlog });
  t.true(backlog > 100e3 && backlog < 2.5e6);
});

test("the host's own traffic keeps its share, and takes no more", async (t) => {
  await setSpeed(4e6);
  await setTenant({ reservationBps: 3.8e6 });
  floodFromBoth(t, 500, 1400);
  const [tenant, system] = await arrivingBps([1, 2], 3);
  near(t, system / (system + tenant), 0.05, 0.2);
});

test('tenants of 1 Mbit/s and 5 Gbit/s are both served', async (t) => {
  await setSpeed(10e9);
  await setTenant({ reservationBps: 5e9, guaranteeBps: 5e9 });
  await setTenant({ name: 'tiny', dscp: 9, reservationBps: 1e6, guaranteeBps: 1e6, limited: true });
  await attach('vm2', 'tiny');
  floodFromBoth(t, 500, 1486);
  const [huge, tiny] = await arrivingBps([1, 2], 3);
  near(t, huge, 500 * 12_000, 0.1);
  near(t, tiny, 1e6, 0.1);
});
