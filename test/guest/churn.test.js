// Tears the module's world down under traffic, in every order, and then looks for anything left over.
import test from 'ava';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { findFamily } from '../../dist/agent/datapath/netlink/generic.js';
import { attempt, run } from '../../dist/system/programs.js';
import { frameOf } from '../support/datagram.js';
import { grantsOf } from '../support/feedback.js';
import { ipv4, ipv6 } from '../support/frames.js';
import { IS_DEBUG_KERNEL, leakedObjects } from '../support/kmemleak.js';
import { flood, ip, kernelComplaints, tc, wire } from '../support/sandbox.js';
import {
  HOST,
  messageOf,
  NOBODYS,
  PEER,
  PLACE,
  POLICY,
  rateMapOf,
  SIBLING,
  STEERING,
  STRAY,
  TENANT,
} from '../support/module.js';
import { SELF } from '../support/ports.js';
import { until } from '../support/until.js';

const ROUNDS = process.env.QSHARE_LONG ? 100 : 36; // 36 has every blow in every order
const MOST_MINUTES = IS_DEBUG_KERNEL ? 90 : 30;
const [UPLINK, VM1, VM2, UPLINK2] = [1001, 1002, 1003, 1004];
const FRAMES = [
  ...[1, 2, 3].flatMap((port) => [ipv4({ port, length: 1400 }), ipv6({ port, length: 1400 })]),
  ipv4({ length: 1400, toMac: '02:00:00:00:00:09' }),
];
const TO_HOST = { from: PEER.ip, to: SELF.ip, toPort: SELF.udpPort, toMac: 'ff:ff:ff:ff:ff:ff' };
/** They hold the lanes to PLACE. A controller heeds each only once, but every round has a new one. */
const GRANTS = Array.from({ length: 200 }, () =>
  frameOf(grantsOf({ from: PEER, to: SELF.id, port: 1n, level: 1 }), TO_HOST),
);
/** Enough for a leak of the table to show. */
const ADDRESSES = [SIBLING, PLACE, ...Array.from({ length: 99 }, (_, i) => ({ ...SIBLING, address: `10.0.0.${i}` }))];

const BLOWS = [
  () => ip('churn', 'link del vm1'),
  () => ip('churn', 'link set dev vm2 netns 1', 'link del vm1'),
  () => tc('churn', 'qdisc del dev up0 root', 'qdisc add dev up0 root qshare'),
  () => ip('churn', 'link set dev up0 down', 'link set dev up0 up'),
  (family) => wire('churn', ['netlink'], [messageOf.vm(family, VM1, 'shared'), messageOf.vm(family, VM2, 'db')]),
  (family) =>
    wire(
      'churn',
      ['netlink'],
      [
        messageOf.rateMap(family, rateMapOf(20e3, 2)),
        messageOf.deleteVm(family, STRAY),
        messageOf.policy(family),
        messageOf.rateMap(family),
      ],
    ),
  () => ip('churn', 'link del up0'),
  () => ip('churn', 'link del vm2'),
  () => ip('churn', 'link set dev up0 netns 1'),
];

const BUSYBOX = '/run/guest/busybox'; // static, and so quick to start
const load = () => run(BUSYBOX, ['insmod', '/run/guest/qshare.ko']);
const unload = () =>
  until('the module unloads', async () => (await attempt(BUSYBOX, ['rmmod', 'qshare'])).status === 0);

const hasBond = (n) => n % 7 < 3;

/** Frames enter at feed0, and the bridge "feed" copies them to the far end of both VMs' interfaces. */
async function build(n) {
  const queues = ['numtxqueues', 'numrxqueues'].map((word) => `${word} ${[1, 3, 1, 10, 2][n % 5]}`).join(' ');
  await ip(
    '',
    'netns add churn',
    ...Object.entries({ up0: UPLINK, vm1: VM1, vm2: VM2, up1: UPLINK2 }).flatMap(([name, index]) => [
      `link add ${name} index ${index} netns churn ${queues} type veth peer name ${name}-${n} ${queues}`,
      `link set dev ${name}-${n} up ${name.startsWith('up') ? '' : 'master feed'}`,
    ]),
    ...['vm1', 'vm2'].map((name) => `link set dev ${name}-${n} type bridge_slave isolated on learning off`),
  );
  await ip(
    'churn',
    'link add br0 up type bridge',
    ...(hasBond(n) ? ['link add bond0 master br0 up type bond mode balance-rr'] : []),
    ...['up0', 'up1'].map((name) => `link set dev ${name} master ${hasBond(n) ? 'bond0' : 'br0'}`),
    ...['up0', 'up1'].map((name) => `link set dev ${name} up`),
    ...['vm1', 'vm2'].map((name) => `link set dev ${name} master br0 up`),
  );
}

