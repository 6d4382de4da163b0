// Settings for the module, and the same as raw messages that `wire netlink` can send in any namespace.
import { Attribute as A, Command } from '../../dist/agent/datapath/layouts.js';
import { encodeUplinks } from '../../dist/agent/datapath/kmod.js';
import { BEST_EFFORT_ID, encodeRateMap, FIRST_PLACE } from '../../dist/agent/datapath/rates.js';
import {
  encodeEntries,
  encodePolicy,
  encodeSteering,
  FIRST_VIRTUAL,
  Role,
  Scope,
} from '../../dist/agent/datapath/steering.js';
import { bytes, flag, string, u32, u64, u8 } from '../../dist/agent/datapath/netlink/attributes.js';
import { SELF } from './ports.js';

export const HOST = { uplink: 0, speedBps: 1e9, systemBps: 50e6, dscpPool: [1, 7, 9, 63] };
export const TENANT = {
  name: 'db',
  dscp: 7,
  reservationBps: 100e6,
  guaranteeBps: 100e6,
  untaggedBps: 100e6,
  claimId: 0n,
  limited: false,
  quietBps: 0,
};

/** Two virtual VMs, for best effort and for packets of nobody's. */
export const [STRAY, NOBODYS] = [FIRST_VIRTUAL + 1, FIRST_VIRTUAL + 2];
export const STEERING = { scope: STRAY, bestEffort: STRAY, outside: 0, learnsIps: true };
export const SIBLING = { scope: STRAY, address: '02:00:00:00:00:02', role: Role.vmMac };
export const POLICY = {
  keptDscps: [],
  controlDscp: 48,
  bestEffortDscp: 1,
  controlBps: 1e6,
  sparseBps: 1e6,
  hostBulk: NOBODYS,
  unidentified: NOBODYS,
  isGateway: false,
  rules: [{ ifindex: STRAY, scope: STRAY, ports: { protocol: 'udp', first: 1, last: 9 } }],
  routes: [{ prefix: '0.0.0.0/0', isOutside: true }],
};

/** The address of the one place of `rateMapOf`. */
export const PLACE = { scope: Scope.places, address: SIBLING.address, role: FIRST_PLACE };

export const PEER = { id: 2n, ip: '10.9.9.2', udpPort: 7474, key: Buffer.from([...Array(16).keys()]) };

/** Each place lies behind the one port, which is PEER's downlink. */
export const rateMapOf = (speedBps, placeCount = 1) =>
  encodeRateMap({
    self: SELF.id,
    linksBps: [HOST.speedBps],
    peers: [SELF, PEER],
    ports: [
      {
        id: 1n,
        speedBps,
        safeBps: speedBps,
        quietBps: 1000,
        isMetered: true,
        hasClasses: false,
        arbiters: [PEER.id],
        weights: [],
      },
    ],
    places: Array(placeCount).fill({ ports: [1n] }),
    outsidePlace: 0,
    overfills: false,
  });

function message({ id, version }, cmd, ...attributes) {
  const bytes = Buffer.concat([Buffer.alloc(16), Buffer.of(cmd, version, 0, 0), ...attributes]);
  bytes.writeUInt32LE(bytes.length, 0);
  bytes.writeUInt16LE(id, 4);
  bytes.writeUInt16LE(5, 6); // a request, to be acknowledged
  return bytes;
}

export const messageOf = {
  host: (family, { uplink, speedBps }, links) =>
    message(
      family,
      Command.setHost,
      ...(uplink ? [u32(A.ifindex, uplink)] : []),
      u64(A.speedBps, speedBps),
      u64(A.reservationBps, speedBps / 20),
      u64(A.dscpPool, 0xaaaa),
      ...(links
        ? [bytes(A.uplinks, encodeUplinks(links.map((ifindex) => ({ ifindex, speedBps, framingBytes: 24 }))))]
        : []),
    ),
  tenant: (family, { name, dscp, reservationBps, guaranteeBps, untaggedBps, limited }) =>
    message(
      family,
      Command.setTenant,
      string(A.tenant, name),
      u8(A.dscp, dscp),
      u64(A.reservationBps, reservationBps),
      u64(A.guaranteeBps, guaranteeBps),
      u64(A.untaggedBps, untaggedBps),
      u64(A.claimId, BEST_EFFORT_ID),
      u64(A.quietBps, 1000),
      u64(A.expressBps, 10e3),
      u32(A.expressBytes, 3000),
      flag(A.limited, limited),
    ),
  rateMap: (family, map) =>
    message(
      family,
      Command.setRateMap,
      ...(map ? [u32(A.mapLen, map.length), u32(A.mapOffset, 0), bytes(A.mapPart, map)] : []),
    ),
  vm: (family, ifindex, tenant, steering) =>
    message(
      family,
      Command.setVm,
      u32(A.ifindex, ifindex),
      string(A.tenant, tenant),
      string(A.label, 'vm'),
      ...(steering ? [bytes(A.steering, encodeSteering(steering))] : []),
    ),
  deleteVm: (family, ifindex) => message(family, Command.delVm, u32(A.ifindex, ifindex)),
  policy: (family, policy) =>
    message(family, Command.setPolicy, ...(policy ? [bytes(A.policy, encodePolicy(policy))] : [])),
  addresses: (family, entries) => message(family, Command.setAddresses, bytes(A.addresses, encodeEntries(entries))),
};
