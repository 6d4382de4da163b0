// What only the eBPF datapath has: adoption, neighbours on its interfaces, and its own ways to fail.
//
//   in1 ── vm1 ── br0 ── up0 ── far0
import test from 'ava';
import { cpSync, symlinkSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BpfDatapath } from '../../dist/agent/datapath/bpf/datapath.js';
import { findHooks, unhook } from '../../dist/agent/datapath/bpf/hooks.js';
import { loadPrograms, OBJECT_PATH, unload } from '../../dist/agent/datapath/bpf/load.js';
import { hasTcx } from '../../dist/agent/datapath/bpf/tcx.js';
import { addClsact, setBpfFilter, Side } from '../../dist/agent/datapath/netlink/filters.js';
import { attempt, run } from '../../dist/system/programs.js';
import { compileBpf } from '../../scripts/compile-bpf.js';
import { scratch } from '../support/cli.js';
import { decode, ipv4, SOURCE_MAC } from '../support/frames.js';
import { longTest } from '../support/long.js';
import { HOST, TENANT } from '../support/module.js';
import { capture, flood, ifindexOf, ip, tc, wire } from '../support/sandbox.js';

let datapath;
const listen = () => capture('', 'far0', { filter: `ether src ${SOURCE_MAC}` });
const filters = (device, side) => run('tc', ['filter', 'show', 'dev', device, side]);
const attach = (label) => datapath.setVm({ ifindex: ifindexOf(label), tenant: TENANT.name, label });

async function enforce() {
  await datapath.setHost({ ...HOST, uplink: ifindexOf('up0') });
  await datapath.setTenant(TENANT);
  await attach('vm1');
  await datapath.startQueueing(ifindexOf('up0'));
}

async function assertEnforced(t) {
  const stop = await listen();
  await wire('', ['send', 'in1'], [ipv4({ dscp: 46 })]);
  t.deepEqual(
    (await stop()).map((frame) => decode(frame).dscp),
    [TENANT.dscp],
  );
  t.like(await datapath.read(), { host: { queueing: true }, vms: [{ label: 'vm1' }] });
}

function compile(t, source, ...flags) {
  const object = scratch(t)('program.o');
  t.is(compileBpf(source, object, ...flags), undefined);
  return object;
}

test.beforeEach(async () => {
  await ip(
    '',
    'link add br0 up type bridge',
    ...Object.entries({ up0: 'far0', vm1: 'in1' }).flatMap(([name, peer]) => [
      `link add ${name} up master br0 type veth peer name ${peer}`,
      `link set dev ${peer} up`,
    ]),
  );
  datapath = await BpfDatapath.open();
});

test.afterEach.always(async () => {
  await datapath.clear();
  datapath.close();
  await ip('', 'link del br0', 'link del up0', 'link del vm1');
});

test('another build takes over under traffic, and every packet is tagged and counted', async (t) => {
  await enforce();
  const upgrade = compile(t, 'native/bpf/qshare.c', '-mcpu=v2');
  const tag = async () => / tag (\w+)/.exec(await filters('up0', 'egress'))[1];
  const before = await tag();
  const stopCapture = await listen();
  const stopFlood = flood('', 'in1', 5000, [ipv4({ dscp: 46 })]);
  await sleep(200);
  datapath.close();
  datapath = await BpfDatapath.open(upgrade);
  await sleep(200);
  await stopFlood();
  const arrived = (await stopCapture()).map(decode);
  t.not(await tag(), before);
  t.true(arrived.length > 1000 && arrived.every(({ dscp }) => dscp === TENANT.dscp));
  const { tenants, vms } = await datapath.read();
  t.deepEqual(tenants, [TENANT]);
  t.true(vms[0].counters.txPackets >= arrived.length && vms[0].counters.txPackets < arrived.length + 10);
});

test("other programs keep running beside QShare's, and outlast them", async (t) => {
  const object = compile(t, 'test/bpf/neighbour.c');
  const sides = [
    ['vm1', 'ingress'],
    ['up0', 'egress'],
  ];
  for (const [device, side] of sides) {
    await tc(
      '',
      `qdisc add dev ${device} clsact`,
      `filter add dev ${device} ${side} prio 1 bpf da obj ${object} sec tc`,
    );
  }
  await enforce();
  const stop = await listen();
  await wire('', ['send', 'in1'], [ipv4({ mark: 10 })]);
  t.like((await stop()).map(decode), [{ dscp: TENANT.dscp, mark: 12 }]);
  await datapath.clear();
  for (const [device, side] of sides)
    t.deepEqual((await filters(device, side)).match(/ name \w+/g), [' name neighbour']);
});

