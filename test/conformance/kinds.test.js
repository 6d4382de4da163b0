// Which kind of traffic a datapath takes each frame for. The DSCP that it leaves with tells.
import test from 'ava';
import { once } from 'node:events';
import { createSocket } from 'node:dgram';
import { decodeEntries, encodeEntries, Role, Scope } from '../../dist/agent/datapath/steering.js';
import { run } from '../../dist/system/programs.js';
import { decode, ethernet, ipv4, ipv6, SOURCE_MAC, virtio } from '../support/frames.js';
import { HOST, TENANT } from '../support/module.js';
import { countersOf, datapath, through } from '../support/one-host.js';
import { capture, flood, ifindexOf, ip, tc, wire } from '../support/sandbox.js';
import { spiedOn, spy } from '../support/spy.js';
import { install, kernelStateOf } from '../support/steering.js';
import { until } from '../support/until.js';

const [RESERVED, SERVICE, BEST_EFFORT, CONTROL] = [TENANT.dscp, 9, 1, 48];
const [SIBLING, STRANGER, ROUTER, OWN, GATEWAY] = ['02', '03', '04', '05', '06'].map(
  (last) => `02:00:00:00:00:${last}`,
);
const IPS = { own: '10.8.0.1', peer: '10.8.0.2', sibling: '10.9.0.2', stranger: '10.9.0.3', far: '198.51.100.1' };

const VRRP = { toMac: '01:00:5e:00:00:12', protocol: 112 };

const DB = {
  ...TENANT,
  vms: 1,
  covers: { vms: { there: [SIBLING, IPS.sibling, 'fd00::2'] }, hosts: ['here', 'there'] },
};
const serviceOf = (name, dscp, service) => ({ ...DB, name, dscp, service, covers: { ...DB.covers, vms: {} } });

function steer(tenants, { labels = ['vm1', 'tap0'], isGateway = false, limitBps, keptDscps = [4] } = {}) {
  const state = {
    uplink: HOST,
    unreservedDscp: BEST_EFFORT,
    tenants,
    steering: {
      controlDscp: CONTROL,
      keptDscps,
      isGateway,
      gatewayMacs: [GATEWAY],
      routes: [
        { prefix: '10.0.0.0/8', isOutside: false },
        { prefix: '0.0.0.0/0', isOutside: true },
      ],
      hostIps: { here: [IPS.own], there: [IPS.peer] },
    },
  };
  const vms = labels.map((label) => ({
    ifindex: ifindexOf(label),
    tenant: TENANT.name,
    label,
    learnsIps: true,
    limitBps,
  }));
  return install(datapath, kernelStateOf(state, vms, { macs: [OWN], routerMacs: [ROUTER, GATEWAY] }));
}

/** Of the frames that reach the far end, in the order of their marks. `options` are for a frame each. */
async function dscpsOf(device, options, send = (frames) => wire('', ['send', device], frames)) {
  const stop = await capture('', 'far0', { filter: 'not arp and not icmp and not igmp' });
  await send(options.map(({ make = ipv4, ...each }, mark) => make({ dscp: SERVICE, ...each, mark })));
  return (await stop())
    .map(decode)
    .sort((a, b) => a.mark - b.mark)
    .map(({ dscp }) => dscp);
}

async function sentBy(tenant, label) {
  return (await datapath.read()).vms.find((vm) => vm.tenant === tenant && vm.label === label).counters.txPackets;
}

test("a VM's tag goes to its siblings' MACs, and to their IPs only through a router", async (t) => {
  await steer([DB]);
  const reserved = [{}, { to: IPS.stranger }, { toMac: ROUTER }, { make: ipv6, toMac: ROUTER }, { vlans: [0x8100] }];
  const astray = [
    { toMac: STRANGER },
    { make: ipv6, toMac: STRANGER },
    { toMac: ROUTER, to: IPS.stranger },
    { toMac: ROUTER, from: IPS.own, to: IPS.peer },
    { toMac: GATEWAY },
    { toMac: ROUTER, to: IPS.far },
  ];
  const forged = [{ fromMac: OWN, toMac: STRANGER }, { fromMac: ROUTER }];
  t.deepEqual(await dscpsOf('in1', [...reserved, ...astray, ...forged, VRRP]), [
    ...reserved.map(() => RESERVED),
    ...astray.map(() => BEST_EFFORT),
    ...forged.map(() => 0),
    CONTROL,
  ]);
  t.is(await sentBy(':best-effort', TENANT.name), astray.length + forged.length);
});

