import test from 'ava';
import fc from 'fast-check';
import { readFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { KmodDatapath } from '../../dist/agent/datapath/kmod.js';
import { Attribute as A, Command } from '../../dist/agent/datapath/layouts.js';
import { encodePolicy } from '../../dist/agent/datapath/steering.js';
import { addon } from '../../dist/agent/datapath/netlink/addon.js';
import { bytes, string, u32, u64, u8 } from '../../dist/agent/datapath/netlink/attributes.js';
import { command, findFamily } from '../../dist/agent/datapath/netlink/generic.js';
import { Flag } from '../../dist/agent/datapath/netlink/request.js';
import { watchNetwork } from '../../dist/agent/datapath/netlink/route.js';
import { attempt } from '../../dist/system/programs.js';
import { REVISION } from '../../dist/protocol/revision.js';
import { SEEDED } from '../support/fabrics.js';
import { leakedObjects } from '../support/kmemleak.js';
import { ifindexOf, ip, kernelComplaints, tc, wire } from '../support/sandbox.js';
import { HOST, messageOf, POLICY, rateMapOf, SIBLING, STEERING, STRAY, TENANT } from '../support/module.js';
import { until } from '../support/until.js';

const datapath = await KmodDatapath.open();
const family = await findFamily('qshare');
const settings = async () =>
  inspect(await Promise.all([datapath.read(), datapath.readPolicy(), datapath.readAddresses()]), { depth: null });

test.before(() =>
  ip('', 'link add up0 type veth peer name vm0', 'link add br0 type bridge', 'tuntap add tun0 mode tun'),
);
test.beforeEach(() => datapath.setHost({ ...HOST, uplink: ifindexOf('up0') }));
test.afterEach.always(async () => {
  if ((await datapath.read()).host?.queueing) await datapath.stopQueueing(ifindexOf('up0'));
  await datapath.clear();
});
test.after.always(() => ip('', 'link del up0', 'link del br0', 'link del tun0'));

test('rates past 32 bits read back exactly', async (t) => {
  for (const bps of [4295e6, 34360e6, 40960e6, 400000e6, 400000e6 + 1]) {
    const host = { uplink: ifindexOf('up0'), speedBps: bps, systemBps: bps - 1, dscpPool: [1, 31, 32, 63] };
    const tenant = {
      ...TENANT,
      reservationBps: bps,
      guaranteeBps: bps - 2,
      untaggedBps: bps - 3,
      claimId: 2n ** 64n - BigInt(bps),
      quietBps: bps - 4,
      express: { bps: bps - 5, burstBytes: 4 << 20 },
      limited: true,
    };
    await datapath.setHost(host);
    await datapath.setTenant(tenant);
    t.like(await datapath.read(), { host: { settings: host }, tenants: [tenant] });
  }
});

test('each refusal gives its reason and changes nothing', async (t) => {
  const [uplink, vm] = [ifindexOf('up0'), ifindexOf('vm0')];
  await datapath.setTenant(TENANT);
  await datapath.setVm({ ifindex: vm, tenant: TENANT.name, label: 'vm0' });
  await datapath.startQueueing(uplink);
  const before = await settings();
  const setVm = (ifindex, tenant = TENANT.name) => datapath.setVm({ ifindex, tenant, label: 'x' });
  const setLinks = (...changes) =>
    datapath.setHost({
      ...HOST,
      uplink,
      links: changes.map((change) => ({ ifindex: uplink, speedBps: 1e9, framingBytes: 24, ...change })),
    });
  const raw = (cmd, attributes, version = REVISION) => command({ ...family, version }, 'do it', cmd, attributes);
  const setPiece = (length, offset, part) =>
    raw(Command.setRateMap, [u32(A.mapLen, length), u32(A.mapOffset, offset), bytes(A.mapPart, Buffer.alloc(part))]);
  for (const [attempted, code, reason] of [
    [() => datapath.setTenant({ ...TENANT, dscp: 64 }), 'ERANGE', /out of range/],
    [() => datapath.setTenant({ ...TENANT, dscp: 0 }), 'ERANGE', /out of range/],
    [() => datapath.setTenant({ ...TENANT, reservationBps: 0 }), 'ERANGE', /out of range/],
    [() => datapath.setTenant({ ...TENANT, guaranteeBps: 4e12 + 1 }), 'ERANGE', /out of range/],
    [() => datapath.setTenant({ ...TENANT, express: { bps: 1e6, burstBytes: 0 } }), 'ERANGE', /out of range/],
    [() => datapath.setTenant({ ...TENANT, express: { bps: 999, burstBytes: 1 } }), 'ERANGE', /out of range/],
    [() => datapath.setTenant({ ...TENANT, name: '' }), 'EINVAL', /name is empty/],
    [() => datapath.setTenant({ ...TENANT, name: 'x'.repeat(64) }), 'EINVAL', /policy/],
    [() => datapath.deleteTenant(TENANT.name), 'EBUSY', /still has VMs/],
    [() => datapath.deleteTenant('nobody'), 'ENOENT', /no such tenant/],
    [() => datapath.deleteVm(uplink), 'ENOENT', /no VM's/],
    [() => setVm(vm, 'nobody'), 'ENOENT', /no such tenant/],
    [() => setVm(9999), 'ENODEV', /no such interface/],
    [() => setLinks({}, {}), 'EINVAL', /listed twice/],
    [() => setLinks({ speedBps: 0 }), 'ERANGE', /speed or framing/],
    [() => setLinks({ framingBytes: 65 }), 'ERANGE', /speed or framing/],
    [() => setLinks({}, { ifindex: 9999 }), 'ENODEV', /no such interface/],
    [() => setLinks({}, { ifindex: vm }), 'EBUSY', /is a VM's/],
    [() => setLinks(), 'EBUSY', /remove the qdisc/],
    [() => setLinks(...Array(9).fill({})), 'ERANGE', /policy|too large/],
    [() => setVm(uplink), 'EBUSY', /is the uplink/],
    [() => setVm(ifindexOf('br0')), 'EINVAL', /not a bridge/],
    [() => setVm(ifindexOf('tun0')), 'EINVAL', /Ethernet/],
    [() => datapath.setHost({ ...HOST, uplink, systemBps: 2 * HOST.speedBps }), 'EINVAL', /above the link's speed/],
    [() => datapath.setHost({ ...HOST, uplink, dscpPool: [0, 1] }), 'EINVAL', /DSCP 0/],
    [() => datapath.setHost({ ...HOST, uplink: 0 }), 'EBUSY', /remove the qdisc/],
    [() => datapath.clear(), 'EBUSY', /remove the qdisc/],
    [() => datapath.startQueueing(vm), 'EINVAL', /not QShare's uplink/],
    [() => raw(Command.setTenant, [string(A.tenant, 'x')]), 'EINVAL', /QS_A_DSCP is missing/],
    [() => raw(Command.delTenant, [bytes(A.tenant, Buffer.from('unterminated'))]), 'EINVAL', /policy/],
    [() => raw(Command.delVm, [u8(A.ifindex, 1)]), 'EINVAL', /invalid attribute length/],
    [() => raw(Command.delVm, [u32(A.ifindex, vm), u64(A.speedBps, 1e6)]), 'EINVAL', /Unknown attribute/],
    [() => datapath.setRateMap(rateMapOf(1e6).subarray(0, -8)), 'EINVAL', /length does not match/],
    [() => datapath.setRateMap(rateMapOf(0)), 'EINVAL', /speed is out of range/],
    [() => raw(Command.setRateMap, [u32(A.mapLen, 8)]), 'EINVAL', /QS_A_MAP_OFFSET is missing/],
    [() => setPiece(2 ** 31, 0, 8), 'EMSGSIZE', /longer than any/],
    [() => setPiece(100, 0, 104), 'EINVAL', /past its end/],
    [() => setPiece(100, 50, 8), 'EINVAL', /out of order/],
    [() => setPiece(100, 0, 8).then(() => setPiece(200, 8, 150)), 'EINVAL', /out of order/],
    [() => datapath.setPolicy(encodePolicy({ ...POLICY, sparseBps: 0 })), 'ERANGE', /policy is out of range/],
    [() => datapath.setPolicy(encodePolicy({ ...POLICY, hostBulk: vm })), 'ERANGE', /policy is out of range/],
    [() => datapath.setPolicy(encodePolicy(POLICY).fill(0xff, 32, 34)), 'ERANGE', /policy is out of range/],
    [() => datapath.setPolicy(encodePolicy(POLICY).subarray(8)), 'ERANGE', /policy/],
    [() => raw(Command.setAddresses, [bytes(A.addresses, Buffer.alloc(25, 1))]), 'EINVAL', /whole/],
    [() => raw(Command.getHost, [], 1), 'EPROTONOSUPPORT', new RegExp(`speaks revision ${REVISION}`)],
  ]) {
    await t.throwsAsync(attempted, { code, message: reason }, String(attempted));
  }
  t.is(await settings(), before);
});

test('the qdisc refuses to be a child', async (t) => {
  await tc('', 'qdisc add dev up0 root handle 1: htb', 'class add dev up0 parent 1: classid 1:1 htb rate 1mbit');
  t.teardown(() => tc('', 'qdisc del dev up0 root'));
  await t.throwsAsync(tc('', 'qdisc add dev up0 parent 1:1 qshare'), { message: /must be the root/ });
});

test('it needs CAP_NET_ADMIN outside any user namespace', async (t) => {
  const script = `const { KmodDatapath } = await import('./dist/agent/datapath/kmod.js'); await (await KmodDatapath.open()).read();`;
  for (const [program, ...args] of [
    ['setpriv', '--bounding-set=-net_admin', '--inh-caps=-net_admin'],
    ['unshare', '--user', '--map-root-user', '--net'],
  ]) {
    const { stderr } = await attempt(program, [...args, process.execPath, '--input-type=module', '-e', script]);
    t.regex(stderr, /needs CAP_NET_ADMIN/);
  }
});

test('a full table is dumped in pages, and refuses one more', async (t) => {
  const names = Array.from({ length: 4096 }, (_, i) => `tenant-${i}`);
  await wire(
    '',
    ['netlink'],
    names.map((name) => messageOf.tenant(family, { ...TENANT, name })),
  );
  await t.throwsAsync(datapath.setTenant(TENANT), { code: 'ENOSPC', message: /limit of 4096 tenants/ });
  t.deepEqual(
    (await datapath.read()).tenants.map(({ name }) => name),
    names,
  );
});

test('each namespace has its own state', async (t) => {
  await ip('', 'netns add other');
  t.teardown(() => ip('', 'netns del other'));
  await t.throwsAsync(wire('other', ['netlink'], [messageOf.tenant(family, TENANT)]), { message: /No such file/ });
  await wire(
    'other',
    ['netlink'],
    [messageOf.host(family, { ...HOST, speedBps: 7e6 }), messageOf.tenant(family, TENANT)],
  );
  const { host, tenants } = await datapath.read();
  t.deepEqual([host.settings.speedBps, tenants], [HOST.speedBps, []]);
});

test('damaged messages are answered, and harm nothing', async (t) => {
  t.timeout(20 * 60_000);
  const uplink = ifindexOf('up0');
  await datapath.startQueueing(uplink);
  const sound = [
    messageOf.host(family, { ...HOST, uplink }, [uplink]),
    messageOf.host(family, { ...HOST, uplink }),
    messageOf.tenant(family, TENANT),
    messageOf.vm(family, ifindexOf('vm0'), TENANT.name),
    messageOf.rateMap(family, rateMapOf(1e6, 3)),
    messageOf.vm(family, STRAY, TENANT.name, STEERING),
    messageOf.policy(family, POLICY),
    messageOf.addresses(family, [SIBLING, { ...SIBLING, role: 0 }]),
  ];
  const damage = fc.record({
    message: fc.constantFrom(...sound),
    cmd: fc.option(fc.integer({ min: 0, max: Math.max(...Object.values(Command)) + 1 })),
    isDump: fc.nat(9).map((roll) => roll === 0),
    cut: fc.nat(40),
    writes: fc.array(fc.tuple(fc.oneof(fc.nat(99), fc.nat(999)), fc.constantFrom(0, 1, 3, 4, 8, 0x40, 0x80, 0xff)), {
      maxLength: 3,
    }),
  });
  const outcomes = new Set();
  const numRuns = process.env.QSHARE_LONG ? 20_000 : 1500;
  for (const { message, cmd, isDump, cut, writes } of fc.sample(damage, { ...SEEDED, numRuns })) {
    const damaged = Buffer.from(message.subarray(0, Math.max(16, message.length - (cut % 2 ? cut : 0))));
    damaged.writeUInt32LE(damaged.length);
    if (cmd !== null && cmd !== Command.delHost) damaged[16] = cmd;
    if (isDump) damaged.writeUInt16LE(damaged.readUInt16LE(6) | Flag.dump, 6);
    for (const [at, value] of writes) damaged[17 + at] = value;
    const reply = await addon().request(16, damaged, 5000);
    outcomes.add(reply.readUInt16LE(4) === 2 ? reply.readInt32LE(16) : 0);
  }
  t.true(outcomes.has(0) && outcomes.size >= 5, `errors seen: ${[...outcomes]}`);
  t.deepEqual(await leakedObjects(), []);
  t.deepEqual(await kernelComplaints(), []);
});

test('the addon times out without holding the event loop', async (t) => {
  const unanswered = Buffer.alloc(16); // not a request, so the kernel ignores it
  unanswered.writeUInt32LE(16);
  const order = [];
  setTimeout(() => order.push('timer'), 10);
  await t.throwsAsync(
    addon()
      .request(16, unanswered, 1000)
      .finally(() => order.push('request')),
    { code: 'ETIMEDOUT' },
  );
  t.deepEqual(order, ['timer', 'request']);
});

test('a subscription hears of links and of qdiscs', async (t) => {
  let calls = 0;
  const subscription = watchNetwork(() => calls++);
  t.teardown(() => subscription.close());
  await ip('', 'link set dev vm0 mtu 1400');
  const afterLink = await until('the link event', () => calls);
  await datapath.startQueueing(ifindexOf('up0'));
  await datapath.stopQueueing(ifindexOf('up0'));
  t.truthy(await until('the qdisc event', () => calls > afterLink));
});

test('the TypeScript has the numbers of the UAPI header', (t) => {
  const header = readFileSync('kmod/uapi/qshare.h', 'utf8');
  const camel = (name) => name.toLowerCase().replace(/_(.)/g, (_, letter) => letter.toUpperCase());
  const numbers = (prefix) =>
    Object.fromEntries(
      [...header.matchAll(new RegExp(`${prefix}(\\w+) = ([1-9]\\d*)`, 'g'))].map(([, name, n]) => [
        camel(name),
        Number(n),
      ]),
    );
  t.deepEqual(Command, numbers('QS_CMD_'));
  t.deepEqual(A, numbers('QS_A_'));
});
