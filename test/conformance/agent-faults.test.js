// What an agent does about a full disk, and about guests and links that are not as the fabric has them.
import test from 'ava';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { linksOf } from '../../dist/agent/datapath/datapath.js';
import { recall } from '../../dist/agent/memory.js';
import { run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';
import { ipv4, SOURCE_MAC } from '../support/frames.js';
import { kernelDscps, startAgent, stateOf } from '../support/lone-agent.js';
import { datapath } from '../support/one-host.js';
import { flood, ifindexOf, ip, wire } from '../support/sandbox.js';
import { until } from '../support/until.js';

const STEERING = { controlDscp: 48, keptDscps: [], isGateway: false, gatewayMacs: [], routes: [], hostIps: {} };
const DOMAIN = { id: '00000000-0000-4000-8000-000000000100', tenant: 'db', interfaces: ['vm2'] };
const codesOf = ({ problems }) => problems.map(({ code }) => code);
const attached = async () => (await datapath.read()).vms.map(({ label }) => label).sort();

async function agentOf(t, stateDir = scratch(t)('state')) {
  const { agent, allocator } = await startAgent(stateDir);
  t.teardown(() => agent.stop());
  return { agent, order: allocator.order, last: () => allocator.reports.at(-1), reports: allocator.reports };
}

async function smallDisk(t) {
  const folder = scratch(t)('disk');
  mkdirSync(folder);
  await run('mount', ['-t', 'tmpfs', '-o', 'size=64k', 'small', folder]);
  t.teardown(() => run('umount', [folder]));
  const fill = () => t.throws(() => writeFileSync(`${folder}/filler`, Buffer.alloc(1 << 20)), { code: 'ENOSPC' });
  return { folder, fill, makeRoom: () => rmSync(`${folder}/filler`) };
}

async function reboot() {
  await datapath.stopQueueing(ifindexOf('up0'));
  await datapath.clear();
}

test('a VM that starts on a full disk is enforced, the disk is reported, and all is stored once there is room', async (t) => {
  const { folder, fill, makeRoom } = await smallDisk(t);
  const { agent, order, last } = await agentOf(t, folder);
  await order({ intervalMs: 100 });
  fill();
  await agent.attacher.setDomain(DOMAIN.id, DOMAIN);
  t.deepEqual([await attached(), last().enforced, codesOf(last())], [['tap0', 'vm1', 'vm2'], true, ['disk']]);
  t.regex(last().problems[0].message, /agent.json.*no space left/);
  makeRoom();
  await until('it clears', () => !last().problems.length);
  const { attachments, state, isOutdated } = recall(folder);
  t.deepEqual([attachments.get('vm2').tenant, state.tenants[0].dscp, isOutdated], ['db', 9, undefined]);
});

test('an agent starts on a full disk, with or without a stored state, and enforces', async (t) => {
  const { folder, fill, makeRoom } = await smallDisk(t);
  fill();
  const first = await agentOf(t, folder);
  t.like(await first.order({}), { enforced: true, problems: [{ code: 'disk' }] });
  makeRoom();
  await first.agent.list();
  await first.agent.stop();

  fill();
  await reboot();
  const { last } = await agentOf(t, folder);
  t.deepEqual([await kernelDscps(), await attached(), codesOf(last())], [{ db: 9 }, ['tap0', 'vm1'], ['disk']]);
});

test('a state that a full disk has outdated never comes back, and attachments made meanwhile stay', async (t) => {
  const { folder, fill } = await smallDisk(t);
  const first = await agentOf(t, folder);
  await first.order({});
  fill();
  t.true((await first.order(stateOf({ db: 63 }))).enforced);
  await first.agent.attacher.attach('vm2', { tenant: 'db' });
  await first.agent.attacher.detach('tap0');
  await first.agent.stop();

  const second = await agentOf(t, folder);
  t.deepEqual(await kernelDscps(), { db: 63 });
  await second.order(stateOf({ db: 7 }));
  t.deepEqual(await attached(), ['vm1', 'vm2']);
  await second.agent.stop();

  await reboot();
  const third = await agentOf(t, folder);
  t.deepEqual(await kernelDscps(), {});
  await third.order({});
  t.true((await attached()).includes('vm1'));
});

test('on a disk that is read-only, a new state is enforced and not confirmed', async (t) => {
  const { folder } = await smallDisk(t);
  const { agent, order, last } = await agentOf(t, folder);
  await order({});
  await run('mount', ['-o', 'remount,ro', folder]);
  t.like(await order(stateOf({ db: 63 })), { enforced: false, problems: [{ code: 'outdated-state' }] });
  t.deepEqual(await kernelDscps(), { db: 63 });
  await run('mount', ['-o', 'remount,rw', folder]);
  await agent.list();
  t.like(last(), { enforced: true, problems: [] });
});

test('a guest whose bridge leads to another NIC is not covered, and the cause is given', async (t) => {
  const { agent, order, last } = await agentOf(t);
  await ip('', 'link add vmbr1 up type bridge', 'link add eno2 up master vmbr1 type veth peer name cable');
  await run('ip', ['netns', 'add', 'beyond']);
  t.teardown(() => ip('', 'link del vmbr1', 'link del eno2', 'netns del beyond'));
  await ip('', 'link set dev cable netns beyond', 'link set dev vm1 master vmbr1');
  await order({});
  const reason = "its traffic leaves by eno2, and the fabric's uplink is up0";
  t.like(last(), {
    unenforceable: [{ tenant: 'db', vm: 'vm1', reason }],
    problems: [{ code: 'off-uplink', tenant: 'db' }],
  });
  t.deepEqual((await agent.list()).vms.map((vm) => [vm.interface, vm.unenforceable]).sort(), [
    ['tap0', undefined],
    ['vm1', reason],
  ]);
  await ip('', 'link set dev vm1 master br0');
  await until('it clears', () => !last().unenforceable && !last().problems.length);
});

test('a guest that sends from a MAC that is not declared is a problem of its tenant', async (t) => {
  const { agent, order, last } = await agentOf(t);
  const tenants = [{ ...stateOf({ db: 9 }).tenants[0], covers: { vms: {}, hosts: [] } }];
  await order({ steering: STEERING, tenants, intervalMs: 200 });
  await agent.attacher.attach('vm1', { tenant: 'db', macs: [SOURCE_MAC] });
  await wire('', ['send', 'in1'], [ipv4({})]);
  t.deepEqual((await agent.list()).problems, []);
  await wire('', ['send', 'in1'], [ipv4({ fromMac: '02:00:00:00:00:77' })]);
  const problem = await until('it is reported', () => last().problems[0]);
  t.like(problem, { code: 'undeclared-mac', tenant: 'db' });
  t.regex(problem.message, /^vm1 .* 02:00:00:00:00:77,/);
});

test('an uplink whose speed is a guess carries more than the guess, and drops at a limit are reported', async (t) => {
  const { order, reports } = await agentOf(t);
  const uplink = { name: 'up0', speedBps: 2e6, systemBps: 1e5, isGuess: true };
  t.like(await order({ uplink, intervalMs: 200 }), { enforced: true, speedBps: 2e6, problems: [] });
  t.true(linksOf((await datapath.read()).host.settings)[0].speedBps >= 10e9);
  t.teardown(flood('', 'in1', 1000, [ipv4({ length: 986 })], 20));
  await until('it carries all', () => reports.some(({ links }) => links?.[0].txBps > 7e6), 5000);
  t.falsy(reports.at(-1).tenants[0].limitDrops);
  await order({ uplink, intervalMs: 200, limits: { db: 1e6 } });
  await until('it is at its limit', () => reports.at(-1).tenants[0].limitDrops > 0, 5000);
});
