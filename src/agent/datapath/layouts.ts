/** scripts/generate.js writes this file from the C headers. Do not edit it. */
import { bytes, list, Struct, text, u16, u32, u64, u8 } from './struct.js';

export const Command = {
  setHost: 1,
  getHost: 2,
  delHost: 3,
  setTenant: 4,
  getTenant: 5,
  delTenant: 6,
  setVm: 7,
  getVm: 8,
  delVm: 9,
  setRateMap: 10,
  getRateCounters: 11,
  busy: 12,
  setPolicy: 13,
  getPolicy: 14,
  setAddresses: 15,
  getAddresses: 16,
  getActivity: 17,
} as const;

export const Attribute = {
  pad: 1,
  ifindex: 2,
  speedBps: 3,
  dscpPool: 4,
  qdisc: 5,
  tenant: 6,
  dscp: 7,
  reservationBps: 8,
  guaranteeBps: 9,
  untaggedBps: 10,
  limited: 11,
  label: 12,
  offeredBytes: 13,
  offeredPackets: 14,
  txBytes: 15,
  txPackets: 16,
  rxBytes: 17,
  rxPackets: 18,
  held: 19,
  overflowDrops: 20,
  untaggedDrops: 21,
  malformedDrops: 22,
  flushedDrops: 23,
  remarkedPackets: 24,
  quietBps: 25,
  claimId: 26,
  mapLen: 27,
  mapOffset: 28,
  mapPart: 29,
  rateCounters: 30,
  busyVms: 31,
  steering: 32,
  sightings: 33,
  policy: 34,
  addresses: 35,
  uplinks: 36,
  limitBps: 37,
  limitDrops: 38,
  expressBps: 39,
  expressBytes: 40,
  expressPackets: 41,
  markedPackets: 42,
  observes: 43,
  excessDscp: 44,
  sightingCount: 45,
} as const;

export const Role = {
  none: 0,
  vmMac: 1,
  vmIp: 2,
  hostIp: 3,
  ownMac: 4,
  localMac: 5,
  routerMac: 6,
  gatewayMac: 7,
} as const;

export const QsActivity = new Struct(32, { held: u64(0), busy: bytes(8, 16), roundLimiter: u64(24) });
export const QsAddressEntry = new Struct(24, { address: bytes(0, 16), scope: u32(16), role: u32(20) });
export const QsAllowance = new Struct(16, { byteTime: u64(0), burstNs: u64(8) });
export const QsCapping = new Struct(16, { nextNs: u64(0), drops: u64(8) });
export const QsControllerCounters = new Struct(40, {
  sentMessages: u64(0),
  heardMessages: u64(8),
  refusedMessages: u64(16),
  lostClaims: u64(24),
  heldLanes: u64(32),
});
export const QsExpress = new Struct(32, { allowance: bytes(0, 16), bps: u64(16), burstBytes: u64(24) });
export const QsHost = new Struct(32, { dscpPool: u64(0), speedBps: u64(8), systemBps: u64(16), uplink: u64(24) });
export const QsLimitUse = new Struct(16, { nextNs: u64(0), drops: u64(8) });
export const QsLink = new Struct(16, { speedBps: u64(0), framing: u64(8) });
export const QsMeter = new Struct(72, {
  offeredBytes: u64(0),
  offeredPackets: u64(8),
  queuedBytes: u64(16),
  queuedPackets: u64(24),
  rxBytes: u64(32),
  rxPackets: u64(40),
  untaggedDrops: u64(48),
  malformedDrops: u64(56),
  remarkedPackets: u64(64),
});
export const QsNews = new Struct(16400, { sightings: u64(0), announcedNs: u64(8), wokeMs: list(u32(16), 4096) });
export const QsPeer = new Struct(48, { id: u64(0), address: bytes(8, 16), key: bytes(24, 16), udpPort: u16(40) });
export const QsPlace = new Struct(16, { ports: list(u16(0), 6) });
export const QsPolicy = new Struct(8744, {
  keptDscps: u64(0),
  controlBps: u64(8),
  sparseBps: u64(16),
  hostBulk: u32(24),
  unidentified: u32(28),
  ruleCount: u16(32),
  routeCount: u16(34),
  controlDscp: u8(36),
  bestEffortDscp: u8(37),
  isGateway: u8(38),
  rules: bytes(40, 6144),
  routes: bytes(6184, 2560),
});
export const QsPort = new Struct(48, {
  id: u64(0),
  speedBps: u64(8),
  safeBps: u64(16),
  quietBps: u64(24),
  firstWeight: u32(32),
  weightCount: u32(36),
  arbiters: list(u16(40), 3),
  flags: u16(46),
});
export const QsPrefix = new Struct(32, { address: bytes(0, 16), mask: bytes(16, 16) });
export const QsRateMap = new Struct(88, {
  linkBps: list(u64(0), 8),
  peerCount: u32(64),
  portCount: u32(68),
  placeCount: u32(72),
  weightCount: u32(76),
  self: u16(80),
  outsidePlace: u16(82),
  flags: u16(84),
});
export const QsRoute = new Struct(40, { prefix: bytes(0, 32), isOutside: u64(32) });
export const QsRule = new Struct(48, {
  subnet: bytes(0, 32),
  ifindex: u32(32),
  scope: u32(36),
  firstPort: u16(40),
  lastPort: u16(42),
  protocol: u8(44),
  dscp: u8(45),
});
export const QsSighting = new Struct(24, { address: bytes(0, 16), packets: u64(16) });
export const QsSightings = new Struct(312, {
  bestEffortBytes: u64(0),
  bestEffortPackets: u64(8),
  announcedNs: u64(16),
  macs: bytes(24, 96),
  ips: bytes(120, 192),
});
export const QsSteering = new Struct(16, { scope: u32(0), bestEffort: u32(4), outside: u32(8), flags: u32(12) });
export const QsTap = new Struct(8200, { slot: u64(0), smallFlows: bytes(8, 8192) });
export const QsTenant = new Struct(112, {
  reservationBps: u64(0),
  guaranteeBps: u64(8),
  untaggedBps: u64(16),
  dscp: u64(24),
  limited: u64(32),
  quietBps: u64(40),
  name: text(48, 64),
});
export const QsUplinkTerms = new Struct(16, { speedBps: u64(0), ifindex: u32(8), framing: u16(12), hasQdisc: u16(14) });
export const QsVm = new Struct(88, { ifindex: u64(0), tenantSlot: u64(8), guaranteeBps: u64(16), label: text(24, 64) });
export const QsWeight = new Struct(24, { tenant: u64(0), bps: u64(8), flags: u64(16) });
