/**
 * What tells a datapath which kind of traffic a packet is, and the structs of kmod/uapi/qshare.h in which both datapaths
 * carry it. kmod/core/steer.h has the decisions.
 */
import { isMac, macOfHex } from '../../model/addresses.js';
import { dscpBits } from '../../model/dscp.js';
import { bytesOfIp, ipOfBytes, isIpv6, maskOf, splitPrefix } from '../../model/ip.js';
import {
  QS_ANY_DSCP,
  QS_MAX_ROUTES,
  QS_MAX_RULES,
  QS_PROTOCOL_TCP,
  QS_PROTOCOL_UDP,
  QS_SCOPE_HOST,
  QS_SCOPE_INBOUND,
  QS_SCOPE_PLACES,
  QS_STEER_ALL_OUTSIDE,
  QS_STEER_LEARNS_IPS,
  QS_VIRTUAL,
} from '../../model/kernel/constants.js';
import type { MatchRule } from '../../model/service.js';
import { QsAddressEntry, QsPolicy, QsPrefix, QsRoute, QsRule, QsSighting, QsSightings, QsSteering } from './layouts.js';

export { Role } from './layouts.js';

/** A virtual VM has a queue and counters, and no interface. Its ifindex is at least this. */
export const FIRST_VIRTUAL = QS_VIRTUAL;
export const isVirtual = (ifindex: number) => ifindex >= FIRST_VIRTUAL;

/** The tenant whose VMs share a host's best effort equally. No real tenant can have this name. */
export const BEST_EFFORT = ':best-effort';

/** A tenant's scope may be any other number. `empty` is one that no address is ever given. */
export const Scope = { host: QS_SCOPE_HOST, inbound: QS_SCOPE_INBOUND, empty: 2, places: QS_SCOPE_PLACES } as const;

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
  /** The MACs that the VM has sent from. */
  macs: Sighting[];
  /** The IPs that a router has delivered to the VM. */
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

const PROTOCOLS = { tcp: QS_PROTOCOL_TCP, udp: QS_PROTOCOL_UDP };
const MAC_HEAD = 'ff'.repeat(8);
const IPV4_HEAD = '00'.repeat(10) + 'ffff';

export function encodeAddress(address: string): Buffer {
  if (isMac(address)) return Buffer.from(`${MAC_HEAD}${address.replaceAll(':', '')}0000`, 'hex');
  return Buffer.from((isIpv6(address) ? '' : IPV4_HEAD) + Buffer.from(bytesOfIp(address)).toString('hex'), 'hex');
}

function decodeAddress(bytes: Buffer): string {
  const hex = bytes.toString('hex');
  if (hex.startsWith(MAC_HEAD)) return macOfHex(hex.slice(16, 28));
  return ipOfBytes(hex.startsWith(IPV4_HEAD) ? bytes.subarray(12) : bytes);
}

/** No prefix is all zeroes, which every address matches. */
function encodePrefix(prefix: string | undefined): Buffer {
  if (!prefix) return Buffer.alloc(QsPrefix.size);
  // The mask of an IPv4 prefix also covers the head that maps it into IPv6.
  const mask = Buffer.alloc(QsPrefix.fields.mask.size, 0xff);
  const end = maskOf(prefix);
  mask.set(end, mask.length - end.length);
  return QsPrefix.encode({ address: encodeAddress(splitPrefix(prefix).ip), mask });
}

export const encodeEntries = (entries: AddressEntry[]) =>
  QsAddressEntry.encodeArray(entries.map((entry) => ({ ...entry, address: encodeAddress(entry.address) })));

export const decodeEntries = (array: Buffer): AddressEntry[] =>
  QsAddressEntry.decodeArray(array).map((entry) => ({ ...entry, address: decodeAddress(entry.address) }));

export function encodeSteering(steering: Steering | undefined): Buffer {
  const { scope = 0, bestEffort = 0, outside = 0, allOutside, learnsIps } = steering ?? {};
  const flags = (allOutside ? QS_STEER_ALL_OUTSIDE : 0) | (learnsIps ? QS_STEER_LEARNS_IPS : 0);
  return QsSteering.encode({ scope, bestEffort, outside, flags });
}

export function decodeSteering(value: Buffer): Steering | undefined {
  if (!value.some(Boolean)) return undefined;
  const { scope, bestEffort, outside, flags } = QsSteering.decode(value);
  const has = (flag: number) => (flags & flag) !== 0;
  return { scope, bestEffort, outside, allOutside: has(QS_STEER_ALL_OUTSIDE), learnsIps: has(QS_STEER_LEARNS_IPS) };
}

/** This runs for every VM at each pass, and most sightings are empty, so it reads them in place. */
export function decodeSightings(value: Buffer): Sightings {
  const { bestEffortBytes, bestEffortPackets, macs, ips } = QsSightings.fields;
  const listIn = ({ at, size }: typeof macs) => {
    const list: Sighting[] = [];
    for (let base = at; base < at + size; base += QsSighting.size) {
      const packets = QsSighting.fields.packets.read(value, base);
      if (packets) list.push({ address: decodeAddress(QsSighting.fields.address.read(value, base)), packets });
    }
    return list;
  };
  return {
    bestEffortBytes: bestEffortBytes.read(value),
    bestEffortPackets: bestEffortPackets.read(value),
    macs: listIn(macs),
    ips: listIn(ips),
  };
}

function encodeRule({ subnet, ifindex, scope, ports, dscp = QS_ANY_DSCP }: Rule): Buffer {
  const { first: firstPort = 0, last: lastPort = 0 } = ports ?? {};
  const protocol = ports ? PROTOCOLS[ports.protocol] : 0;
  return QsRule.encode({ subnet: encodePrefix(subnet), ifindex, scope, firstPort, lastPort, protocol, dscp });
}

/** No policy is an empty buffer. */
export function encodePolicy(policy: HostPolicy | undefined): Buffer {
  if (!policy) return Buffer.alloc(0);
  const { rules, routes } = policy;
  if (rules.length > QS_MAX_RULES || routes.length > QS_MAX_ROUTES)
    throw new Error(`cannot set the policy: a host takes ${QS_MAX_RULES} rules and ${QS_MAX_ROUTES} routes`);
  return QsPolicy.encode({
    ...policy,
    keptDscps: dscpBits(policy.keptDscps),
    ruleCount: rules.length,
    routeCount: routes.length,
    rules: Buffer.concat(rules.map(encodeRule)),
    routes: QsRoute.encodeArray(routes.map((route) => ({ ...route, prefix: encodePrefix(route.prefix) }))),
  });
}