const arp = (mark) => ethernet(0x0806, Buffer.alloc(46, mark), { broadcast: true });
const STREAMS = [
  ipv4({ toMac: '01:00:5e:01:01:01', dscp: CONTROL, length: 1400 }),
  ipv6({ toMac: '33:33:00:00:00:09', dscp: RESERVED, length: 1400 }),
  ethernet(0x8864, Buffer.alloc(1400)),
];

const arriving = async (device, frames) => (await through(device, frames)).map(decode);

for (const { whose, tenants = [], device = 'in1', label = TENANT.name } of [
  { whose: 'a tenant', tenants: [{ ...DB, reservationBps: 1e6 }] },
  { whose: 'a pool that is no tenant' },
  { whose: 'nobody', device: 'in2', label: ':unidentified' },
]) {
  test(`multicast and PPPoE are best effort, and none is dropped: a guest of ${whose}`, async (t) => {
    await steer(tenants);
    const frames = Array(100).fill(STREAMS).flat();
    const arrived = await arriving(device, frames);
    t.is(arrived.length, frames.length);
    t.true(arrived.every(({ dscp = 0 }) => dscp === 0));
    t.is(await sentBy(':best-effort', label), frames.length);
  });
}

test("a VM's ARP, neighbour discovery and VRRP pass as control traffic, whatever its neighbour sends", async (t) => {
  await steer([], { labels: ['vm1', 'vm2'] });
  const controlOf = (mark) => [arp(mark), ipv6({ protocol: 58, port: 135 << 8, mark }), ipv4({ ...VRRP, mark })];
  t.teardown(flood('', 'in1', 3000, [...controlOf(1), ...STREAMS]));
  await until('the flood is over its allowance', async () => (await countersOf('vm1')).untaggedDrops > 0);
  const arrived = await arriving('in2', Array(20).fill(controlOf(2)).flat());
  const dscpsFrom = (mark) => arrived.filter((frame) => frame.mark === mark).map(({ dscp = 'arp' }) => dscp);
  t.deepEqual(dscpsFrom(2), Array(20).fill(['arp', CONTROL, CONTROL]).flat());
  const flooded = dscpsFrom(1);
  t.true(flooded.filter((dscp) => dscp === 0).length > flooded.length / 2, 'what is over an allowance is best effort');
});

test("a VM's limit covers its multicast and PPPoE, and spares its ARP", async (t) => {
  await steer([DB], { limitBps: 1000 });
  const arrived = await arriving('in1', [...STREAMS, ...STREAMS, arp(1)]);
  t.deepEqual(arrived.map(({ type }) => type).sort(), [0x0800, 0x0806]);
  t.like(await countersOf('vm1'), { limitDrops: 5 });
});

test('the tag of outside goes through a router, to what is not inside', async (t) => {
  await steer([{ ...DB, outside: { guaranteeBps: 1e6, reservationBps: 2e6, tagged: true } }]);
  const frames = [
    { toMac: ROUTER, to: IPS.far },
    { toMac: STRANGER, to: IPS.far },
    { toMac: ROUTER, to: IPS.stranger },
  ];
  t.deepEqual(await dscpsOf('in1', frames), [RESERVED, BEST_EFFORT, BEST_EFFORT]);
  t.is(await sentBy('>db', 'vm1'), 1);
});

