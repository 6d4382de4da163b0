// An uplink that pushes back as a real NIC does: lab/ringnic.c. Two tenants, owed 70 to 20, flood it from taps.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';
import { ipv4, virtio } from '../support/frames.js';
import { longOnModuleTest } from '../support/long.js';
import { HOST } from '../support/module.js';
import { attach, datapath, setTenant } from '../support/one-host.js';
import { floodTap, ifindexOf, ip } from '../support/sandbox.js';

const PARAMETERS = '/sys/module/ringnic/parameters';
const [BIG, SMALL] = [7, 9];
const countsOf = (name) => readFileSync(`${PARAMETERS}/${name}`, 'utf8').split(',').map(Number);

const plain = (bytes) => (port) => virtio(ipv4({ length: bytes - 14, port }));
const gso = (port) => virtio(ipv4({ protocol: 6, length: 40 + 44 * 1448, port }), { mss: 1448 });
/** Each at a speed that the guest can carry. At the first, a GSO packet stays whole. */
const SIZES = {
  GSO: { frameOf: gso, mbps: 300 },
  '1,500-byte': { frameOf: plain(1500), mbps: 40 },
  '200-byte': { frameOf: plain(200), mbps: 6 },
};

async function start(t, { mbps, queues = 8, paused = 0, framingBytes = 0, owed = [0.7, 0.2] }) {
  const speedBps = 1e6 * mbps;
  await run('insmod', [
    '/run/guest/job/ringnic.ko',
    `queues=${queues}`,
    `speed_mbps=${mbps}`,
    `paused_percent=${paused}`,
  ]);
  t.teardown(() => run('rmmod', ['ringnic']).then(() => ip('', 'link del tap1')));
  await ip(
    '',
    'link set dev up0 nomaster',
    'tuntap add tap1 mode tap vnet_hdr',
    ...['nic0', 'tap1'].map((name) => `link set dev ${name} master br0 up`),
    ...['tap0', 'tap1', 'vm1', 'vm2'].map((name) => `link set dev ${name} type bridge_slave isolated on learning off`),
  );
  const ifindex = ifindexOf('nic0');
  await datapath.stopQueueing(ifindexOf('up0'));
  const links = framingBytes ? { links: [{ ifindex, speedBps, framingBytes }] } : {};
  await datapath.setHost({ ...HOST, uplink: ifindex, speedBps, systemBps: speedBps / 20, ...links });
  await datapath.startQueueing(ifindex);
  await setTenant({ dscp: BIG, reservationBps: owed[0] * speedBps });
  await setTenant({ name: 'small', dscp: SMALL, reservationBps: owed[1] * speedBps });
  await attach('tap1', 'small');
}

/** Each tenant offers more than the link, in so many flows. Gives the bit/s of each, and the rings that carried some. */
async function contend(t, mbps, [big, bigFlows], [small, smallFlows]) {
  const floodOf = (tap, frameOf, flows, cpu) => {
    const frames = Array.from({ length: flows }, (_, i) => frameOf(1000 * cpu + i + 1));
    return floodTap(tap, (1.05e6 * mbps) / 8 / frames[0].length, frames, cpu);
  };
  const stops = [floodOf('tap0', big, bigFlows, 0), floodOf('tap1', small, smallFlows, 1)];
  t.teardown(() => Promise.all(stops.map((stop) => stop())));
  await sleep(1500);
  const [before, fromMs] = [countsOf('bytes_by_dscp'), performance.now()];
  await sleep(4000);
  const [after, ms] = [countsOf('bytes_by_dscp'), performance.now() - fromMs];
  const [bigBps, smallBps] = [BIG, SMALL].map((dscp) => (8000 * (after[dscp] - before[dscp])) / ms);
  return { bigBps, smallBps, rings: countsOf('bytes_by_ring').filter((bytes) => bytes > 20_000).length };
}

function assertSplit(t, { bigBps, smallBps, rings }, leastBps) {
  const split = bigBps / smallBps / 3.5;
  t.log({ split, used: (bigBps + smallBps) / leastBps, rings });
  t.true(Math.abs(split - 1) < 0.03, `the split is ${split} of what is owed`);
  t.true(bigBps + smallBps > leastBps);
}

for (const [name, { frameOf, mbps }] of Object.entries(SIZES)) {
  const declare = name === '1,500-byte' ? test : longOnModuleTest;
  declare(
    `${name} frames split 70:20 on eight queues, where the small tenant has most of them and the NIC is paused`,
    async (t) => {
      await start(t, { mbps, paused: 20 });
      const result = await contend(t, mbps, [frameOf, 1], [frameOf, 16]);
      assertSplit(t, result, 0.65e6 * mbps);
      t.true(result.rings >= 5);
    },
  );

  longOnModuleTest(
    `${name} frames split 70:20 and fill the link, where only the framing makes the NIC slower than the shaper`,
    async (t) => {
      await start(t, { mbps });
      assertSplit(t, await contend(t, mbps, [frameOf, 16], [frameOf, 16]), 0.85e6 * mbps);
    },
  );
}

longOnModuleTest('the split holds where XPS gives each CPU a queue past the eighth', async (t) => {
  const { frameOf, mbps } = SIZES['1,500-byte'];
  await start(t, { mbps, queues: 16, paused: 20 });
  for (const cpu of [0, 1]) writeFileSync(`/sys/class/net/nic0/queues/tx-${10 + cpu}/xps_cpus`, String(1 << cpu));
  assertSplit(t, await contend(t, mbps, [frameOf, 4], [frameOf, 4]), 0.7e6 * mbps);
  t.deepEqual(
    countsOf('bytes_by_ring').flatMap((bytes, ring) => (bytes > 20_000 ? ring : [])),
    [10, 11],
  );
});

longOnModuleTest(
  "a neighbour's smallest frames leave a tenant its reservation, though the wire spends 40% more on them",
  async (t) => {
    const mbps = 3;
    await start(t, { mbps, framingBytes: 24, owed: [0.6, 0.3] });
    const { bigBps } = await contend(t, mbps, [plain(1500), 1], [plain(60), 1]);
    t.log(bigBps / (0.6e6 * mbps));
    t.true(bigBps > 0.6e6 * mbps);
  },
);
