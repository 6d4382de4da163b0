// The thread that runs the rate controller, and the ways by which datagrams reach it and leave.
import test from 'ava';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { encodePolicy, Role, Scope } from '../../dist/agent/datapath/steering.js';
import { run } from '../../dist/system/programs.js';
import { frameOf as datagramFrame } from '../support/datagram.js';
import { grantsOf, isSignedWith, siphash } from '../support/feedback.js';
import { decode, ipv6 } from '../support/frames.js';
import { connectEnds, measureTcp } from '../support/held-tcp.js';
import { longTest } from '../support/long.js';
import { HOST, POLICY } from '../support/module.js';
import { datapath, setTenant } from '../support/one-host.js';
import { arrivingBps, FRAME_BITS, frameTo, markedAs, near, SELF, setPorts } from '../support/ports.js';
import { capture, flood, ifindexOf, ip, tc, wire } from '../support/sandbox.js';
import { until } from '../support/until.js';

const PEER = { id: 2n, ip: '10.9.9.2', udpPort: 7474, key: Buffer.from([...Array(16).keys()]) };
const OPEN = { limited: true, excessDscp: 9, claimId: 1n, guaranteeBps: 1e6 };
const OWN_PORT = { speedBps: 2e6, weights: new Map([[1n, 1e6]]) };

const setPeersPort = (self = SELF) =>
  setPorts(datapath, [{ speedBps: 1e9, isMetered: true, arbiters: [PEER.id] }], { peers: [self, PEER] });
const grants = (from = PEER) => grantsOf({ from, to: SELF.id, port: 1n, level: 2 });
const counters = () => datapath.readRateCounters();
const send = (t, bps, frames = [frameTo(0)]) => t.teardown(flood('', 'in1', bps / FRAME_BITS, frames));
const sentBps = async (options) => (await arrivingBps([markedAs(0)], 1, options))[0];

const frameOf = (datagram, options) =>
  datagramFrame(datagram, { from: PEER.ip, to: SELF.ip, toPort: SELF.udpPort, ...options });

function threadOf() {
  const read = (task, name) => readFileSync(`/proc/self/task/${task}/${name}`, 'utf8');
  const task = readdirSync('/proc/self/task').find((each) => read(each, 'comm') === 'qshare-rates\n');
  const [cpuNs, , turns] = read(task, 'schedstat').split(' ').map(Number);
  return { cpuMs: cpuNs / 1e6, turns };
}

test('datagrams are taken at the uplink, under VLAN tags and over IPv6, and nothing else is', async (t) => {
  t.is(siphash(PEER.key, PEER.key.subarray(0, 15)), 0xa129ca6149be45e5n);
  await setPeersPort();
  const stop = await capture('', 'in1', { filter: 'ether src 02:00:00:00:00:01' });
  const taken = [[], [0x8100], [0x88a8, 0x8100]].map((vlans) => frameOf(grants(), { vlans }));
  const forged = frameOf(grants({ ...PEER, key: SELF.key }));
  const others = [frameOf(grants(), { toPort: 9 }), frameOf(grants(), { to: '10.9.9.3' }), frameOf(Buffer.alloc(96))];
  await wire('', ['send', 'far0'], [...taken, taken[0], forged, ...others]);
  t.is((await stop()).length, others.length);
  t.like(await counters(), { heardMessages: 3, refusedMessages: 2 });

  await setPeersPort({ ...SELF, ip: 'fd00::2' });
  await wire('', ['send', 'far0'], [frameOf(grants(), { build: ipv6 })]);
  datapath.hearFeedback(grants());
  for (const length of [0, 5, 9000]) datapath.hearFeedback(Buffer.alloc(length));
  await until('all are counted', async () => (await counters()).refusedMessages === 5);
  t.like(await counters(), { heardMessages: 5 });
});