test("a service has the host's packets that match and are for its hosts, and neither a VM nor a stranger can pose as it", async (t) => {
  await steer([
    DB,
    { ...serviceOf('later', 1, { udp: ['5405'] }), precedence: 1 },
    serviceOf('ports', SERVICE, { udp: ['5405-5412'], tcp: ['3260'] }),
    serviceOf('marked', 63, { dscp: 26, subnet: ['10.8.0.0/24'] }),
  ]);
  const own = (more) => ({ fromMac: OWN, toMac: STRANGER, from: IPS.own, to: IPS.peer, dscp: 0, ...more });
  const matching = [own({ port: 5405 }), own({ port: 5412 }), own({ protocol: 6, port: 3260 }), own({ dscp: 26 })];
  const others = [
    own({ port: 5413 }),
    own({ port: 3260 }),
    own({ port: 5405, to: IPS.stranger }),
    own({ port: 5405, fragment: 100 }),
  ];
  t.deepEqual(await dscpsOf('br0', [...matching, ...others]), [
    SERVICE,
    SERVICE,
    SERVICE,
    63,
    ...others.map(() => CONTROL),
  ]);

  const posing = [own({ port: 5405, dscp: SERVICE }), own({ port: 5405, dscp: CONTROL, fromMac: SOURCE_MAC })];
  t.deepEqual(await dscpsOf('in1', posing), [0, BEST_EFFORT]);
  t.deepEqual(await dscpsOf('in2', posing), [0, 0]);
  t.deepEqual([await sentBy('ports', 'ports'), await sentBy(':best-effort', ':unidentified')], [3, 2]);

  await wire(
    '',
    ['send', 'far0'],
    [SERVICE, 0].map((dscp) => ipv4({ from: IPS.peer, to: IPS.own, port: 5405, dscp })),
  );
  t.like(await countersOf('ports'), { rxPackets: 1, rxBytes: 114 });
});

test("a host's bulk flow turns best effort and stays so, while its sparse ones are control", async (t) => {
  await steer([DB]);
  const own = (port, dscp, length) => ({ fromMac: OWN, port, dscp, length });
  const bulk = Array(200).fill(own(1, CONTROL, 1400));
  const dscps = await dscpsOf('br0', [...bulk, own(2, 0, 100), own(3, 4, 100)]);
  t.deepEqual(dscps.slice(-2), [CONTROL, 4]);
  t.true(dscps[0] === CONTROL && dscps.slice(60, 200).every((dscp) => dscp === 0), String(dscps));
  t.true((await sentBy(':best-effort', ':host')) >= 140);
});

test("where every DSCP is kept, a host's services, bulk and sparse flows leave with their own", async (t) => {
  await steer([DB, serviceOf('storage', SERVICE, { udp: ['5405'] })], { keptDscps: [...Array(64).keys()] });
  const own = { fromMac: OWN, toMac: STRANGER, from: IPS.own, to: IPS.peer };
  const flows = [{ port: 5405 }, { port: 2 }, ...Array(10).fill({ port: 3, length: 1400 })];
  const frames = flows.flatMap((flow) => [0, RESERVED, 26, CONTROL].map((dscp) => ({ ...own, ...flow, dscp })));
  t.deepEqual(
    await dscpsOf('br0', frames),
    frames.map(({ dscp }) => dscp),
  );
  t.true((await sentBy(':best-effort', ':host')) > 0);
  t.deepEqual(await dscpsOf('in2', [{ dscp: BEST_EFFORT }]), [0], "a stranger's is still cleared");

  await wire('', ['send', 'far0'], [ipv4({ from: IPS.peer, to: IPS.own, port: 5405, dscp: 26 })]);
  t.like(await countersOf('storage'), { txPackets: 4, rxPackets: 1 });
});

test("a real socket's packets are the host's own", async (t) => {
  await steer([DB]);
  await ip(
    '',
    `link set dev br0 address ${OWN}`,
    `address add ${IPS.own}/24 dev br0`,
    `neighbour add ${IPS.peer} lladdr ${STRANGER} dev br0`,
  );
  const socket = createSocket('udp4');
  t.teardown(() => socket.close());
  await once(socket.bind(0, IPS.own), 'listening');
  t.deepEqual(await dscpsOf('br0', [], () => new Promise((done) => socket.send('x', 9, IPS.peer, done))), [CONTROL]);
});

test('a gateway tags what it forwards by its destination, whatever DSCP that came with', async (t) => {
  const inbound = [{ host: 'there', guaranteeBps: 1e6, addresses: [SIBLING, IPS.sibling] }];
  await steer([{ ...TENANT, name: 'site', vms: 0, inbound }], { labels: [], isGateway: true });
  const frames = [
    { to: IPS.stranger },
    { fromMac: OWN, toMac: ROUTER },
    { fromMac: OWN, toMac: STRANGER, to: IPS.stranger, dscp: RESERVED },
  ];
  t.deepEqual(await dscpsOf('in2', frames), [RESERVED, RESERVED, BEST_EFFORT]);
});

