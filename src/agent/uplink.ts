/** From the links that the fabric names to the devices that really carry them, which is where the queues must be. */
import { readFile } from 'node:fs/promises';
import { MAX_UPLINKS } from '../model/fabric.js';
import { formatRate, MIN_RATE_BPS } from '../model/rate.js';
import type { HostState } from '../protocol/messages.js';
import type { Problem } from '../protocol/problems/problem.js';
import type { LinkSettings } from './datapath/datapath.js';
import type { NetworkInterface } from './datapath/netlink/route.js';

/** The preamble, the frame check and the gap between frames. */
const ETHERNET_FRAMING_BYTES = 24;
/** For a NIC that does not know its speed, where the fabric's is only a guess. A NIC that is slower pushes back. */
const UNKNOWN_SPEED_BPS = 100e9;

type Wanted = Pick<HostState, 'uplink' | 'links'>;

/** A link as the fabric has it, with the ifindexes of the devices that carry it. */
export interface FabricLink {
  name: string;
  devices: number[];
  speedBps: number;
  isStandby?: true;
}

export interface Uplinks {
  /** What the fabric calls the uplink: a bond, a VLAN device, or the first link. */
  named: NetworkInterface | undefined;
  links: LinkSettings[];
  fabricLinks: FabricLink[];
  /** What the links can carry of the reservations. It is the fabric's figure, unless they are slower. */
  speedBps: number;
  /** For each of `links`, by ifindex: its speed, or 0 while it is down or on standby. */
  usedBps: Map<number, number>;
  problems: Problem[];
}

