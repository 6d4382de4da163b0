// What goes wrong on a host, on  h1 ── tor1 ── h2.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';
import { qshare } from '../support/cli.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { blaster, ping, startLab } from '../support/labs.js';
import { inside, ip, macOf, tc } from '../support/sandbox.js';
import { assertTagged, remakeUplink } from '../support/uplinks.js';
import { until } from '../support/until.js';

let lab, h1, from, to;
const qdiscs = () => run('tc', ['-n', h1, 'qdisc', 'show', 'dev', 'eth0']);
const list = () => lab.agent('h1').list();
const enforced = () =>
  until('h1 enforces', async () => !(await list()).problems.length && / 5153: root/.test(await qdiscs()));
const vmCommand = (...words) => qshare(['vm', ...words, '--socket', lab.hosts.h1.agentSocket]);

test.before(async () => {
  lab = await startLab(racksFile([2], { speed: '4Mbit', expressShare: 0 }), [tenantOf('db', 1e6, { h1: 1, h2: 1 })]);
  [h1, from, to] = [lab.hosts.h1.netns, lab.vm('db', 'h1'), lab.vm('db', 'h2')];
});
test.after.always(() => lab?.stop());

test('a tap that is renamed, or made again, stays enforced', async (t) => {
  await ip(h1, `link set dev ${from.interface} down`, `link set dev ${from.interface} name renamed up`);
  await assertTagged(t, lab);
  const mac = await macOf(from.netns, 'eth0');
  await ip(
    h1,
    'link del renamed',
    `link add ${from.interface} up master qs-bridge type veth peer eth0 netns ${from.netns}`,
  );
  await ip(
    from.netns,
    `link set dev eth0 address ${mac} up`,
    `address add ${from.ip}/8 dev eth0`,
    `address add ${from.ip6}/32 dev eth0 nodad`,
  );
  await assertTagged(t, lab);
});

test('an uplink that is made again, or renamed, is enforced again', async (t) => {
  await remakeUplink(lab, (peer) => [`link add eth0 txqueuelen 0 type veth ${peer}`]);
  await assertTagged(t, lab);
  await ip(h1, 'link set dev eth0 down', 'link set dev eth0 name lan0 up');
  await assertTagged(t, lab);
  await ip(h1, 'link set dev lan0 down', 'link set dev lan0 name eth0 up');
});

test('qdiscs that someone deletes are repaired and logged', async (t) => {
  await tc(h1, 'qdisc del dev eth0 root');
  await until('the agent says so', () => lab.logOf('h1').includes('repaired the missing qdisc on eth0'));
  await enforced();
  await tc(lab.switches.tor1.netns, 'qdisc del dev swp2 root');
  await until('the allocator says so', () => lab.logOf('allocator').includes('repaired the queues of swp2'));
  await tc(h1, `qdisc replace dev ${from.interface} clsact`, `qdisc del dev ${from.interface} clsact`);
  await assertTagged(t, lab);
});

test('a NIC that is hot-added is listed until it is attached', async (t) => {
  await ip(h1, 'tuntap add vnet7 mode tap');
  const unmanaged = async () => (await lab.allocator.status()).hosts[0].unmanaged;
  await until('it is listed', async () => (await unmanaged()).includes('vnet7'));
  t.like(await vmCommand('attach', 'vnet8', '--tenant', 'db'), {
    status: 2,
    stderr: 'qshare: h1 has no interface called vnet8\n',
  });
  t.like(await vmCommand('attach', 'vnet7', '--tenant', 'db'), { status: 0 });
  await until('it is not listed', async () => !(await unmanaged()).length);
  t.like(await vmCommand('detach', 'vnet7'), { status: 0 });
  t.deepEqual((await list()).unmanaged, ['vnet7']);
});

test('neighbours are found again while every link is saturated', async (t) => {
  for (const [one, other] of [
    [from, to],
    [to, from],
  ]) {
    t.teardown((await blaster(one, other, 8e6))());
  }
  await sleep(1000);
  const host = { netns: h1 };
  for (const { netns } of [from, to, host]) await ip(netns, 'neighbour flush all');
  t.is((await ping(host, lab.hosts.h2.ip, '-c', '1')).length, 1);
  for (const address of [to.ip, to.ip6]) {
    await ping(from, address, '-c', '1');
    t.regex(await run(...inside(from.netns, 'ip', 'neighbour', 'show', address)), /lladdr/);
  }
});

test('killing the agent and the allocator loses no packet, and no counter jumps', async (t) => {
  const sent = async () => (await list()).vms[0].counters.offeredPackets;
  const before = await sent();
  const pings = ping(from, to.ip, '-c', '400', '-i', '0.02');
  await Promise.all(['h1', 'allocator'].map((name) => lab.kill(name)));
  await assertTagged(t, lab, 1);
  await Promise.all(['h1', 'allocator'].map((name) => lab.restart(name)));
  t.is((await pings).length, 400);
  const counted = (await sent()) - before;
  t.true(counted >= 400 && counted < 450, `${counted} packets counted`);
  await assertTagged(t, lab);
});

test('a hand-made qdisc is refused until the flag is given, and uninstalling puts it back', async (t) => {
  await tc(h1, 'qdisc replace dev eth0 root handle 7: tbf rate 1mbit burst 10k limit 10k');
  await until('it is refused', async () => /has a tbf qdisc.*--replace-qdisc/.test((await list()).problems));
  t.regex(await qdiscs(), /tbf 7:/);
  await lab.kill('h1');
  await lab.restart('h1', '--replace-qdisc');
  await enforced();

  await lab.kill('h1');
  const [program, ...args] = lab.daemons.h1.command;
  await run(program, [...args, '--uninstall'], { env: lab.env });
  t.regex(await qdiscs(), /^qdisc tbf 7: root[^\n]*\n$/);
  await assertTagged(t, lab, 46);
});