test('a guest on macvtap is enforced, and metered the right way round', async (t) => {
  await ip(
    '',
    'link set dev up0 nomaster',
    `link add link up0 name mvt0 address ${SOURCE_MAC} up type macvtap mode bridge`,
  );
  await steer([DB], { labels: ['mvt0'] });
  const write = (frames) =>
    wire(
      '',
      ['macvtap', 'mvt0'],
      frames.map((frame) => virtio(frame)),
    );
  t.deepEqual(await dscpsOf('mvt0', [{}, { toMac: STRANGER }], write), [RESERVED, BEST_EFFORT]);
  await wire('', ['send', 'far0'], [ipv4({ toMac: SOURCE_MAC, fromMac: SIBLING, length: 500 })]);
  t.like(await countersOf('mvt0'), { txPackets: 1, txBytes: 114, rxPackets: 1, rxBytes: 514 });
});

test("a tc redirect to the uplink does not keep a guest's own DSCP", async (t) => {
  await datapath.deleteVm(ifindexOf('vm1'));
  for (const device of ['vm1', 'vm2']) {
    await tc(
      '',
      `qdisc replace dev ${device} clsact`,
      `filter add dev ${device} ingress prio 1 protocol all u32 match u32 0 0 action mirred egress redirect dev up0`,
    );
  }
  await steer([DB]);
  t.deepEqual(await dscpsOf('in1', [{}, { toMac: STRANGER }, { fromMac: OWN, toMac: STRANGER }]), [
    RESERVED,
    BEST_EFFORT,
    0,
  ]);
  t.like(await countersOf('vm1'), { txPackets: 1 });
  t.deepEqual(await dscpsOf('in2', [{}, { dscp: CONTROL }]), [0, 0]);
});

test('a VM is sighted at the MACs that it sends from, and at the IPs that a router delivers as best effort', async (t) => {
  await steer([DB]);
  await wire('', ['send', 'in1'], [ipv4(), ethernet(0x88b5, Buffer.alloc(50), { fromMac: STRANGER })]);
  const delivered = [
    { fromMac: ROUTER, to: '10.7.0.1', dscp: BEST_EFFORT },
    { fromMac: ROUTER, to: '10.7.0.2', dscp: 0 },
    { fromMac: STRANGER, to: '10.7.0.3', dscp: BEST_EFFORT },
  ];
  await wire('', ['send', 'far0'], delivered.map(ipv4));
  const { sightings } = (await datapath.read()).vms.find(({ label }) => label === 'vm1');
  t.deepEqual(
    [sightings.macs, sightings.ips].map((list) => list.map(({ address }) => address)),
    [[SOURCE_MAC, STRANGER], ['10.7.0.1']],
  );
});

test('addresses and the policy read back as they were set, and an address with no role goes', async (t) => {
  const entries = Array.from({ length: 3000 }, (_, i) => ({
    address: i % 2 ? `10.1.${i >> 8}.${i & 255}` : `fd00::${i + 1}`,
    scope: 2 + (i % 3),
    role: 2,
  }));
  const sorted = (list) => list.map((entry) => JSON.stringify(entry)).sort();
  t.deepEqual(decodeEntries(encodeEntries(entries)), entries);
  await datapath.setAddresses(entries);
  await datapath.setAddresses([
    { ...entries[0], role: 0 },
    { ...entries[1], role: 3 },
  ]);
  t.deepEqual(sorted(await datapath.readAddresses()), sorted([{ ...entries[1], role: 3 }, ...entries.slice(2)]));
  await steer([DB]);
  t.not((await datapath.readPolicy()).length, 0);
  await datapath.setPolicy(Buffer.alloc(0));
  t.is((await datapath.readPolicy()).length, 0);
});

