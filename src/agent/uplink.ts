/** From the links that the fabric names to the devices that really carry them, which is where the queues must be. */
import { readFile } from 'node:fs/promises';
import { MAX_UPLINKS } from '../model/fabric.js';
import { formatRate, MIN_RATE_BPS } from '../model/rate.js';
import type { HostState } from '../protocol/messages.js';
import type { LinkSettings } from './datapath/datapath.js';
import type { NetworkInterface } from './datapath/netlink/route.js';

/** The preamble, the frame check and the gap between frames. */
const ETHERNET_FRAMING_BYTES = 24;

type Wanted = Pick<HostState, 'uplink' | 'links'>;

export interface Uplinks {
  /** What the fabric calls the uplink: a bond, a VLAN device, or the first link. */
  named: NetworkInterface | undefined;
  links: LinkSettings[];
  /** What the links can carry of the reservations. It is the fabric's figure, unless they are slower. */
  speedBps: number;
  problems: string[];
}

const isBond = ({ kind }: NetworkInterface) => kind === 'bond' || kind === 'team';

/** Veths and taps report a speed that is made up. A driver that does not know gives -1, or an error. */
export async function realSpeedOf({ kind, name }: NetworkInterface): Promise<number | undefined> {
  const mbps = kind === '' ? Number(await readFile(`/sys/class/net/${name}/speed`, 'utf8').catch(() => -1)) : -1;
  return mbps > 0 ? 1e6 * mbps : undefined;
}

/** A bond never pushes back and a VLAN device sees only its own frames, so the queues go on what is below them. */
export function devicesUnder(device: NetworkInterface, all: NetworkInterface[]): NetworkInterface[] {
  if (isBond(device))
    return all.filter(({ master }) => master === device.ifindex).flatMap((member) => devicesUnder(member, all));
  const lower = device.kind === 'vlan' && all.find(({ ifindex }) => ifindex === device.lower);
  return lower ? devicesUnder(lower, all) : [device];
}

function bondAt(device: NetworkInterface | undefined, all: NetworkInterface[]): NetworkInterface | undefined {
  if (device?.kind !== 'vlan') return device && isBond(device) ? device : undefined;
  return bondAt(
    all.find(({ ifindex }) => ifindex === device.lower),
    all,
  );
}

/** A VLAN that is given less than its trunk's speed is a slice of it. To shape the trunk to that would starve the other VLANs. */
async function isSlice(named: NetworkInterface, devices: NetworkInterface[], speedBps: number): Promise<boolean> {
  const speeds = named.kind === 'vlan' ? await Promise.all(devices.map(realSpeedOf)) : [];
  return speeds.some((bps = 0) => bps > speedBps);
}

function problemsOfBond(bond: NetworkInterface, members: NetworkInterface[], { uplink, links }: Wanted): string[] {
  const names = members.map(({ name }) => name);
  const listed = links?.map(({ name }) => name) ?? names;
  const isSpread = links?.some(({ speedBps }) => speedBps < uplink.speedBps) === true;
  return [
    ...(members.length ? [] : [`the uplink ${bond.name} has no members`]),
    ...members
      .filter(({ running }) => !running)
      .map(({ name }) => `${name}, a member of the uplink ${bond.name}, is down`),
    ...listed
      .filter((name) => !names.includes(name))
      .map((name) => `${name} is not a member of the uplink ${bond.name}`),
    ...names
      .filter((name) => !listed.includes(name))
      .map((name) => `the fabric has no link for ${name}, a member of ${bond.name}, so nothing is reserved beyond it`),
    ...(isSpread && bond.isActiveBackup
      ? [
          `${bond.name} is active-backup and uses one link, but the fabric spreads its reservations over all; set paths: all`,
        ]
      : []),
  ];
}

/** `named` is looked up by the caller, which knows it after a rename too. */
export async function findUplinks(
  wanted: Wanted,
  named: NetworkInterface | undefined,
  all: NetworkInterface[],
): Promise<Uplinks> {
  const { uplink, links: listed = [] } = wanted;
  const bond = bondAt(named, all);
  const others = listed.filter(({ name }) => name !== uplink.name);
  const roots = [named, ...(bond ? [] : others.map(({ name }) => all.find((device) => device.name === name)))];
  const below = [...new Set(roots.flatMap((root) => (root ? devicesUnder(root, all) : [])))].slice(0, MAX_UPLINKS);
  const problems = [uplink, ...(bond ? [] : others)].flatMap(({ name }, i) => {
    if (!roots[i]) return `the uplink ${name} does not exist`;
    return roots[i].running ? [] : `the uplink ${name} is down`;
  });
  if (bond) problems.push(...problemsOfBond(bond, below, wanted));

  // Pooled links carry the reservations between them. Otherwise each must carry them all.
  const isPooled = wanted.links
    ? listed.some(({ speedBps }) => speedBps < uplink.speedBps)
    : bond?.isActiveBackup === false;
  const measured = await Promise.all(
    below.map(async (device) => {
      const realBps = await realSpeedOf(device);
      const stated = listed.find(({ name }) => name === device.name)?.speedBps;
      const partBps = isPooled && realBps === undefined ? uplink.speedBps / below.length : uplink.speedBps;
      const speedBps = Math.max(MIN_RATE_BPS, Math.floor(Math.min(stated ?? partBps, realBps ?? Infinity)));
      if (stated !== undefined && speedBps < stated) problems.push(slowness(device.name, speedBps, stated));
      return { device, speedBps };
    }),
  );
  const running = measured.filter(({ device }) => device.running).map(({ speedBps }) => speedBps);
  const carriedBps = isPooled ? running.reduce((sum, bps) => sum + bps, 0) : Math.min(...running);
  const speedBps = running.length ? Math.min(uplink.speedBps, carriedBps) : uplink.speedBps;
  // Rounding can take a bit from each member.
  if (!wanted.links && speedBps < uplink.speedBps - MAX_UPLINKS)
    problems.push(slowness(uplink.name, speedBps, uplink.speedBps));

  if (named && (await isSlice(named, below, uplink.speedBps)))
    return { named, links: [{ ifindex: named.ifindex, speedBps, framingBytes: 0 }], speedBps, problems };
  const links = measured.map(({ device: { ifindex, kind }, speedBps: bps }) => ({
    ifindex,
    speedBps: bps,
    framingBytes: kind === '' ? ETHERNET_FRAMING_BYTES : 0,
  }));
  return { named, links, speedBps, problems };
}

function slowness(name: string, actualBps: number, statedBps: number): string {
  return `the uplink ${name} runs at ${formatRate(actualBps)}, and the fabric counts on ${formatRate(statedBps)}`;
}

/** Of the devices that the fabric names for this host. */
export function uplinkNamesOf({ uplink, links = [] }: Wanted): string[] {
  return [...new Set([uplink, ...links].map(({ name }) => name))];
}
