// An uplink with four transmit queues. Two tenants flood it, each from a CPU of its own.
import test from 'ava';
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';
import { decode, ipv4 } from '../support/frames.js';
import { HOST } from '../support/module.js';
import { attach, datapath, listen, setTenant } from '../support/one-host.js';
import { flood, ifindexOf, ip } from '../support/sandbox.js';

const SPEED_BPS = 10e6;

/** With GRO on, a veth receives by the queue that its peer sent by, and counts for each. */
async function queuesInUse() {
  const counts = await run('ethtool', ['--statistics', 'far0']);
  return [...counts.matchAll(/rx_queue_(\d)_xdp_packets: (\d+)/g)]
    .filter(([, , packets]) => packets > 100)
    .map(([, queue]) => queue);
}

for (const steered of [true, false]) {
  test(`tenants on different queues share the link 7:2, when packets ${steered ? 'come by their own queue' : 'must be handed over'}`, async (t) => {
    await ip(
      '',
      'link del up0',
      'link add up0 numtxqueues 4 numrxqueues 4 up master br0 type veth peer name far0 numtxqueues 4 numrxqueues 4',
      'link set dev far0 up',
      'link set dev up0 type bridge_slave learning off',
    );
    await run('ethtool', ['--features', 'far0', 'gro', 'on']);
    await run('ethtool', ['--features', 'up0', 'tso', 'off']);
    // XPS then sends everything by the last queue.
    if (!steered) writeFileSync('/sys/class/net/up0/queues/tx-3/xps_cpus', '3');
    await datapath.setHost({ ...HOST, uplink: ifindexOf('up0'), speedBps: SPEED_BPS, systemBps: SPEED_BPS / 20 });
    await datapath.startQueueing(ifindexOf('up0'));
    await setTenant({ reservationBps: 0.35 * SPEED_BPS });
    await setTenant({ name: 'small', dscp: 9, reservationBps: 0.1 * SPEED_BPS });
    await attach('vm2', 'small');
    const stops = [1, 2].map((n) => flood('', `in${n}`, 900, [ipv4({ length: 1400, port: n })], 60, n - 1));
    t.teardown(() => Promise.all(stops.map((stop) => stop())));

    await sleep(1000);
    const stop = await listen();
    await sleep(3000);
    const frames = await stop();
    const [big, small] = [7, 9].map((dscp) => frames.filter((frame) => decode(frame).dscp === dscp).length);
    const used = (frames.length * frames[0].length * 8000) / (frames.at(-1).atMs - frames[0].atMs) / SPEED_BPS;
    t.log({ split: big / small / 3.5, used });
    t.true(Math.abs(big / small / 3.5 - 1) < 0.05 && Math.abs(used - 1) < 0.05);
    t.regex(await run('tc', ['-s', 'qdisc', 'show', 'dev', 'up0']), /^qdisc qshare 5153: root[^]*backlog \S+ [1-9]/);
    t.deepEqual(await queuesInUse(), ['0', '1']);

    await run('ethtool', ['--set-channels', 'up0', 'tx', '1']);
    const stopAgain = await listen();
    await sleep(500);
    t.deepEqual([...new Set((await stopAgain()).map((frame) => decode(frame).dscp))].sort(), [7, 9]);
  });
}
