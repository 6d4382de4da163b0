// What an agent makes of a host's devices: its links, its address for feedback, and which guests reach the uplink.
import test from 'ava';
import { candidatesOf, chooseAddress } from '../../dist/agent/feedback-address.js';
import { LinkMeter } from '../../dist/agent/links/meter.js';
import { segmentsOf } from '../../dist/agent/links/segments.js';
import { findUplinks } from '../../dist/agent/uplink.js';

/** Each device is "NAME KIND", and then "in MASTER" or "on LOWER". A NIC's kind is "nic". */
function hostOf(...lines) {
  const rows = ['lo nic', ...lines].map((line) => line.split(' '));
  const indexOf = (name) => 1 + rows.findIndex(([each]) => each === name);
  const all = rows.map(([name, kind, ...words]) => ({
    ifindex: indexOf(name),
    name,
    kind: kind === 'nic' ? '' : kind,
    master: words.includes('in') ? indexOf(words[words.indexOf('in') + 1]) : 0,
    lower: words.includes('on') ? indexOf(words[words.indexOf('on') + 1]) : 0,
    running: true,
    mac: '02:00:00:00:00:01',
    isStandby: words.includes('standby'),
    ...(kind === 'bond' && { isActiveBackup: words.includes('active-backup') }),
  }));
  return { all, indexOf, find: (name) => all[indexOf(name) - 1] };
}

const PLAIN = ['eno1 nic in vmbr0', 'vmbr0 bridge'];
const BOND = ['eno1 nic in bond0', 'eno2 nic in bond0', 'bond0 bond'];
const OVS = ['ovs-system openvswitch', 'vmbr0 openvswitch'];
const FIREWALLED = (bridge) => [
  'tap tun in fwbr',
  'fwbr bridge',
  'fwln100i0 veth in fwbr on fwpr100p0',
  `fwpr100p0 veth in ${bridge} on fwln100i0`,
];
const SECOND = ['eno9 nic in vmbr1', 'vmbr1 bridge'];

/** In each, the guest is "tap" and the uplink is eno1. */
const LAYOUTS = {
  bridged: {
    'a bridge': [...PLAIN, ...SECOND, 'tap tun in vmbr0'],
    "Proxmox's firewall": [...PLAIN, ...FIREWALLED('vmbr0')],
    'a VLAN of a bond': [...BOND, 'bond0.5 vlan on bond0 in vmbr0v5', 'vmbr0v5 bridge', ...FIREWALLED('vmbr0v5')],
    'a VNet over a VLAN of a bridge': [...PLAIN, 'vmbr0.7 vlan on vmbr0 in vnet', 'vnet bridge', 'tap tun in vnet'],
    'a macvtap': ['eno1 nic', 'tap macvtap on eno1'],
    'Open vSwitch': [...OVS, 'eno1 nic in ovs-system', 'eno2 nic in ovs-system', 'tap tun in ovs-system'],
  },
  unknown: {
    'a masqueraded bridge': [...PLAIN, 'nat bridge', 'tap tun in nat', 'ct veth in nat'],
    'a routed tap': [...PLAIN, ...SECOND, 'tap tun'],
    'a VRF that has another NIC': [...PLAIN, 'red vrf', 'eno9 nic in red', 'br bridge in red', 'tap tun in br'],
    'a tunnel beside another NIC': [...PLAIN, ...SECOND, 'vx vxlan in vmbr1 on vmbr0', 'tap tun in vmbr1'],
    OVN: [...PLAIN, ...OVS, 'genev geneve in ovs-system', 'eno9 nic in ovs-system', 'tap tun in ovs-system'],
  },
  detour: {
    'a second bridge': [...PLAIN, ...SECOND, 'tap tun in vmbr1'],
    'a second bridge behind the firewall': ['eno1 nic', ...SECOND, ...FIREWALLED('vmbr1')],
    'a VLAN of another bond': [
      ...PLAIN,
      'eno9 nic in b',
      'b bond',
      'b.5 vlan on b in br',
      'br bridge',
      'tap tun in br',
    ],
    'a macvtap of another NIC': [...PLAIN, 'eno9 nic', 'tap macvtap on eno9'],
    'Open vSwitch on another NIC': [...PLAIN, ...OVS, 'eno9 nic in ovs-system', 'tap tun in ovs-system'],
  },
};

