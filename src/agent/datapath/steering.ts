/**
 * What tells a datapath which kind of traffic a packet is, and the structs of kmod/uapi/qshare.h in which both datapaths
 * carry it. kmod/core/steer.h has the decisions.
 */
import { isMac, macOfHex, MAX_ROUTES } from '../../model/addresses.js';
import { dscpBits } from '../../model/dscp.js';
import { bytesOfIp, ipOfBytes, isIpv6, maskOf, splitPrefix } from '../../model/ip.js';
import { MAX_RULES, type MatchRule } from '../../model/service.js';
import { wordAt, writeWord } from './words.js';

/** A virtual VM has a queue and counters, and no interface. Its ifindex is at least this. */
export const FIRST_VIRTUAL = 0x8000_0000;
export const isVirtual = (ifindex: number) => ifindex >= FIRST_VIRTUAL;

/** The tenant whose VMs share a host's best effort equally. No real tenant can have this name. */
export const BEST_EFFORT = ':best-effort';

/** A tenant's scope may be any other number. `empty` is one that no address is ever given. */
export const Scope = { host: 0, inbound: 1, empty: 2, places: 3 } as const;
export const Role = { vmMac: 1, vmIp: 2, hostIp: 3, ownMac: 4, localMac: 5, routerMac: 6, gatewayMac: 7 } as const;

export interface AddressEntry {
  scope: number;
  /** A MAC or an IP address. */
  address: string;
  /** In the inbound scope, a virtual VM. Among the places, a place's number. */
  role: number;
}

/** A VM keeps what it sends to the addresses of its scope, and these virtual VMs take the rest. */
export interface Steering {
  scope: number;
  bestEffort: number;
  /** 0 for none. */
  outside: number;
  allOutside: boolean;
  learnsIps: boolean;
}

export interface Sighting {
  address: string;
  packets: number;
}

export interface Sightings {
  bestEffortBytes: number;
  bestEffortPackets: number;
  /** That it has sent from. */
  macs: Sighting[];
  /** That a router has delivered to it. */
  ips: Sighting[];
}

export interface Rule extends Partial<MatchRule> {
  ifindex: number;
  scope: number;
}

export interface HostPolicy {
  keptDscps: number[];
  controlDscp: number;
  bestEffortDscp: number;
  /** For all of the host's sparse flows, and for one. */
  controlBps: number;
  sparseBps: number;
  /** Virtual VMs. */
  hostBulk: number;
  unidentified: number;
  isGateway: boolean;
  rules: Rule[];
  /** The first that has an address decides. */
  routes: { prefix: string; isOutside: boolean }[];
}

const ADDRESS_BYTES = 16;
const ENTRY_BYTES = 24;
const SIGHTING_BYTES = 24;
const SIGHTED_MACS = 4;
const POLICY_HEAD_BYTES = 40;
const RULE_BYTES = 48;
const ROUTE_BYTES = 40;
const PROTOCOLS = { tcp: 6, udp: 17 };
const ANY_DSCP = 0xff;
const SteerFlag = { learnsIps: 1, allOutside: 2 };
const MAC_HEAD = 'ff'.repeat(8);
const IPV4_HEAD = '00'.repeat(10) + 'ffff';

/** Its sixteen bytes, in hexadecimal. */
export function encodeAddress(address: string): string {
  if (isMac(address)) return `${MAC_HEAD}${address.replaceAll(':', '')}0000`;
  return (isIpv6(address) ? '' : IPV4_HEAD) + Buffer.from(bytesOfIp(address)).toString('hex');
}

function decodeAddress(bytes: Buffer): string {
  const hex = bytes.toString('hex');
  if (hex.startsWith(MAC_HEAD)) return macOfHex(hex.slice(16, 28));
  return ipOfBytes(hex.startsWith(IPV4_HEAD) ? bytes.subarray(12) : bytes);
}

function writePrefix(buffer: Buffer, at: number, prefix: string): void {
  // The mask of an IPv4 prefix also covers the head that maps it into IPv6.
  const mask = Buffer.from(maskOf(prefix))
    .toString('hex')
    .padStart(2 * ADDRESS_BYTES, 'f');
  buffer.write(encodeAddress(splitPrefix(prefix).ip) + mask, at, 'hex');
}

export function encodeEntries(entries: AddressEntry[]): Buffer {
  const array = Buffer.alloc(entries.length * ENTRY_BYTES);
  entries.forEach(({ address, scope, role }, i) => {
    array.write(encodeAddress(address), i * ENTRY_BYTES, 'hex');
    array.writeUInt32LE(scope, i * ENTRY_BYTES + ADDRESS_BYTES);
    array.writeUInt32LE(role, i * ENTRY_BYTES + ADDRESS_BYTES + 4);
  });
  return array;
}

