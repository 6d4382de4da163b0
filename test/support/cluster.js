// Machines as an operator has them before QShare: each has its NIC in a bridge, and the settings that the packages leave.
//
//   pve1: vmbr0 ── eno1 ──┐
//   pve2: vmbr0 ── eno1 ──┼── a switch with one queue
//   pve3: vmbr0 ── eno1 ──┘
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { CLI_PATH } from '../../dist/system/files.js';
import { attempt, run } from '../../dist/system/programs.js';
import { qshare, scratch } from './cli.js';
import { DATAPATH, inside, ip } from './sandbox.js';
import { until } from './until.js';

const PATIENCE_MS = 90_000;

/** Starts a program that lasts until the test ends. */
export function keep(t, netns, ...command) {
  const child = spawn(...inside(netns, ...command), { stdio: ['ignore', 'ignore', 'pipe'] });
  const closed = once(child, 'close');
  let log = '';
  child.stderr.on('data', (text) => (log += text));
  t.teardown(async () => {
    child.kill('SIGKILL');
    await closed;
    if (!t.passed) t.log(`${netns}: ${log.slice(-1500)}`);
  });
}

export async function addNamespace(t, name) {
  await ip('', `netns add ${name}`);
  t.teardown(() => attempt('ip', ['netns', 'del', name]));
  await ip(name, 'link set lo up');
}

async function install(folder, daemon, more) {
  const settings = readFileSync(`packaging/qshare-${daemon}/settings.yaml`, 'utf8').replace(/^stateDir.*\n/m, '');
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/${daemon}.yaml`, `${settings}stateDir: ${daemon}-state\n${more}`);
  await qshare(['keys', 'make', `${folder}/${daemon}.key`]);
}

export async function startCluster(t, names, { isIpv6 = false } = {}) {
  const file = scratch(t);
  await addNamespace(t, 'switch');
  await ip('switch', 'link add br0 up type bridge');
  const hosts = {};
  for (const [i, name] of names.entries()) {
    const folder = file(name);
    const address = isIpv6 ? `2001:db8::${i + 1}` : `192.0.2.${i + 1}`;
    await addNamespace(t, name);
    await ip('switch', `link add port${i + 1} up master br0 type veth peer name eno1 netns ${name}`);
    await ip(
      name,
      'link add vmbr0 up type bridge',
      'link set eno1 up master vmbr0',
      `address add ${address}/${isIpv6 ? '64 nodad' : 24} dev vmbr0`,
    );
    await install(folder, 'agent', `socket: socket\ndatapath: ${DATAPATH}\nproxmoxDir: ${file('pve')}\n`);
    const words = (...args) => inside(name, process.execPath, CLI_PATH, ...args);
    hosts[name] = {
      name,
      netns: name,
      ip: address,
      folder,
      setUp: (...args) => attempt(...words(...args, '--config-dir', folder, '--json')),
      say: (...args) => attempt(...words(...args)),
      start: (daemon) => keep(t, name, process.execPath, CLI_PATH, daemon, '--config', `${folder}/${daemon}.yaml`),
      ask: async (...args) =>
        JSON.parse(await run(...words(...args, '--json', '--token-file', `${folder}/admin.token`))),
      /** As an operator would, it tries again while the hosts have yet to hear each other. */
      async enforce() {
        let refusal;
        const isSet = () => this.ask('mode', 'enforce').catch((error) => void (refusal = error));
        await until('the mode is set', isSet, PATIENCE_MS).catch((error) => Promise.reject(refusal ?? error));
        const isFollowed = async () =>
          (await Promise.all(Object.values(hosts).map((host) => host.vms()))).every(({ enforced }) => enforced);
        await until('every host enforces', isFollowed, PATIENCE_MS);
      },
      vms: async () => JSON.parse(await run(...words('vm', 'list', '--json', '--socket', `${folder}/socket`))),
    };
  }
  const { folder } = hosts[names[0]];
  await install(folder, 'allocator', 'interval: 1s\nkeepPlace: 1s\n');
  await qshare([
    'keys',
    'token',
    'admin',
    '--role',
    'admin',
    '--out',
    `${folder}/admin.token`,
    '--access',
    `${folder}/access.json`,
  ]);
  return { hosts, proxmoxDir: file('pve') };
}

/** Runs `init` or `invite`, and withdraws the invitation when the test ends. */
export async function invite(t, host, ...args) {
  const { status, stdout, stderr } = await host.setUp(...args);
  if (status) throw new Error(stderr);
  const invitation = JSON.parse(stdout);
  t.teardown(() => attempt('kill', [String(invitation.pid)]));
  return invitation;
}
