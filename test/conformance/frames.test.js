// What a datapath does to single frames.
import test from 'ava';
import fc from 'fast-check';
import { setTimeout as sleep } from 'node:timers/promises';
import { SEEDED } from '../support/fabrics.js';
import { decode, ipv4, ipv6, SOURCE_MAC, virtio } from '../support/frames.js';
import { HOST, TENANT } from '../support/module.js';
import { attach, countersOf, datapath, listen, setSpeed, setTenant, through } from '../support/one-host.js';
import { capture, tc, wire } from '../support/sandbox.js';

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