function itemsOf(array: Buffer, itemBytes: number): Buffer[] {
  return Array.from({ length: array.length / itemBytes }, (_, i) => array.subarray(i * itemBytes, (i + 1) * itemBytes));
}

export function decodeEntries(array: Buffer): AddressEntry[] {
  return itemsOf(array, ENTRY_BYTES).map((entry) => ({
    address: decodeAddress(entry.subarray(0, ADDRESS_BYTES)),
    scope: entry.readUInt32LE(ADDRESS_BYTES),
    role: entry.readUInt32LE(ADDRESS_BYTES + 4),
  }));
}

export function encodeSteering(steering: Steering | undefined): Buffer {
  const { scope = 0, bestEffort = 0, outside = 0, allOutside, learnsIps } = steering ?? {};
  const flags = (allOutside ? SteerFlag.allOutside : 0) | (learnsIps ? SteerFlag.learnsIps : 0);
  return Buffer.from(Uint32Array.of(scope, bestEffort, outside, flags).buffer);
}

export function decodeSteering(value: Buffer): Steering | undefined {
  if (!value.some(Boolean)) return undefined;
  const flags = value.readUInt32LE(12);
  return {
    scope: value.readUInt32LE(0),
    bestEffort: value.readUInt32LE(4),
    outside: value.readUInt32LE(8),
    allOutside: (flags & SteerFlag.allOutside) !== 0,
    learnsIps: (flags & SteerFlag.learnsIps) !== 0,
  };
}

export function decodeSightings(value: Buffer): Sightings {
  const listOf = (from: number, to: number) => {
    const list: Sighting[] = [];
    for (let at = from; at < to; at += SIGHTING_BYTES) {
      const packets = wordAt(value, at + ADDRESS_BYTES);
      if (packets) list.push({ address: decodeAddress(value.subarray(at, at + ADDRESS_BYTES)), packets });
    }
    return list;
  };
  const macsAt = 24;
  const ipsAt = macsAt + SIGHTED_MACS * SIGHTING_BYTES;
  return {
    bestEffortBytes: wordAt(value, 0),
    bestEffortPackets: wordAt(value, 8),
    macs: listOf(macsAt, ipsAt),
    ips: listOf(ipsAt, value.length),
  };
}

function writeRule(buffer: Buffer, at: number, { subnet, ifindex, scope, ports, dscp = ANY_DSCP }: Rule): void {
  if (subnet) writePrefix(buffer, at, subnet);
  buffer.writeUInt32LE(ifindex, at + 32);
  buffer.writeUInt32LE(scope, at + 36);
  buffer.writeUInt16LE(ports?.first ?? 0, at + 40);
  buffer.writeUInt16LE(ports?.last ?? 0, at + 42);
  buffer.writeUInt8(ports ? PROTOCOLS[ports.protocol] : 0, at + 44);
  buffer.writeUInt8(dscp, at + 45);
}

/** No policy is an empty buffer. */
export function encodePolicy(policy: HostPolicy | undefined): Buffer {
  if (!policy) return Buffer.alloc(0);
  const { rules, routes } = policy;
  if (rules.length > MAX_RULES || routes.length > MAX_ROUTES)
    throw new Error(`cannot set the policy: a host takes ${MAX_RULES} rules and ${MAX_ROUTES} routes`);
  const routesAt = POLICY_HEAD_BYTES + MAX_RULES * RULE_BYTES;
  const buffer = Buffer.alloc(routesAt + MAX_ROUTES * ROUTE_BYTES);
  buffer.writeBigUInt64LE(dscpBits(policy.keptDscps), 0);
  writeWord(buffer, 8, policy.controlBps);
  writeWord(buffer, 16, policy.sparseBps);
  buffer.writeUInt32LE(policy.hostBulk, 24);
  buffer.writeUInt32LE(policy.unidentified, 28);
  buffer.writeUInt16LE(rules.length, 32);
  buffer.writeUInt16LE(routes.length, 34);
  buffer.set([policy.controlDscp, policy.bestEffortDscp, Number(policy.isGateway)], 36);
  rules.forEach((rule, i) => writeRule(buffer, POLICY_HEAD_BYTES + i * RULE_BYTES, rule));
  routes.forEach(({ prefix, isOutside }, i) => {
    writePrefix(buffer, routesAt + i * ROUTE_BYTES, prefix);
    buffer.writeUInt8(Number(isOutside), routesAt + i * ROUTE_BYTES + 2 * ADDRESS_BYTES);
  });
  return buffer;
}