test("a packet of any kind keeps the priority that chooses a NIC's traffic class", async (t) => {
  await spy(t);
  await datapath.startQueueing(ifindexOf('up1'));
  // A copy that the bridge floods has no socket, and so is not the host's own.
  await run('bridge', ['fdb', 'add', STRANGER, 'dev', 'up1', 'master', 'static']);
  const marks = [0, 3, 5, 15];
  const own = { fromMac: OWN, toMac: STRANGER, from: IPS.own, to: IPS.peer };
  const kinds = {
    in1: [{}, { toMac: STRANGER }, VRRP],
    br0: [{ ...own, port: 5405 }, own, ...Array(5).fill({ ...own, length: 1400 })],
  };
  for (const limited of [false, true]) {
    await steer([{ ...DB, limited }, serviceOf('storage', SERVICE, { udp: ['5405'] })]);
    for (const [device, options] of Object.entries(kinds)) {
      const frames = options.flatMap((each) => marks.map((mark) => ipv4({ ...each, mark })));
      const stop = await capture('', 'far0', { filter: 'udp or vrrp' });
      await wire('', ['send', device], frames);
      const seen = (await stop()).map(spiedOn);
      t.is(seen.length, frames.length);
      for (const { mark, chosenBy, sentWith } of seen)
        t.deepEqual([chosenBy.priority & 15, sentWith.priority], [mark, mark]);
    }
  }
  t.true((await sentBy(':best-effort', ':host')) > 0);
  t.is(await sentBy('storage', 'storage'), 2 * marks.length);
});

const EXPRESS = { bps: 1000, burstBytes: 8000 };

test("small flows go express to a tenant's own VMs, and nowhere else", async (t) => {
  for (const limited of [false, true]) {
    await steer([{ ...DB, limited, express: EXPRESS }]);
    t.deepEqual((await datapath.read()).tenants.find(({ name }) => name === DB.name).express, EXPRESS);
    const own = [{}, { make: ipv6 }, { protocol: 6 }, { make: ipv6, protocol: 6 }, { vlans: [0x8100] }];
    t.deepEqual(await dscpsOf('in1', [...own, { toMac: STRANGER }, { fromMac: ROUTER }]), [
      ...own.map(() => CONTROL),
      BEST_EFFORT,
      0,
    ]);
  }
  t.like(await countersOf('vm1'), { expressPackets: 10, txPackets: 10 });
  await steer([DB]);
  t.deepEqual(await dscpsOf('in1', [{}]), [RESERVED]);
});

test('many connections get no more of an allowance than one, and control frames use it up too', async (t) => {
  await steer([{ ...DB, express: EXPRESS }]);
  await wire('', ['send', 'in1'], Array(3).fill(ipv4({ ...VRRP, length: 986 })));
  const flows = Array.from({ length: 100 }, (_, i) => ({ port: 1000 + i, length: 1186 }));
  t.deepEqual(await dscpsOf('in1', flows), [...Array(3).fill(CONTROL), ...Array(97).fill(RESERVED)]);
  t.deepEqual(await dscpsOf('in1', [{ port: 7 }]), [CONTROL], 'a part is kept for short packets');
});

test('a flow leaves the express queue after its first bytes, and does not come back while it goes on', async (t) => {
  await steer([{ ...DB, express: { bps: 1e9, burstBytes: 1e6 } }]);
  for (const make of [ipv4, ipv6]) {
    const dscps = await dscpsOf('in1', Array(200).fill({ make, length: 1500 }));
    const count = dscps.indexOf(RESERVED);
    t.true(count >= 21 && count < 100, String(count));
    t.deepEqual(dscps, [...Array(count).fill(CONTROL), ...Array(200 - count).fill(RESERVED)]);
  }
});

test('a destination that was a sibling for the last packet loses the tag with its address', async (t) => {
  await steer([DB]);
  t.deepEqual(await dscpsOf('in1', [{}, {}]), [RESERVED, RESERVED]);
  const entries = (await datapath.readAddresses()).filter(({ address }) => address === SIBLING);
  await datapath.setAddresses(entries.map((entry) => ({ ...entry, role: 0 })));
  t.deepEqual(await dscpsOf('in1', [{}]), [BEST_EFFORT]);
  await datapath.setAddresses([...entries, { scope: Scope.host, address: SOURCE_MAC, role: Role.routerMac }]);
  t.deepEqual(await dscpsOf('in1', [{}]), [0], 'and a source that has become a router is forged');
});
