/** Real FRR on each switch of a lab: eBGP on unnumbered links, and with EVPN, VXLAN tunnels that end on the leaves. */
import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { hopsFrom, peerOf, type Fabric, type Port, type Switch } from '../model/fabric.js';
import { run } from '../system/programs.js';
import { privateApt } from './guest/apt.js';
import { cached } from './guest/cache.js';
import type { Say } from './programs.js';

export const LEAF_TUNNEL = 'qs-evpn';
/** A frame of 1,500 bytes must fit inside VXLAN. */
const TRUNK_MTU = 1600;

const isTrunk = (port: Port) => peerOf(port).node.kind === 'switch';
export const isLeaf = ({ ports }: Switch) => !ports.every(isTrunk);

const numberOf = ({ switches }: Fabric, { name }: Switch) => [...switches.keys()].indexOf(name) + 1;

export function loopbackOf(fabric: Fabric, device: Switch): string {
  const number = numberOf(fabric, device);
  return `172.16.${number >> 8}.${number & 255}`;
}

/** The root that has FRR. To install the package would start its daemons on the machine, so it is unpacked into the cache. */
export async function fetchFrr(say: Say): Promise<string> {
  if (existsSync('/usr/lib/frr/bgpd')) return '/';
  return cached('frr-1', async (root) => {
    say('downloading frr into the cache');
    const apt = await privateApt(join(root, 'downloads'));
    const libraries = await apt.dependencies('frr', /\blib(?!c6\b)[^\s,]+/g);
    await apt.unpack(['frr', ...libraries], root);
  });
}

/** For `ip`. `bridge` has the ports to hosts already, if the leaf is to tunnel. */
export function frrSwitchCommands(fabric: Fabric, device: Switch, bridge: string | undefined): string[] {
  const loopback = loopbackOf(fabric, device);
  const tunnel = `type vxlan id 1 dstport 4789 local ${loopback} nolearning tos inherit`;
  return [
    'link set dev lo up',
    `address add ${loopback}/32 dev lo`,
    ...device.ports.filter(isTrunk).map(({ name }) => `link set dev ${name} mtu ${TRUNK_MTU} up`),
    ...(bridge ? [`link add name ${LEAF_TUNNEL} master ${bridge} up ${tunnel}`] : []),
  ];
}

function configOf(fabric: Fabric, device: Switch, hasEvpn: boolean): string {
  const family = (name: string, ...lines: string[]) => [
    ` address-family ${name}`,
    '  neighbor fabric activate',
    ...lines,
  ];
  const own = hasEvpn ? [] : ['  redistribute kernel'];
  return [
    'frr defaults datacenter',
    `router bgp ${64512 + numberOf(fabric, device)}`,
    ` bgp router-id ${loopbackOf(fabric, device)}`,
    ' bgp bestpath as-path multipath-relax',
    ' neighbor fabric peer-group',
    ' neighbor fabric remote-as external',
    ' neighbor fabric timers connect 1',
    ...device.ports.filter(isTrunk).map(({ name }) => ` neighbor ${name} interface peer-group fabric`),
    ...family('ipv4 unicast', `  network ${loopbackOf(fabric, device)}/32`, ...own),
    ...(hasEvpn
      ? family('l2vpn evpn', ...(isLeaf(device) ? ['  advertise-all-vni'] : []))
      : family('ipv6 unicast', ...own)),
    '',
  ].join('\n');
}

interface FrrJob {
  fabric: Fabric;
  device: Switch;
  hasEvpn: boolean;
  netns: string;
  folder: string;
  root: string;
  env: NodeJS.ProcessEnv;
}

/** FRR insists on a group that the machine may lack, so its daemons see a group file of their own. */
const WITH_GROUPS = ['sh', '-c', 'mount --bind "$0" /etc/group && exec "$@"'];

/** FRR's daemons detach, listen on no port but BGP's, and end with the namespace. */
export async function startFrr({ fabric, device, hasEvpn, netns, folder, root, env }: FrrJob): Promise<void> {
  await mkdir(folder);
  await writeFile(join(folder, 'group'), 'root:x:0:\nfrrvty:x:0:root\n');
  await writeFile(join(folder, 'zebra.conf'), '');
  await writeFile(join(folder, 'bgpd.conf'), configOf(fabric, device, hasEvpn));
  const libraries = ['usr/lib', 'lib'].flatMap((lib) =>
    ['', '/frr'].map((end) => join(root, lib, `x86_64-linux-gnu${end}`)),
  );
  for (const daemon of ['zebra', 'bgpd']) {
    const file = (extension: string) => join(folder, `${daemon}.${extension}`);
    await run(
      'ip',
      [
        ...['netns', 'exec', netns, ...WITH_GROUPS, join(folder, 'group'), join(root, 'usr/lib/frr', daemon)],
        ...['--daemon', '--user', 'root', '--group', 'root', '--vty_port', '0', '--vty_socket', folder],
        ...['--socket', join(folder, 'zserv.api'), '--config_file', file('conf'), '--pid_file', file('pid')],
        ...['--log', `file:${file('log')}`],
      ],
      { env: { ...env, LD_LIBRARY_PATH: libraries.join(':') } },
    );
  }
}

/** Whether the switch has every shortest path to every other, and a leaf that tunnels knows of every other leaf. */
export async function hasConverged(fabric: Fabric, device: Switch, netns: string, hasEvpn: boolean): Promise<boolean> {
  const list = async <T>(program: string, ...words: string[]) =>
    JSON.parse(await run(program, ['-netns', netns, '-json', ...words])) as T[];
  const routes = await list<{ dst: string; nexthops?: unknown[] }>('ip', 'route', 'show');
  const others = [...fabric.switches.values()].filter((other) => other !== device);
  const isRouted = (other: Switch) => {
    const hops = hopsFrom([other], isTrunk);
    const ways = device.ports.filter((port) => hops.get(peerOf(port).node) === (hops.get(device) ?? NaN) - 1);
    return routes.some(
      ({ dst, nexthops = [0] }) => dst === loopbackOf(fabric, other) && nexthops.length === ways.length,
    );
  };
  if (!others.every(isRouted)) return false;
  if (!hasEvpn || !isLeaf(device)) return true;
  const ends = await list<{ dst?: string }>('bridge', 'fdb', 'show', 'dev', LEAF_TUNNEL);
  return others.filter(isLeaf).every((other) => ends.some(({ dst }) => dst === loopbackOf(fabric, other)));
}