test('a guest is off the uplink only where its frames surely leave by another NIC', (t) => {
  for (const [kind, layouts] of Object.entries(LAYOUTS)) {
    for (const [name, lines] of Object.entries(layouts)) {
      const { all, indexOf } = hostOf(...lines);
      const { bridged, detours } = segmentsOf([indexOf('tap')], [indexOf('eno1')], all);
      const cause = kind === 'detour' ? "its traffic leaves by eno9, and the fabric's uplink is eno1" : undefined;
      t.deepEqual([bridged.has(indexOf('tap')), detours.get(indexOf('tap'))], [kind === 'bridged', cause], name);
    }
  }
});

function candidatesOn(lines, addresses) {
  const { all, indexOf } = hostOf(...lines);
  const entryOf = (cidr) => ({ cidr, address: cidr.split('/')[0], family: cidr.includes(':') ? 'IPv6' : 'IPv4' });
  const entries = Object.entries(addresses).map(([name, list]) => [name, list.map(entryOf)]);
  return candidatesOf([indexOf('eno1')], all, Object.fromEntries(entries));
}

test("the address for feedback may be on any of Proxmox's VLAN devices, and is never link-local or another NIC's", (t) => {
  const useless = { lo: ['127.0.0.1/8'], eno1: ['fe80::1/64', '169.254.3.4/16'], vmbr1: ['10.9.0.1/24'] };
  const layouts = {
    'vmbr0.5': [...PLAIN, 'vmbr0.5 vlan on vmbr0'],
    vmbr0v5: [...PLAIN, 'eno1.5 vlan on eno1 in vmbr0v5', 'vmbr0v5 bridge'],
    'bond0.5': [...BOND, 'bond0.5 vlan on bond0'],
  };
  for (const [name, lines] of Object.entries(layouts)) {
    t.deepEqual(candidatesOn([...lines, ...SECOND], { ...useless, [name]: ['10.5.0.1/24'] }), ['10.5.0.1/24'], name);
    t.deepEqual(candidatesOn([...lines, ...SECOND], useless), [], name);
  }
  t.deepEqual(candidatesOn(['eno1 nic'], { ...useless, lo: ['127.0.0.1/8', '10.0.0.1/32'] }), ['10.0.0.1/32']);
});

/** Each host chooses alone, then knowing what the others have said, and then once more. */
function agreed(t, ...hosts) {
  const next = (said) => hosts.map((own, i) => chooseAddress(own, said.toSpliced(i, 1)));
  const second = next(hosts.map((own) => chooseAddress(own)));
  t.deepEqual(next(second), second);
  return second.map(({ ip }) => ip);
}

test('hosts with several networks agree on one that all of them have', (t) => {
  const [a, b, c, d] = [1, 2, 3, 4].map((net) => (host) => `10.${net}.0.${host}/24`);
  t.deepEqual(agreed(t, [a(1), c(1), d(1)], [b(2), d(2), c(2)]), ['10.3.0.1', '10.3.0.2']);
  t.deepEqual(agreed(t, [a(1), b(1)], [a(2), b(2)], [b(3)]), ['10.2.0.1', '10.2.0.2', '10.2.0.3']);
  t.deepEqual(agreed(t, [b(1), a(1)], [b(2), a(2)]), ['10.2.0.1', '10.2.0.2']);
  t.deepEqual(agreed(t, [a(1), 'fd00::1/64'], ['fd00::2/64']), ['fd00::1', 'fd00::2']);
  t.deepEqual(agreed(t, [a(254), b(1)], [a(254), b(2)]), ['10.2.0.1', '10.2.0.2'], 'an anycast gateway');
  t.deepEqual(agreed(t, [b(1), a(1)], [d(2), c(2)]), ['10.2.0.1', '10.4.0.2'], 'hosts that are routed');
});