test('a grant holds a lane, whose claims leave signed and as control traffic, until it lapses', async (t) => {
  const mac = readFileSync('/sys/class/net/br0/address', 'utf8').trim();
  await ip('', `address add ${SELF.ip}/24 dev br0`, `neighbour add ${PEER.ip} lladdr 02:00:00:00:00:09 dev br0`);
  await datapath.setPolicy(encodePolicy(POLICY));
  await datapath.setAddresses([{ scope: Scope.host, address: mac, role: Role.ownMac }]);
  await setTenant(OPEN);
  await setPeersPort();
  const stop = await capture('', 'far0', { filter: `src ${SELF.ip} and udp dst port ${PEER.udpPort}` });
  const granting = setInterval(() => datapath.hearFeedback(grants()), 50);
  t.teardown(() => clearInterval(granting));
  send(t, 5e6);
  near(t, await sentBps(), 2e6, 0.05);
  clearInterval(granting);
  const claims = await stop();
  t.true(claims.length > 10);
  t.true(
    claims.every((frame) => decode(frame).dscp === POLICY.controlDscp && isSignedWith(PEER.key, frame.subarray(42))),
  );

  await until('the lane is free', async () => !(await counters()).heldLanes);
  await sleep(100);
  const { turns } = threadOf();
  near(t, await sentBps({ waitMs: 0 }), 5e6, 0.05);
  t.is(threadOf().turns, turns, 'the thread sleeps');
});

test("a flood of forgeries in a peer's name costs little, and shuts none of its datagrams out", async (t) => {
  await setPeersPort();
  await wire('', ['send', 'far0'], [frameOf(grants(), { port: 40_000 })]);
  await until('it is heard', async () => (await counters()).heardMessages);
  const forgery = grants({ ...PEER, key: SELF.key });
  const forgeries = Array.from({ length: 512 }, (_, i) =>
    frameOf(forgery, { port: 1000 + i, from: i % 2 ? PEER.ip : `10.9.8.${i / 2}` }),
  );
  const before = threadOf();
  const stop = flood('', 'far0', 50_000, forgeries);
  t.teardown(stop);
  for (let i = 0; i < 10; i++) {
    await sleep(100);
    await wire('', ['send', 'far0'], [frameOf(grants(), { port: 40_000 })]);
  }
  await stop();
  await until('all are heard', async () => (await counters()).heardMessages === 11, 2000);
  const { refusedMessages } = await counters();
  const turns = threadOf().turns - before.turns;
  t.log({ refusedMessages, turns, cpuMs: threadOf().cpuMs - before.cpuMs });
  t.true(refusedMessages > 20_000 && turns < refusedMessages / 5);
});

longTest('an agent that is frozen holds nothing back, and holds it again when it thaws', async (t) => {
  await setTenant(OPEN);
  const script = `
    import { BpfDatapath } from './dist/agent/datapath/bpf/datapath.js';
    import { setPorts } from './test/support/ports.js';
    await setPorts(await BpfDatapath.open(), [{ speedBps: 2e6, weights: new Map([[1n, 1e6]]) }]);
    console.log('running');
    setTimeout(() => {}, 60_000);`;
  const agent = spawn(process.execPath, ['--input-type=module', '-e', script], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  t.teardown(() => agent.kill('SIGKILL'));
  await once(agent.stdout, 'data');
  send(t, 5e6);
  near(t, await sentBps(), 2e6, 0.06);
  agent.kill('SIGSTOP');
  near(t, await sentBps(), 5e6, 0.06);
  agent.kill('SIGCONT');
  near(t, await sentBps({ waitMs: 1500 }), 2e6, 0.06);

  // The next agent finds the class of a dead one, and can remove its tenant.
  agent.kill('SIGKILL');
  await setPorts(datapath, [{ ...OWN_PORT, speedBps: 3e6 }]);
  near(t, await sentBps(), 3e6, 0.06);
  for (const name of ['vm1', 'tap0']) await datapath.deleteVm(ifindexOf(name));
  await datapath.deleteTenant('db');
  t.notRegex(await run('tc', 'class show dev up0'.split(' ')), /5153:[35]\d{3}/);
});

test('a lane is held again after its HTB has been replaced, while the event loop is blocked', async (t) => {
  await setTenant(OPEN);
  await setPorts(datapath, [OWN_PORT]);
  send(t, 5e6);
  await until('the lane is held', async () => (await counters()).heldLanes);
  await tc('', 'qdisc del dev up0 root');
  await datapath.startQueueing(ifindexOf('up0'));
  await sleep(500);
  const stop = await capture('', 'far0', { filter: 'udp', bytes: 64 });
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000);
  const frames = await stop();
  near(t, (frames.length * FRAME_BITS * 1000) / (frames.at(-1).atMs - frames[0].atMs), 2e6, 0.06);
});

