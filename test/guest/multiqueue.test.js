// An uplink with two transmit queues, one for each CPU by XPS, as most drivers set it.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';
import { decode, ipv4 } from '../support/frames.js';
import { longOnModuleTest } from '../support/long.js';
import { HOST } from '../support/module.js';
import { attach, datapath, listen, setTenant } from '../support/one-host.js';
import { flood, ifindexOf, ip, wire } from '../support/sandbox.js';

const SPEED_BPS = 10e6;
const FRAME_BYTES = 1414;

async function remakeUplink({ hasXps }) {
  await ip(
    '',
    'link del up0',
    'link add up0 numtxqueues 2 numrxqueues 2 up master br0 type veth peer name far0 numtxqueues 2 numrxqueues 2',
    'link set dev far0 up',
    'link set dev up0 type bridge_slave learning off',
  );
  await run('ethtool', ['--features', 'far0', 'gro', 'on']);
  await run('ethtool', ['--features', 'up0', 'tso', 'off']);
  for (const cpu of hasXps ? [0, 1] : [])
    writeFileSync(`/sys/class/net/up0/queues/tx-${cpu}/xps_cpus`, String(1 << cpu));
  await datapath.setHost({ ...HOST, uplink: ifindexOf('up0'), speedBps: SPEED_BPS, systemBps: SPEED_BPS / 20 });
  await datapath.startQueueing(ifindexOf('up0'));
}

/** With GRO on, a veth receives by the queue that its peer sent by, and counts for each. */
async function packetsByQueue() {
  const counts = await run('ethtool', ['--statistics', 'far0']);
  return [...counts.matchAll(/rx_queue_\d_xdp_packets: (\d+)/g)].map(([, packets]) => Number(packets));
}

function floodFrom(t, device, cpu, ports, pps = 900) {
  const frames = ports.map((port) => ipv4({ length: FRAME_BYTES - 14, port }));
  t.teardown(flood('', device, pps, frames, 60, cpu));
}

/** The bit/s of each DSCP. */
async function measure(...dscps) {
  await sleep(1000);
  const stop = await listen();
  await sleep(3000);
  const frames = await stop();
  const seconds = (frames.at(-1).atMs - frames[0].atMs) / 1000;
  return dscps.map(
    (dscp) => (8 * FRAME_BYTES * frames.filter((frame) => decode(frame).dscp === dscp).length) / seconds,
  );
}

for (const hasXps of [true, false]) {
  longOnModuleTest(
    `a tenant on both queues gets one share, beside a tenant on one, ${hasXps ? 'with' : 'without'} XPS`,
    async (t) => {
      await remakeUplink({ hasXps });
      await setTenant({ reservationBps: 0.1 * SPEED_BPS });
      await setTenant({ name: 'big', dscp: 9, reservationBps: 0.35 * SPEED_BPS });
      await attach('vm2', 'big');
      floodFrom(t, 'in1', 0, [1, 2, 3, 4], 450);
      floodFrom(t, 'in1', 1, [5, 6, 7, 8], 450);
      floodFrom(t, 'in2', 0, [9]);
      const [big, small] = await measure(9, 7);
      const [split, used] = [big / small / 3.5, (big + small) / SPEED_BPS];
      t.log({ split, used });
      t.true(Math.abs(split - 1) < 0.05 && Math.abs(used - 1) < 0.05);
      t.regex(await run('tc', ['-s', 'qdisc', 'show', 'dev', 'up0']), /^qdisc qshare 5153: root[^]*backlog \S+ [1-9]/);
      t.true(Math.min(...(await packetsByQueue())) > 100);

      await run('ethtool', ['--set-channels', 'up0', 'tx', '1']);
      const stopAgain = await listen();
      await sleep(500);
      t.deepEqual([...new Set((await stopAgain()).map((frame) => decode(frame).dscp))].sort(), [7, 9]);
    },
  );
}

longOnModuleTest('a shared VM on both queues is held to one guarantee, which its flows divide evenly', async (t) => {
  await remakeUplink({ hasXps: true });
  await setTenant({ reservationBps: 4e6, guaranteeBps: 4e6, limited: true });
  floodFrom(t, 'in1', 0, [1], 500);
  floodFrom(t, 'in1', 1, [2], 500);
  const [bps] = await measure(7);
  const [one, other] = await packetsByQueue();
  t.log({ bps, one, other });
  t.true(Math.abs(bps / 4e6 - 1) < 0.03 && Math.abs(one / other - 1) < 0.1);
});

/** For each CPU, the qdiscs that it enqueues to or dequeues from. Each has its own lock, and a packet takes no other. */
async function qdiscsByCpu() {
  const tracing = '/sys/kernel/tracing';
  await run('mount', ['-t', 'tracefs', 'tracefs', tracing]);
  try {
    writeFileSync(`${tracing}/events/qdisc/qdisc_enqueue/enable`, '1');
    writeFileSync(`${tracing}/events/qdisc/qdisc_dequeue/enable`, '1');
    await sleep(1000);
    writeFileSync(`${tracing}/events/qdisc/enable`, '0');
    const ifindex = ifindexOf('up0');
    const pattern = new RegExp(`\\[00(\\d)\\].* qdisc_..queue: \\w+ ifindex=${ifindex} .*parent=(\\w+)`, 'g');
    const seen = [new Map(), new Map()];
    for (const [, cpu, parent] of readFileSync(`${tracing}/trace`, 'utf8').matchAll(pattern))
      seen[cpu].set(parent, (seen[cpu].get(parent) ?? 0) + 1);
    return seen.map((counts) => [...counts].flatMap(([parent, count]) => (count > 20 ? parent : [])));
  } finally {
    await run('umount', [tracing]);
  }
}

test("one VM's flows use both queues, and each CPU only ever locks its own qdisc", async (t) => {
  await remakeUplink({ hasXps: true });
  floodFrom(t, 'in1', 0, [1], 600);
  floodFrom(t, 'in1', 1, [2], 600);
  await sleep(500);
  t.deepEqual(await qdiscsByCpu(), [['0x51530001'], ['0x51530002']]);
  t.true(Math.min(...(await packetsByQueue())) > 300);
});

longOnModuleTest('a flow whose thread changes CPU stays in order, and follows it once nothing waits', async (t) => {
  await remakeUplink({ hasXps: true });
  await setTenant({ reservationBps: 1e6, guaranteeBps: 1e6, limited: true });
  // They heed ECN, so that CoDel marks a queue this long and drops none of it.
  const burst = (first, length) => Array.from({ length }, (_, i) => ipv4({ length: 1000, ecn: 1, mark: first + i }));
  const stop = await listen();
  await wire('', ['send', 'in1'], burst(0, 40), 0);
  await wire('', ['send', 'in1'], burst(40, 10), 1);
  await sleep(2500);
  const marks = (await stop()).map((frame) => decode(frame).mark);
  t.deepEqual(marks, [...Array(50).keys()]);
  const [, before] = await packetsByQueue();
  await wire('', ['send', 'in1'], burst(0, 10), 1);
  await sleep(300);
  t.true((await packetsByQueue())[1] >= before + 10);
});