test('an HTB that has lost its filter, or never had one, gets it back', async (t) => {
  const sentByTenant = async () => {
    await assertEnforced(t);
    return Number(/ 5153:2000 .*\n Sent \d+ bytes (\d+)/.exec(await run('tc', '-s class show dev up0'.split(' ')))[1]);
  };
  await enforce();
  await tc('', 'filter del dev up0 parent 5153:');
  await datapath.read();
  const before = await sentByTenant();
  t.true(before > 0);

  datapath.close();
  await tc('', 'filter del dev up0 parent 5153:');
  datapath = await BpfDatapath.open();
  t.true((await sentByTenant()) > before);
});

test('a program that the verifier rejects leaves the running ones in force', async (t) => {
  await enforce();
  await t.throwsAsync(BpfDatapath.open(compile(t, 'test/bpf/neighbour.c', '-DUNSAFE')), {
    message: /^the kernel's verifier rejected an eBPF program: .*(packet|invalid access)/,
  });
  await assertEnforced(t);
});

longTest('a full table refuses one more, and changes nothing', async (t) => {
  await datapath.setHost({ ...HOST, uplink: ifindexOf('up0') });
  for (let i = 1; i < 4096; i++) await datapath.setTenant({ ...TENANT, name: `t${i}`, reservationBps: 1e5 });
  await enforce();
  await t.throwsAsync(datapath.setTenant({ ...TENANT, name: 'extra' }), {
    message: 'cannot set tenant "extra": the host has its limit of 4096 tenants',
  });
  t.is((await datapath.read()).tenants.length, 4096);
  await assertEnforced(t);
});

test("another tool's ingress qdisc on a VM's interface comes before or after QShare, on a kernel with tcx", async (t) => {
  const limit = () =>
    tc('', 'qdisc add dev vm1 ingress', 'filter add dev vm1 parent ffff: prio 50 u32 match u32 0 0 classid :1');
  await limit();
  if (!hasTcx()) return t.throwsAsync(enforce(), { message: /^vm1 has an ingress qdisc.* Linux 6.6/ });
  await enforce();
  await assertEnforced(t);
  await tc('', 'qdisc del dev vm1 ingress');
  await limit();
  await assertEnforced(t);
  await datapath.clear();
  t.regex(await run('tc', ['filter', 'show', 'dev', 'vm1', 'parent', 'ffff:']), /pref 50 u32/);
  t.deepEqual(await findHooks(), []);
});

test("a VM's filters from an earlier release go over to tcx, where the kernel has that", async (t) => {
  await enforce();
  const loaded = await loadPrograms(OBJECT_PATH, (await findHooks())[0].programId);
  const ifindex = ifindexOf('vm1');
  await unhook(ifindex);
  await addClsact(ifindex);
  for (const [name, parent] of Object.entries({ qs_from_vm: Side.ingress, qs_to_vm: Side.egress }))
    await setBpfFilter({ ifindex, handle: 0x5153, parent }, 1, name, loaded.programs[name]);
  unload(loaded);
  (await BpfDatapath.open()).close();
  t.is(/clsact/.test(await run('tc', ['qdisc', 'show', 'dev', 'vm1'])), !hasTcx());
  await assertEnforced(t);
});

test('an install without libbpf says what each datapath lacks', async (t) => {
  const copy = scratch(t);
  for (const name of ['dist/bin', 'package.json', 'build/Release/qshare.node'])
    cpSync(name, copy(name), { recursive: true });
  symlinkSync(resolve('node_modules'), copy('node_modules'));
  // Without CAP_NET_ADMIN, not even a module that is loaded would do.
  const agent = [
    process.execPath,
    copy('dist/bin/qshare.js'),
    'agent',
    '--state-dir',
    copy('state'),
    '--socket',
    copy('socket'),
  ];
  const { status, stderr } = await attempt('setpriv', ['--bounding-set=-net_admin,-sys_module', ...agent], {
    timeoutMs: 60_000,
  });
  t.is(status, 1);
  t.regex(stderr, /neither datapath can run here\n {2}kmod: .*module.*\n {2}bpf: .*install clang and libbpf-dev/);
});