interface Measured {
  device: NetworkInterface;
  /** As far as it is known. */
  speedBps: number;
  /** What its queue is shaped to. */
  shapedBps: number;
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

function problemsOfBond(bond: NetworkInterface, members: NetworkInterface[], { uplink, links }: Wanted): Problem[] {
  const names = members.map(({ name }) => name);
  const listed = links?.map(({ name }) => name) ?? names.slice(0, MAX_UPLINKS);
  const isSpread = links?.some(({ speedBps }) => speedBps < uplink.speedBps) === true;
  const down = [
    ...(members.length ? [] : [`the uplink ${bond.name} has no members`]),
    ...members
      .filter(({ running }) => !running)
      .map(({ name }) => `${name}, a member of the uplink ${bond.name}, is down`),
    ...listed
      .filter((name) => !names.includes(name))
      .map((name) => `${name} is not a member of the uplink ${bond.name}`),
  ];
  const mismatches = [
    ...names
      .filter((name) => !listed.includes(name))
      .map((name) => `the fabric has no link for ${name}, a member of ${bond.name}, so nothing is reserved beyond it`),
    ...(isSpread && bond.isActiveBackup
      ? [
          `${bond.name} is active-backup and uses one link, but the fabric spreads its reservations over all; set paths: all`,
        ]
      : []),
  ];
  return [
    ...down.map((message): Problem => ({ code: 'link-down', message })),
    ...mismatches.map((message): Problem => ({ code: 'bond-mismatch', message })),
  ];
}

const isInUse = ({ running, isStandby }: NetworkInterface) => running && !isStandby;

/** Of those that are running, and that their bond sends by. While there is none, the fastest stands in. */
function bpsInUse(measured: Measured[]): number {
  const used = measured.filter(({ device }) => isInUse(device));
  return (
    used.reduce((sum, { speedBps }) => sum + speedBps, 0) || Math.max(0, ...measured.map(({ speedBps }) => speedBps))
  );
}

function fabricLinksOf({ uplink, links }: Wanted, measured: Measured[], all: NetworkInterface[]): FabricLink[] {
  return (links ?? [uplink]).map(({ name, speedBps }) => {
    const under = all.flatMap((device) => (device.name === name ? devicesUnder(device, all) : []));
    const own = links ? measured.filter(({ device }) => under.includes(device)) : measured;
    return {
      name,
      devices: own.map(({ device }) => device.ifindex),
      speedBps: bpsInUse(own) || speedBps,
      ...(own.length > 0 && own.every(({ device }) => device.isStandby) && { isStandby: true }),
    };
  });
}

/** `named` is looked up by the caller, which knows it after a rename too. */
export async function findUplinks(
  wanted: Wanted,
  named: NetworkInterface | undefined,
  all: NetworkInterface[],
  speedOf = realSpeedOf,
): Promise<Uplinks> {
  const { uplink, links: listed = [] } = wanted;
  const bond = bondAt(named, all);
  const others = listed.filter(({ name }) => name !== uplink.name);
  const roots = [named, ...(bond ? [] : others.map(({ name }) => all.find((device) => device.name === name)))];
  const below = [...new Set(roots.flatMap((root) => (root ? devicesUnder(root, all) : [])))].slice(0, MAX_UPLINKS);
  const problems = [uplink, ...(bond ? [] : others)].flatMap(({ name }, i): Problem[] => {
    const code = below.length ? 'link-down' : 'no-uplink';
    if (!roots[i]) return [{ code, message: `the uplink ${name} does not exist` }];
    return roots[i].running ? [] : [{ code, message: `the uplink ${name} is down` }];
  });
  if (bond) problems.push(...problemsOfBond(bond, devicesUnder(bond, all), wanted));

  // Pooled links carry the reservations between them. Otherwise each must carry them all.
  const isPooled = wanted.links
    ? listed.some(({ speedBps }) => speedBps < uplink.speedBps)
    : bond?.isActiveBackup === false;
  const realSpeeds = await Promise.all(below.map((device) => speedOf(device)));
  const measured = below.map((device, i): Measured => {
    const realBps = realSpeeds[i];
    const stated = listed.find(({ name }) => name === device.name)?.speedBps;
    const partBps = isPooled && realBps === undefined ? uplink.speedBps / below.length : uplink.speedBps;
    // One figure for an active-backup bond is that of its slowest member, and says nothing of the others.
    const goesByNic = uplink.isGuess === true || (stated === undefined && bond?.isActiveBackup === true);
    const knownBps = goesByNic && realBps ? realBps : Math.min(stated ?? partBps, realBps ?? Infinity);
    const speedBps = Math.max(MIN_RATE_BPS, Math.floor(knownBps));
    if (stated !== undefined && speedBps < stated) problems.push(slowness(device.name, speedBps, stated));
    return {
      device,
      speedBps,
      shapedBps: uplink.isGuess && !realBps ? Math.max(speedBps, UNKNOWN_SPEED_BPS) : speedBps,
    };
  });
  const running = measured.filter(({ device }) => device.running).map(({ speedBps }) => speedBps);
  const carriedBps = isPooled ? running.reduce((sum, bps) => sum + bps, 0) : Math.min(...running);
  const speedBps = running.length ? Math.min(uplink.speedBps, carriedBps) : uplink.speedBps;
  // Rounding can take a bit from each member.
  if (!wanted.links && speedBps < uplink.speedBps - MAX_UPLINKS)
    problems.push(slowness(uplink.name, speedBps, uplink.speedBps));

  // A VLAN that is given less than its trunk's speed is a slice of it. To shape the trunk to that would starve the other VLANs.
  if (named?.kind === 'vlan' && !uplink.isGuess && isSlice(realSpeeds, bond, uplink.speedBps)) {
    const { ifindex } = named;
    const fabricLinks = wanted.links
      ? fabricLinksOf(wanted, measured, all)
      : [{ name: uplink.name, devices: [ifindex], speedBps }];
    return {
      named,
      links: [{ ifindex, speedBps, framingBytes: 0 }],
      fabricLinks,
      speedBps,
      usedBps: new Map([[ifindex, speedBps]]),
      problems,
    };
  }
  const links = measured.map(({ device: { ifindex, kind }, shapedBps }) => ({
    ifindex,
    speedBps: shapedBps,
    framingBytes: kind === '' ? ETHERNET_FRAMING_BYTES : 0,
  }));
  const usedBps = new Map(measured.map(({ device, shapedBps }) => [device.ifindex, isInUse(device) ? shapedBps : 0]));
  return { named, links, fabricLinks: fabricLinksOf(wanted, measured, all), speedBps, usedBps, problems };
}

/** An active-backup bond is sold by its slowest member, so a faster one beside that makes no slice. */
function isSlice(realSpeeds: (number | undefined)[], bond: NetworkInterface | undefined, soldBps: number): boolean {
  const isFaster = (bps = 0) => bps > soldBps;
  return bond?.isActiveBackup ? realSpeeds.length > 0 && realSpeeds.every(isFaster) : realSpeeds.some(isFaster);
}

function slowness(name: string, actualBps: number, statedBps: number): Problem {
  const message = `the uplink ${name} runs at ${formatRate(actualBps)}, and the fabric counts on ${formatRate(statedBps)}`;
  return { code: 'link-slow', message };
}

/** Of the devices that the fabric names for this host. */
export function uplinkNamesOf({ uplink, links = [] }: Wanted): string[] {
  return [...new Set([uplink, ...links].map(({ name }) => name))];
}