test('a lane on two links has its rate on both together, and loses nothing of the lighter flow', async (t) => {
  await ip('', 'link add up1 up master br0 type veth peer name far1', 'link set dev far1 up');
  t.teardown(() => ip('', 'link del up1'));
  const links = ['up0', 'up1'].map((name) => ({ ifindex: ifindexOf(name), speedBps: 1e9, framingBytes: 0 }));
  await datapath.setHost({ ...HOST, uplink: links[0].ifindex, links });
  await datapath.startQueueing(links[1].ifindex);
  await setTenant(OPEN);
  await setPorts(datapath, [{ ...OWN_PORT, speedBps: 4e6 }]);
  const second = '02:00:00:02:00:00';
  await datapath.setAddresses([{ scope: Scope.places, address: second, role: 128 }]);
  await run('bridge', `fdb add 02:00:00:01:00:00 dev up0 master static`.split(' '));
  await run('bridge', `fdb add ${second} dev up1 master static`.split(' '));
  send(t, 8e6);
  send(t, 1e6, [frameTo(0, { toMac: second })]);
  const [heavy, light] = await Promise.all([sentBps(), sentBps({ device: 'far1' })]);
  near(t, heavy, 3e6, 0.08);
  near(t, light, 1e6, 0.03);
});

test('TCP fills a held lane with few resends, and one flow keeps its queue short', async (t) => {
  await connectEnds(t);
  await setTenant(OPEN);
  const measure = async (speedBps, streams) => {
    await setPorts(datapath, [{ ...OWN_PORT, speedBps }]);
    const { bps, ...rest } = await measureTcp({ streams }, 1.5);
    return { use: bps / speedBps, ...rest };
  };
  const [one, many] = [await measure(50e6, 1), await measure(200e6, 8)];
  t.log({ one, many });
  t.true([one, many].every(({ use, resentPart }) => use > 0.95 && resentPart < 0.01));
  // The queue has room for 110 ms.
  t.true(one.roundTripMs < 45);
});

longTest('1,000 held lanes fill their port, and take under a twentieth of a core', async (t) => {
  await setTenant({ ...OPEN, guaranteeBps: 100e3 });
  await setPorts(datapath, [{ ...OWN_PORT, speedBps: 100e6 }], { portOfPlace: Array(1000).fill(0) });
  const frames = Array.from({ length: 1000 }, (_, place) => frameTo(place));
  send(t, 150e6, frames);
  await until('all are held', async () => (await counters()).heldLanes === 1000);
  await sleep(3000); // the port's arbiter takes back what they sent while they were free
  const read = () => ({
    ...threadOf(),
    atMs: performance.now(),
    bytes: readFileSync('/sys/class/net/far0/statistics/rx_bytes'),
  });
  const before = read();
  await sleep(2000);
  const gained = Object.fromEntries(Object.entries(read()).map(([name, value]) => [name, value - before[name]]));
  t.log({ core: gained.cpuMs / gained.atMs, bps: (gained.bytes * 8000) / gained.atMs });
  near(t, (gained.bytes * 8000) / gained.atMs, 100e6, 0.04);
  t.true(gained.cpuMs < 0.05 * gained.atMs);
});
