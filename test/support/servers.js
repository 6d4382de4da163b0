// Real servers for tests. Their packages are unpacked into the cache, because installing one would start its service.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { fetchFrr } from '../../dist/lab/frr.js';
import { privateApt } from '../../dist/lab/guest/apt.js';
import { cached } from '../../dist/lab/guest/cache.js';

const COROSYNC = [
  'corosync',
  'libcorosync-common4',
  'libknet1',
  'libnozzle1',
  'libqb100',
  'libstatgrab10',
  'libnl-3-200',
  'libnl-route-3-200',
];
const OVN = ['ovn-common', 'ovn-central', 'ovn-host'];
const PACKAGES = ['redis-server', 'etcd-server', 'prometheus', 'openvswitch-switch', ...OVN, ...COROSYNC];

export const SERVERS = await cached('servers-3', async (root) => {
  console.error(`downloading ${PACKAGES.join(', ')} into the cache`);
  await (await privateApt(join(root, 'downloads'))).unpack(PACKAGES, root);
});

await fetchFrr(console.error);

export const serverPath = (name) => join(SERVERS, 'usr/bin', name);

/** Lets a lab in this process find Open vSwitch. */
export function useOvs() {
  process.env.PATH += `:${SERVERS}/usr/bin:${SERVERS}/usr/lib/openvswitch-switch`;
  process.env.OVS_PKGDATADIR = `${SERVERS}/usr/share/openvswitch`;
}

/** The same for OVN. Gives the folder of its schemas. */
export function useOvn() {
  useOvs();
  return `${SERVERS}/usr/share/ovn`;
}

/** It ends with the test, or with this process. */
export function startServer(t, program, args, { argv0, ...options } = {}) {
  const words = argv0 ? ['bash', '-c', 'exec -a "$0" "$@"', argv0, program] : [program];
  const child = spawn('setpriv', ['--pdeathsig', 'KILL', ...words, ...args], {
    stdio: ['ignore', 'pipe', 'pipe'],
    ...options,
  });
  const closed = once(child, 'close');
  let log = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (log += text));
  const kill = () => (child.kill('SIGKILL'), closed);
  t.teardown(kill);
  return { pid: child.pid, kill, log: () => log };
}

export async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

export const dataPath = (name) => `../shared/data/${name}`;
export const readData = (name) => readFileSync(dataPath(name), 'utf8');

/** `test`, or one that skips and says why. */
export function withData(test) {
  return existsSync(dataPath('')) ? test : (title, body) => test.skip(`${title} (there is no ${dataPath('')})`, body);
}
