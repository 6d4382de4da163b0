// The module's rate controller: the way that its datagrams come and go, and changes while its lanes are held.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { encodePolicy, Role, Scope } from '../../dist/agent/datapath/steering.js';
import { frameOf } from '../support/datagram.js';
import { grantsOf, isSignedWith } from '../support/feedback.js';
import { decode, ipv6 } from '../support/frames.js';
import { HOST, PEER, POLICY, TENANT } from '../support/module.js';
import { attach, countersOf, datapath, setTenant } from '../support/one-host.js';
import { frameTo, SELF, setPorts } from '../support/ports.js';
import { capture, flood, ifindexOf, ip, tc, wire } from '../support/sandbox.js';
import { until } from '../support/until.js';

const PEER_MAC = '02:00:00:00:00:09';
const OPEN = { limited: true, excessDscp: 9, claimId: 1n, guaranteeBps: 100e3 };
const counters = () => datapath.readRateCounters();
const hostMac = () => readFileSync('/sys/class/net/br0/address', 'utf8').trim();
const grants = (from = PEER) => grantsOf({ from, to: SELF.id, port: 1n, level: 2 });
const toHost = (datagram, options) =>
  frameOf(datagram, { from: PEER.ip, to: SELF.ip, toPort: SELF.udpPort, toMac: hostMac(), ...options });
const setPeersPort = (peers = [SELF, PEER]) =>
  setPorts(datapath, [{ speedBps: 1e9, isMetered: true, arbiters: [PEER.id] }], { peers });

test('datagrams are heard once each, over IPv4 and IPv6, and forged or misshapen ones are refused', async (t) => {
  await setPeersPort();
  const sound = toHost(grants());
  const forged = grants({ ...PEER, key: SELF.key });
  const refused = [forged, grants().subarray(0, 10), Buffer.concat([grants(), Buffer.alloc(1370)])];
  const others = [toHost(grants(), { toPort: 9 }), toHost(grants(), { to: '10.9.9.3' }), toHost(Buffer.alloc(96))];
  await wire('', ['send', 'far0'], [sound, sound, ...refused.map((each) => toHost(each)), ...others]);
  t.like(await counters(), { heardMessages: 1, refusedMessages: 4 });

  await setPeersPort([{ ...SELF, ip: 'fd00::2' }, PEER]);
  writeFileSync('/proc/sys/net/ipv6/conf/br0/disable_ipv6', '0');
  await wire('', ['send', 'far0'], [toHost(grants(), { build: ipv6 })]);
  t.like(await counters(), { heardMessages: 2, refusedMessages: 4 });
});

test("a flood of forgeries, from the wire and from a VM, shuts none of a peer's datagrams out", async (t) => {
  await datapath.setPolicy(encodePolicy(POLICY));
  await setPeersPort();
  const dscp = POLICY.controlDscp;
  const forgeries = [0, dscp].map((each) => toHost(grants({ ...PEER, key: SELF.key }), { dscp: each }));
  for (const device of ['far0', 'in1']) t.teardown(flood('', device, 10_000, forgeries));
  await until('the flood is under way', async () => (await counters()).refusedMessages > 5000);
  await wire(
    '',
    ['send', 'far0'],
    Array.from({ length: 20 }, () => toHost(grants(), { dscp })),
  );
  await until('all are heard', async () => (await counters()).heardMessages >= 20);
  t.like(await counters(), { heardMessages: 20, heldLanes: 0 });
});

test('a grant holds a lane, whose claims leave signed and as control traffic, until it lapses', async (t) => {
  await ip('', `address add ${SELF.ip}/24 dev br0`, `neighbour add ${PEER.ip} lladdr ${PEER_MAC} dev br0`);
  await datapath.setPolicy(encodePolicy(POLICY));
  await datapath.setAddresses([{ scope: Scope.host, address: hostMac(), role: Role.ownMac }]);
  await setTenant(OPEN);
  await setPeersPort();
  const stop = await capture('', 'far0', { filter: `src ${SELF.ip} and udp dst port ${PEER.udpPort}` });
  t.teardown(flood('', 'in1', 200, [frameTo(0)]));
  const stopGranting = flood(
    '',
    'far0',
    20,
    Array.from({ length: 1200 }, () => toHost(grants())),
  );
  t.teardown(stopGranting);
  await until('the lane is held', async () => (await counters()).heldLanes && (await countersOf('vm1')).overflowDrops);
  await stopGranting();
  await until('the lane is free', async () => !(await counters()).heldLanes);
  const claims = await stop();
  t.true(claims.length > 0);
  for (const frame of claims) {
    t.like(decode(frame), { dscp: POLICY.controlDscp, sound: true });
    t.true(isSignedWith(PEER.key, frame.subarray(42)));
  }
});

test('a map that takes several messages is put together', async (t) => {
  const peers = Array.from({ length: 3000 }, (_, i) => ({ ...PEER, id: BigInt(i + 2) }));
  await setPeersPort([SELF, ...peers]);
  await wire('', ['send', 'far0'], [toHost(grants(peers.at(-1)))]);
  t.like(await counters(), { heardMessages: 1, refusedMessages: 0 });
});

test('lanes are held again after each change of the map, the VM, the qdisc or the host', async (t) => {
  const uplink = ifindexOf('up0');
  const setPort = (speedBps, places = 4) =>
    setPorts(datapath, [{ speedBps, weights: new Map([[1n, 100e3]]) }], { portOfPlace: Array(places).fill(0) });
  await setTenant({ ...OPEN, name: 'other', dscp: 63 });
  await setTenant(OPEN);
  await setPort(400e3);
  const frames = [0, 1, 2, 3].map((place) => frameTo(place));
  t.teardown(flood('', 'in1', 400, frames));
  const isHeld = async () => {
    const { txPackets, offeredPackets, overflowDrops, flushedDrops } = await countersOf('vm1');
    return (await counters()).heldLanes === 4 && offeredPackets - txPackets - overflowDrops - flushedDrops > 8;
  };
  for (const change of [
    () => setPort(300e3),
    () => setPort(400e3, 5),
    () => datapath.setRateMap(undefined).then(() => setPort(400e3)),
    () => datapath.deleteVm(ifindexOf('vm1')).then(() => attach('vm1')),
    () => attach('vm1', 'other').then(() => attach('vm1', TENANT.name)),
    () => setTenant().then(() => setTenant(OPEN)),
    () => tc('', 'qdisc del dev up0 root').then(() => datapath.startQueueing(uplink)),
    () => ip('', 'link set dev up0 down', 'link set dev up0 up'),
    () => datapath.setHost({ ...HOST, uplink, observes: true }).then(() => datapath.setHost({ ...HOST, uplink })),
  ]) {
    await until(`lanes are held before ${change}`, isHeld);
    await change();
  }
  t.true(await until('lanes are held at the end', isHeld));
});
