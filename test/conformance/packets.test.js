// A datapath alone, frame by frame.
//
//   in1 ── vm1 ─┐
//   in2 ── vm2 ─┼─ br0 ── up0 ── far0        in1, in2 and far0 are the veths' other ends
//          tap0 ─┘
import test from 'ava';
import fc from 'fast-check';
import { existsSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { openDatapath } from '../../dist/datapath/choose.js';
import { SEEDED } from '../support/fabrics.js';
import { decode, ethernet, ipv4, ipv6, SOURCE_MAC, virtio } from '../support/frames.js';
import { capture, DATAPATH, flood, ifindexOf, ip, kernelComplaints, tc, wire } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { HOST, LANE, TENANT } from '../support/module.js';

const datapath = await openDatapath(DATAPATH);
const setTenant = (change) => datapath.setTenant({ ...TENANT, ...change });
const setSpeed = (speedBps) =>
  datapath.setHost({ ...HOST, uplink: ifindexOf('up0'), speedBps, systemBps: speedBps / 20 });
const attach = (label, tenant = TENANT.name) => datapath.setVm({ ifindex: ifindexOf(label), tenant, label });
const countersOf = async (name) => (await datapath.read()).vms.find(({ label }) => label === name).counters;
const listen = (device = 'far0') => capture('', device, { filter: `ether src ${SOURCE_MAC}` });

/** Sends frames, and gives those that reach the far end. */
async function through(device, frames, how = 'send') {
  const stop = await listen();
  await wire('', [how, device], frames);
  return stop();
}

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

test.before(() => {
  writeFileSync('/proc/sys/net/ipv6/conf/default/disable_ipv6', '1');
  // Where the kernel has br_netfilter, the bridge would drop malformed packets before QShare saw them.
  for (const table of ['iptables', 'ip6tables']) {
    const path = `/proc/sys/net/bridge/bridge-nf-call-${table}`;
    if (existsSync(path)) writeFileSync(path, '0');
  }
});
test.after.always(() => writeFileSync('/proc/sys/net/ipv6/conf/default/disable_ipv6', '0'));

test.beforeEach(async () => {
  await ip(
    '',
    'link add br0 up type bridge mcast_snooping 0',
    'link add up0 txqueuelen 0 type veth peer name far0',
    ...[1, 2].map((n) => `link add vm${n} type veth peer name in${n}`),
    'tuntap add tap0 mode tap vnet_hdr',
    ...['up0', 'vm1', 'vm2', 'tap0'].flatMap((name) => [
      `link set dev ${name} master br0 up`,
      `link set dev ${name} type bridge_slave learning off`,
    ]),
    ...['far0', 'in1', 'in2'].map((name) => `link set dev ${name} up`),
  );
  await setSpeed(1e9);
  await datapath.startQueueing(ifindexOf('up0'));
  await setTenant();
  await attach('vm1');
  await attach('tap0');
});

test.afterEach.always(async (t) => {
  await ip('', ...['br0', 'up0', 'vm1', 'vm2', 'tap0'].map((name) => `link del ${name}`));
  await datapath.clear();
  t.deepEqual(await kernelComplaints(), []);
});

test('a tenant gets its own DSCP whatever it writes, and keeps its ECN bits and checksum', async (t) => {
  const cases = [ipv4, ipv6].flatMap((make) =>
    [[], [0x8100], [0x88a8, 0x8100]].flatMap((vlans) =>
      [0, 1, 2, 3].flatMap((ecn) => [0, 7, 9, 46, 63].map((dscp) => ({ make, vlans, ecn, dscp }))),
    ),
  );
  cases.push({ make: ipv4, fragment: 0x2000 }, { make: ipv4, fragment: 100 });
  const frames = (change) => cases.map(({ make, ...options }, mark) => make({ ...options, mark, ...change }));
  const hex = (list) => list.map((frame) => frame.toString('hex')).sort();
  t.deepEqual(hex(await through('in1', frames())), hex(frames({ dscp: TENANT.dscp })));
});

test("the host's traffic loses a DSCP from the pool, and keeps any other", async (t) => {
  for (const device of ['br0', 'in2']) {
    const frames = [ipv4, ipv6].flatMap((make) => [0, 7, 46, 48, 63].map((dscp) => make({ dscp, ecn: 3, mark: dscp })));
    const arrived = (await through(device, frames)).map(decode);
    t.is(arrived.length, 10);
    for (const { mark, dscp, ecn, sound } of arrived)
      t.deepEqual([dscp, ecn, sound], [HOST.dscpPool.includes(mark) ? 0 : mark, 3, true]);
  }
  t.is((await datapath.read()).host.counters.remarkedPackets, 8);
});

test('a tc filter on the uplink or the tap does not hide the tenant', async (t) => {
  for (const [device, side] of [
    ['up0', 'egress'],
    ['vm1', 'ingress'],
  ]) {
    await tc(
      '',
      `qdisc replace dev ${device} clsact`,
      `filter add dev ${device} ${side} protocol all u32 match u32 0 0 classid 1:5`,
    );
  }
  t.like((await through('in1', [ipv4()])).map(decode), [{ dscp: TENANT.dscp }]);
  t.like(await countersOf('vm1'), { txPackets: 1 });
});

test('only what crosses the uplink is metered or tagged', async (t) => {
  await attach('vm2');
  const stop = await listen('in2');
  await wire('', ['send', 'in1'], [ipv4({ dscp: 46, length: 1000 })]); // flooded to vm2 and to the uplink
  t.like((await stop()).map(decode), [{ dscp: 46 }]);
  t.like(await countersOf('vm1'), { txBytes: 1014, txPackets: 1, offeredBytes: 1014, rxBytes: 0 });
  t.like(await countersOf('vm2'), { txBytes: 0, rxBytes: 0 });

  await wire('', ['send', 'far0'], [ipv6({ length: 500 }), ipv4({ length: 200, vlans: [0x8100] })]);
  t.like(await countersOf('vm2'), { rxBytes: 514 + 218, rxPackets: 2 });
});

test('a GSO packet from a tap counts as its segments, split or whole', async (t) => {
  const packet = virtio(ipv4({ protocol: 6, length: 40 + 44 * 1460, ecn: 2 }), { mss: 1460 });
  t.is((await through('tap0', [packet], 'tap')).length, 1);
  t.like(await countersOf('tap0'), { txBytes: 44 * 1514, txPackets: 44 });

  await setTenant({ limited: true });
  const pieces = (await through('tap0', [packet], 'tap')).map(decode);
  t.true(pieces.length > 0 && pieces.every(({ dscp, ecn, sound }) => dscp === TENANT.dscp && ecn === 2 && sound));
  t.like(await countersOf('tap0'), { txBytes: 88 * 1514, txPackets: 88 });
});

test('frames that no DSCP can steer go untagged, within their allowance', async (t) => {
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
  t.teardown(flood('', 'in1', 2000, frames));
  near(t, (await arrivingBps([0], 2))[0], 400e3, 0.15);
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

test('once a tenant is retagged, no packet that it had queued leaves with the old DSCP', async (t) => {
  await setSpeed(20e3); // 0.4 s a packet
  await setTenant({ reservationBps: 1e4 });
  const stop = await listen();
  await wire('', ['send', 'in1'], Array(40).fill(ipv4({ length: 1000 })));
  await setTenant({ dscp: 63 });
  const retaggedMs = Date.now() + 1;
  await setSpeed(1e9);
  await wire('', ['send', 'in1'], [ipv4({ length: 1000, mark: 1 })]);
  await sleep(1000);
  const arrived = await stop();
  const later = arrived.filter(({ atMs }) => atMs > retaggedMs).map(decode);
  t.true(arrived.length - later.length < 20 && later.some(({ mark }) => mark === 1));
  t.true(later.every(({ dscp, sound }) => dscp === 63 && sound));
});

test('no truncation of a frame gets a forged DSCP through', async (t) => {
  const whole = [
    ipv4({ dscp: 9 }),
    ipv6({ dscp: 9, protocol: 58 }),
    ipv4({ dscp: 9, vlans: [0x88a8, 0x8100] }),
    ipv4({ dscp: 9, vlans: Array(9).fill(0x8100) }),
  ];
  const frames = whole.flatMap((frame) => Array.from({ length: 66 }, (_, i) => virtio(frame.subarray(0, 14 + i))));
  const arrived = (await through('tap0', frames, 'tap')).map(decode);
  t.is(arrived.length, 46 + 25 + 38); // those that hold their whole IP header
  t.true(arrived.every(({ dscp }) => dscp === TENANT.dscp));
  t.true((await countersOf('tap0')).malformedDrops > 100);
});

test('made-up offload headers are refused or passed safely', async (t) => {
  await setTenant({ limited: true });
  const offload = fc.record({
    frame: fc.tuple(
      fc.constantFrom(ipv4, ipv6),
      fc.constantFrom(6, 17, 47),
      fc.constantFrom(61, 200, 5000, 60_000),
      fc.constantFrom([], [0x8100]),
    ),
    header: fc.record({
      mss: fc.constantFrom(1, 8, 48, 1460, 65_534, 65_535),
      flags: fc.constantFrom(0, 1),
      type: fc.constantFrom(1, 3, 4, 5, 0x81),
      start: fc.constantFrom(0, 14, 34, 38, 54, 58, 190),
      offset: fc.constantFrom(6, 16),
      headers: fc.constantFrom(0, 14, 20, 54, 74),
    }),
  });
  const packets = fc
    .sample(offload, { ...SEEDED, numRuns: 600 })
    .map(({ frame: [make, protocol, length, vlans], header }) =>
      virtio(make({ protocol, length, vlans, dscp: 9 }), header),
    );
  packets.push(virtio(ipv4({ protocol: 6, length: 60_000 }), { mss: 1 }));
  const stop = await capture('', 'far0', { filter: `ether src ${SOURCE_MAC}`, bytes: 128 });
  await wire('', ['tap', 'tap0'], packets);
  const arrived = await stop();
  t.true(arrived.length > 0 && arrived.every((frame) => decode(frame).dscp === TENANT.dscp));
  t.true((await countersOf('tap0')).malformedDrops > 0);
});
