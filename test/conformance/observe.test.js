// A datapath that observes counts every frame, and leaves it as it would be without QShare.
import test from 'ava';
import { openDatapath } from '../../dist/agent/datapath/choose.js';
import { decode, ethernet, ipv4, ipv6, virtio } from '../support/frames.js';
import { HOST, TENANT } from '../support/module.js';
import { countersOf, datapath, through } from '../support/one-host.js';
import { capture, DATAPATH, ifindexOf, wire } from '../support/sandbox.js';
import { spiedOn, spy } from '../support/spy.js';
import { install, kernelStateOf } from '../support/steering.js';

const [SIBLING, STRANGER, ROUTER, OWN] = ['02', '03', '04', '05'].map((last) => `02:00:00:00:00:${last}`);
const IPS = { own: '10.8.0.1', peer: '10.8.0.2' };
const DB = { ...TENANT, vms: 1, limited: true, express: { bps: 1e6, burstBytes: 8000 } };
const STATE = {
  uplink: HOST,
  unreservedDscp: 1,
  tenants: [
    { ...DB, covers: { vms: { there: [SIBLING] }, hosts: [] } },
    { ...DB, name: 'storage', dscp: 9, service: { dscp: 26 }, covers: { vms: {}, hosts: ['here', 'there'] } },
  ],
  steering: {
    controlDscp: 48,
    keptDscps: [],
    isGateway: false,
    gatewayMacs: [],
    routes: [],
    hostIps: { here: [IPS.own], there: [IPS.peer] },
  },
};

/** Each VM has a limit that one frame uses up. */
function steer() {
  const vms = ['vm1', 'tap0'].map((label) => ({ ifindex: ifindexOf(label), tenant: DB.name, label, limitBps: 1000 }));
  return install(datapath, kernelStateOf(STATE, vms, { macs: [OWN], routerMacs: [ROUTER] }));
}

const observing = () => ({ ...HOST, uplink: ifindexOf('up0'), observes: true });

async function observe() {
  await datapath.stopQueueing(ifindexOf('up0'));
  await datapath.setHost(observing());
  await steer();
}

async function passed(device, frames, how = 'send') {
  const stop = await capture('', 'far0', { filter: 'ether[6:4] = 0x02000000', bytes: 65_535 });
  await wire('', [how, device], frames);
  return stop();
}

const hex = (frames) => frames.map((frame) => frame.toString('hex')).sort();
const own = (more) => ipv4({ fromMac: OWN, toMac: STRANGER, from: IPS.own, to: IPS.peer, ...more });

test('every frame leaves byte for byte as it came, and is counted for its sender', async (t) => {
  await observe();
  const kept = [
    ...[0, 7, 46, 48].flatMap((dscp) => [ipv4({ dscp, length: 1500 }), ipv6({ dscp, vlans: [0x8100] })]),
    ipv4({ dscp: 9 }).subarray(0, 24),
    ipv4({ dscp: 9, vlans: Array(9).fill(0x8100) }),
    ...Array(700).fill(ethernet(0x0806, Buffer.alloc(46), { broadcast: true })),
  ];
  const astray = [ipv4({ toMac: STRANGER, dscp: 7 }), ipv4({ fromMac: ROUTER, dscp: 1 })];
  const flooded = [ipv4({ broadcast: true, dscp: 7 }), ethernet(0x8864, Buffer.alloc(1000))];
  const hosts = [own({ dscp: 26 }), own({ dscp: 7, port: 2 }), ...Array(100).fill(own({ dscp: 63, length: 1400 }))];
  const strangers = [ipv4({ dscp: 7 }), ipv6({ dscp: 48 })];
  for (const [device, frames] of Object.entries({ in1: [...kept, ...astray, ...flooded], br0: hosts, in2: strangers }))
    t.deepEqual(hex(await passed(device, frames)), hex(frames), device);

  const { host, vms } = await datapath.read();
  const sent = Object.fromEntries(vms.map(({ label, counters }) => [label, counters.txPackets]));
  t.like(sent, { vm1: kept.length, db: astray.length + flooded.length, storage: 1, ':unidentified': 2 });
  t.true(sent[':host'] > 50 && sent[':host'] + host.counters.txPackets >= 101);
  t.like(await countersOf('storage'), { txBytes: 114, offeredBytes: 114 });
  for (const { counters } of [host, ...vms])
    t.like(counters, { malformedDrops: 0, limitDrops: 0, untaggedDrops: 0, remarkedPackets: 0, expressPackets: 0 });
});

test('a GSO packet leaves whole, however many segments it claims', async (t) => {
  await observe();
  const frame = ipv4({ protocol: 6, length: 40 + 44 * 1460, dscp: 9 });
  t.deepEqual(hex(await passed('tap0', [virtio(frame, { mss: 1460 })], 'tap')), hex([frame]));
  t.like(await countersOf('tap0'), { txBytes: 44 * 1514, txPackets: 44 });
  t.deepEqual(hex(await passed('tap0', [virtio(frame, { mss: 20 })], 'tap')), hex([frame]));
});

test('what arrives is counted for a VM, and for a service though it has no tag', async (t) => {
  await observe();
  const arriving = [26, 0].map((dscp) => ipv4({ from: IPS.peer, to: IPS.own, dscp }));
  await wire('', ['send', 'far0'], arriving);
  t.like(await countersOf('vm1'), { rxPackets: 2, rxBytes: 228 });
  t.like(await countersOf('storage'), { rxPackets: 1, rxBytes: 114 });
});

test("a packet's priority, hash and transmit queue are as they are without QShare", async (t) => {
  await spy(t, { observes: true });
  await steer();
  const frames = [0, 3, 6, 200].flatMap((mark) => [ipv4({ mark, port: mark }), ipv6({ mark, toMac: STRANGER })]);
  const seen = async () => [...(await through('in1', frames)), ...(await through('br0', frames))].map(spiedOn);
  const observed = await seen();
  t.like(await countersOf('vm1'), { txPackets: 4 });
  await datapath.clear();
  t.is(observed.length, 16);
  t.deepEqual(observed, await seen());
  await datapath.setHost(HOST);
});

test('observing outlasts the agent, and ends when the host is set without it', async (t) => {
  await observe();
  const next = await openDatapath(DATAPATH);
  t.teardown(() => next.close());
  t.like((await next.read()).host, { settings: observing(), queued: [], queueing: false });
  const dscps = async () => (await through('in1', [ipv4({ dscp: 46 })])).map(decode);
  t.like(await dscps(), [{ dscp: 46 }]);

  await datapath.setHost({ ...HOST, uplink: ifindexOf('up0') });
  await datapath.startQueueing(ifindexOf('up0'));
  t.false('observes' in (await datapath.read()).host.settings);
  t.like(await dscps(), [{ dscp: 48 }]);
});