async function uplinksOf(lines, speeds, uplink, links) {
  const { all, find } = hostOf(...lines);
  const found = await findUplinks({ uplink, links }, find(uplink.name), all, async ({ name }) => speeds[name]);
  return { ...found, used: [...found.usedBps.values()], shaped: found.links.map(({ speedBps }) => speedBps) };
}

test('an active-backup bond is sold by its slower member, and lent by the one in use', async (t) => {
  const speeds = { eno1: 25e9, eno2: 1e9 };
  const listed = Object.entries(speeds).map(([name, speedBps]) => ({ name, speedBps }));
  const bondOf = (standby) => [
    ...['eno1', 'eno2'].map((name) => `${name} nic in bond0${name === standby ? ' standby' : ''}`),
    'bond0 bond active-backup',
    'bond0.5 vlan on bond0',
  ];
  for (const [name, links] of [['bond0', listed], ['bond0'], ['bond0.5']]) {
    const expected = { speedBps: 1e9, shaped: [25e9, 1e9], problems: [] };
    const find = (standby) => uplinksOf(bondOf(standby), speeds, { name, speedBps: 1e9 }, links);
    t.like(await find('eno2'), { ...expected, used: [25e9, 0] });
    t.like(await find('eno1'), { ...expected, used: [0, 1e9] });
  }
  const { fabricLinks } = await uplinksOf(bondOf('eno2'), speeds, { name: 'bond0', speedBps: 1e9 }, listed);
  t.like(fabricLinks, [
    { name: 'eno1', speedBps: 25e9, isStandby: undefined },
    { name: 'eno2', isStandby: true },
  ]);
});

test('a member of a bond that is beyond the eighth, and so has no queue, is reported', async (t) => {
  const members = Array.from({ length: 9 }, (_, i) => `eno${i + 1} nic in bond0`);
  const { links, problems } = await uplinksOf([...members, 'bond0 bond'], {}, { name: 'bond0', speedBps: 8e9 });
  t.deepEqual([links.length, problems.map(({ code }) => code)], [8, ['bond-mismatch']]);
  t.regex(problems[0].message, /eno9/);
});

test('a guess shapes no link below its own speed, and a figure that was stated does', async (t) => {
  const lines = ['eno1 nic', 'eno1.5 vlan on eno1'];
  const find = (name, realBps, isGuess) => uplinksOf(lines, { eno1: realBps }, { name, speedBps: 1e9, isGuess });
  for (const name of ['eno1', 'eno1.5']) {
    t.like(await find(name, 25e9, true), { speedBps: 1e9, shaped: [25e9], used: [25e9], problems: [] });
    t.like(await find(name, undefined, true), { speedBps: 1e9, shaped: [100e9], fabricLinks: [{ speedBps: 1e9 }] });
    t.like(await find(name, 25e9, false), { speedBps: 1e9, shaped: [1e9] });
  }
  t.like(await find('eno1', 1e8, true), { speedBps: 1e8, shaped: [1e8], problems: [{ code: 'link-slow' }] });
});

test("a link's rates are those of its devices together, and a counter that starts again shows no jump", (t) => {
  const meter = new LinkMeter();
  const sample = (atMs, ...counts) => {
    meter.sample(new Map(counts.map((txBytes, i) => [i, { txBytes, rxBytes: 2 * txBytes }])), atMs);
    return meter.ratesOf([{ name: 'bond0', devices: [0, 1], speedBps: 2e9 }]);
  };
  t.like(sample(0, 1e12, 1e12), [{ txBps: 0 }]);
  t.deepEqual(sample(1000, 1e12 + 100, 1e12 + 25), [{ name: 'bond0', speedBps: 2e9, txBps: 1000, rxBps: 2000 }]);
  t.like(sample(2000, 1e12 + 200, 5), [{ txBps: 800 }]);
});
