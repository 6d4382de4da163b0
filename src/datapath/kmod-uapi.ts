/** The numbers of kmod/uapi/qshare.h. */

export const FAMILY_NAME = 'qshare';
export const FAMILY_VERSION = 1;
export const QDISC_KIND = 'qshare';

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
  setLanes: 10,
  getPairs: 11,
  busy: 12,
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
  leaseMs: 26,
  probing: 27,
  lanes: 28,
  sending: 29,
  receiving: 30,
  backlog: 31,
} as const;