async function round(n) {
  await Promise.all([load(), build(n)]);
  const family = await findFamily('qshare');
  await wire(
    'churn',
    ['netlink'],
    [
      messageOf.host(family, { ...HOST, uplink: UPLINK, speedBps: 200e3 }, [UPLINK, UPLINK2]),
      messageOf.tenant(family, TENANT),
      messageOf.tenant(family, { ...TENANT, name: 'shared', guaranteeBps: 50e3, limited: true }),
      messageOf.vm(family, STRAY, 'db'),
      messageOf.vm(family, NOBODYS, 'shared'),
      messageOf.addresses(family, ADDRESSES),
      messageOf.policy(family, POLICY),
      messageOf.vm(family, VM1, 'db', STEERING),
      messageOf.vm(family, VM2, 'shared', STEERING),
      messageOf.rateMap(family, rateMapOf(20e3)),
    ],
  );
  await tc('churn', 'qdisc add dev up0 root qshare', 'qdisc add dev up1 root qshare');
  const stopGranting = flood('', 'feed0', 10, GRANTS);
  await until('packets are queued', async () =>
    /backlog \S+ [1-9]/.test(await run('tc', ['-n', 'churn', '-s', 'qdisc'])),
  );

  await until('there are lanes', () => /^qs_lane_part +[1-9]/m.test(readFileSync('/proc/slabinfo', 'utf8')));

  if (n % 4 === 0) {
    // The module goes first, with its hooks still taking traffic.
    await tc('churn', 'qdisc del dev up0 root', 'qdisc del dev up1 root');
    await unload();
  } else if (n % 4 > 1) {
    await BLOWS[n % BLOWS.length](family);
    if (hasBond(n)) await ip('churn', n % 2 ? 'link del bond0' : 'link set dev up1 nomaster');
  }
  const moved = ['vm2', 'up0'].filter((name) => existsSync(`/sys/class/net/${name}`));
  await ip('', 'netns del churn', ...moved.map((name) => `link del ${name}`));
  if (n % 4) await unload();
  await stopGranting();
}

/** Live objects. The module's own caches report theirs when it unloads. */
function census() {
  writeFileSync('/proc/sys/vm/drop_caches', '2');
  const slabs = readFileSync('/proc/slabinfo', 'utf8');
  const active = (name) => Number(new RegExp(`^${name} +(\\d+)`, 'm').exec(slabs)[1]);
  return {
    packets: active('skbuff_head_cache'),
    namespaces: active('net_namespace'),
    hooks: active('kmalloc-96'), // two nf_hook_ops and an rcu_head
    addresses: active('kmalloc-64'),
    perCpuKb: Number(/Percpu: +(\d+)/.exec(readFileSync('/proc/meminfo', 'utf8'))[1]),
    shards: readFileSync('/proc/vmallocinfo', 'utf8').match(/ pages=\d{3,} vmalloc/g)?.length ?? 0,
  };
}

test(`${ROUNDS} rounds of deleting taps, bonds, qdiscs, namespaces and the module leave nothing behind`, async (t) => {
  t.timeout(MOST_MINUTES * 60_000);
  t.true(IS_DEBUG_KERNEL || readFileSync('/proc/cmdline', 'utf8').includes('slub_debug=FZP'));
  await unload();
  t.teardown(load);
  await ip(
    '',
    'link add feed up type bridge',
    'link add feed1 up master feed type veth peer name feed0',
    'link set dev feed0 up',
  );
  t.teardown(() => ip('', 'link del feed', 'link del feed0'));
  const stopFlood = flood('', 'feed0', IS_DEBUG_KERNEL ? 40 : 200, FRAMES, 60 * MOST_MINUTES);
  t.teardown(stopFlood);
  await round(0); // loads the other modules
  // KASAN keeps what has been freed, so the debug kernel's counts say nothing. It has kmemleak.
  const count = IS_DEBUG_KERNEL ? () => ({}) : census;
  const before = count();
  for (let n = 1; n <= ROUNDS; n++) await round(n);
  await stopFlood();

  // A leak in each round would put a count over by ROUNDS, and a round has four pairs of hooks.
  const slack = {
    packets: 0.64 * ROUNDS,
    namespaces: 1,
    hooks: 64,
    addresses: 25 * ROUNDS,
    perCpuKb: 2.56 * ROUNDS,
    shards: 2,
  };
  const leaks = () => Object.entries(count()).filter(([name, live]) => live > before[name] + slack[name]);
  await until('the last round is freed', () => !leaks().length, 15_000).catch(() => {});
  t.log(before, count());
  t.deepEqual([...leaks(), ...(await leakedObjects())], []);
  t.deepEqual(await kernelComplaints(), []);
});
