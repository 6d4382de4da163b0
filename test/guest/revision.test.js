// An agent that finds a module of another revision loaded, with a qdisc and a VM.
// Run outside the guest, this builds such a module, and then runs itself in the guest.
import test from 'ava';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, readFileSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { AgentClient } from '../../dist/agent/client.js';
import { Attribute as A, Command } from '../../dist/agent/datapath/layouts.js';
import { string, u32, u64, u8 } from '../../dist/agent/datapath/netlink/attributes.js';
import { command, findFamily } from '../../dist/agent/datapath/netlink/generic.js';
import { replaceRootQdisc } from '../../dist/agent/datapath/netlink/tc.js';
import { REVISION } from '../../dist/protocol/revision.js';
import { CLI_PATH } from '../../dist/system/files.js';
import { attempt, run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';
import { until } from '../support/until.js';

const { OTHER_MODULE } = process.env;
const { ifindexOf, ip, kernelComplaints } = OTHER_MODULE ? await import('../support/sandbox.js') : {};
const INSTALLED = '/run/guest/qshare.ko';
const CURRENT = '/run/guest/job/qshare.ko';
const STORED = JSON.parse(readFileSync('test/fixtures/agent-1.json', 'utf8'));
const UPLINK = STORED.state.uplink.name;

function ofOtherRevision(sources) {
  const name = 'uapi/qshare.h';
  sources.set(name, sources.get(name).replace(/(?<=QS_GENL_VERSION )\d+/, REVISION - 1));
}

async function runInTheGuest(t) {
  const { prepareGuest } = await import('../../dist/lab/guest/boot.js');
  const { runInSandbox } = await import('../../scripts/sandbox.js');
  const { module } = await prepareGuest('6.1', t.log, ofOtherRevision);
  const ava = [process.execPath, 'node_modules/ava/entrypoints/cli.mjs', 'test/guest/revision.test.js'];
  const stdout = new PassThrough();
  const output = text(stdout);
  const command = ['env', `OTHER_MODULE=${module}/qshare.ko`, ...ava];
  const status = await runInSandbox({ datapath: 'kmod', command, stdout, say: t.log });
  stdout.end();
  t.is(status, 0, await output);
  t.regex(await output, /3 tests passed/);
}

/** Leaves the host as an agent of the other revision would, with `installed` as the module that modprobe loads. */
async function prepareHost(installed) {
  await until('the module unloads', async () => !/in use/.test((await attempt('rmmod', ['qshare'])).stderr));
  await run('insmod', [OTHER_MODULE]);
  copyFileSync(installed, INSTALLED);
  await ip('', `link add ${UPLINK} up type veth peer name far0`, 'link add vnet0 up type veth peer name in0');
  const family = await findFamily('qshare');
  const set = (cmd, ...attributes) => command(family, 'prepare', cmd, attributes);
  const rates = (...types) => types.map((type) => u64(type, 1e6));
  const [uplink, db] = [ifindexOf(UPLINK), string(A.tenant, 'db')];
  await set(Command.setHost, u32(A.ifindex, uplink), u64(A.dscpPool, 0xaa), ...rates(A.speedBps, A.reservationBps));
  await set(Command.setTenant, db, u8(A.dscp, 7), ...rates(A.reservationBps, A.guaranteeBps, A.untaggedBps));
  await set(Command.setVm, db, u32(A.ifindex, ifindexOf('vnet0')), string(A.label, 'vnet0'));
  await replaceRootQdisc(uplink, 0x5153_0000, 'qshare');
}

/** Starts the real agent on what an earlier release stored, and resolves with the datapath on which it enforces. */
async function datapathOfAgent(t, ...launcher) {
  const file = scratch(t);
  file('agent.json', JSON.stringify(STORED));
  const flags = [
    '--host',
    'h1',
    '--state-dir',
    file(''),
    '--socket',
    file('socket'),
    '--allocator',
    `ipc://${file('none')}`,
  ];
  const [program, ...args] = [...launcher, process.execPath, CLI_PATH, 'agent', ...flags];
  const agent = spawn(program, args, { stdio: ['ignore', 'ignore', 'pipe'] });
  const ended = once(agent, 'exit');
  const log = text(agent.stderr);
  const list = () => new AgentClient(file('socket')).list().catch(() => agent.exitCode !== null);
  const found = await until('the agent answers', list, 90_000);
  agent.kill();
  t.like(found, { enforced: true, vms: [{ interface: 'vnet0', tenant: 'db', present: true }] }, await log);
  await ended;
  return found.datapath;
}

const moduleHasHost = async () =>
  command(await findFamily('qshare'), 'read', Command.getHost, []).then(
    () => true,
    ({ code }) => code !== 'ENOENT',
  );

if (!OTHER_MODULE) {
  test('in the guest, agents get past a module of another revision', runInTheGuest);
} else {
  test.afterEach.always(async (t) => {
    await ip('', `link del ${UPLINK}`, 'link del vnet0');
    t.deepEqual(await kernelComplaints(), []);
  });

  test('it is replaced by the installed one, and the attachments stay', async (t) => {
    await prepareHost(CURRENT);
    t.is(await datapathOfAgent(t), 'kmod');
    t.is((await findFamily('qshare')).version, REVISION);
  });

  test('an agent that may not unload it clears it and takes eBPF, and a privileged step replaces it', async (t) => {
    await prepareHost(CURRENT);
    t.is(await datapathOfAgent(t, 'setpriv', '--bounding-set', '-sys_module'), 'bpf');
    t.deepEqual([await moduleHasHost(), (await findFamily('qshare')).version === REVISION], [false, false]);
    await run(process.execPath, [CLI_PATH, 'agent', '--load-module']);
    t.is((await findFamily('qshare')).version, REVISION);
  });

  test('if the installed one is of another revision too, the agent takes eBPF', async (t) => {
    await prepareHost(OTHER_MODULE);
    t.is(await datapathOfAgent(t), 'bpf');
    t.false(await moduleHasHost());
  });
}
