/** The maps of native/bpf/maps.h. */
import { dscpBits, dscpsIn } from '../../../model/dscp.js';
import { codeOf, present } from '../../../model/errors.js';
import { QS_BUSY_MS, QS_TAG_BEST_EFFORT, QS_TAG_LIMITED, QS_TIME_SHIFT } from '../../../model/kernel/constants.js';
import type { Activity, HostSettings, LinkSettings, TenantSettings } from '../datapath.js';
import { QsAllowance, QsExpress, QsHost, QsLimitUse, QsLink, QsNews, QsPolicy, QsTenant, QsVm } from '../layouts.js';
import { zeroes } from '../netlink/attributes.js';
import { BEST_EFFORT } from '../steering.js';
import { u64 } from '../struct.js';
import { bpfAddon, type Loaded, type RawMap } from './load.js';

export function keyOf(...numbers: number[]): Buffer {
  const key = zeroes(4 * numbers.length);
  numbers.forEach((number, i) => key.writeUInt32LE(number >>> 0, 4 * i));
  return key;
}

/** The whole value, in an array of plain 64-bit words. */
export const WORD = u64(0);

export const getWord = (map: RawMap, key: number) => WORD.read(present(map.get(keyOf(key))));

export function setWord(map: RawMap, key: number, word: number | bigint | boolean): void {
  const value = zeroes(WORD.size);
  WORD.write(value, 0, word);
  map.set(keyOf(key), value);
}

/** A map that only the agent writes, so a copy of it stays true. */
export class Table<T> {
  readonly entries: Map<number, T>;

  constructor(
    private readonly map: RawMap,
    private readonly encode: (record: T) => Buffer,
    decode: (value: Buffer, key: Buffer) => T,
    /** An array that has one word of each record. It points only at records that exist. */
    private readonly brief?: { map: RawMap; wordOf: (record: T) => number },
  ) {
    this.entries = new Map(map.keys().map((key) => [key.readUInt32LE(), decode(present(map.get(key)), key)]));
    // An agent may have died between the two writes.
    for (const [key, record] of this.entries) if (brief) setWord(brief.map, key, brief.wordOf(record));
  }

  set(key: number, record: T): void {
    this.map.set(keyOf(key), this.encode(record));
    if (this.brief) setWord(this.brief.map, key, this.brief.wordOf(record));
    this.entries.set(key, record);
  }

  delete(key: number): void {
    if (this.brief) setWord(this.brief.map, key, 0);
    this.map.delete(keyOf(key));
    this.entries.delete(key);
  }

  find(matches: (record: T) => boolean): number | undefined {
    for (const [key, record] of this.entries) if (matches(record)) return key;
    return undefined;
  }
}

/** A hash map can run out of spare entries, which the kernel refills in the background. */
export function setPatiently(map: RawMap, key: Buffer, value: Buffer): void {
  for (let tries = 1; ; tries++) {
    try {
      return map.set(key, value);
    } catch (error) {
      if (codeOf(error) !== 'ENOMEM' || tries === 100) throw error;
    }
  }
}

/** Gives a map that the programs write a zeroed entry. */
export const zero = (map: RawMap, key: number) => setPatiently(map, keyOf(key), Buffer.alloc(map.valueSize));

export interface VmRecord {
  ifindex: number;
  tenantSlot: number;
  guaranteeBps: number | undefined;
  label: string;
}

export function mapsOf({ maps }: Loaded) {
  const raw = (name: string) => new (bpfAddon().Map)(present(maps[`qs_${name}`]));
  const claimIds = raw('claim_ids');
  return {
    host: new Table<HostSettings>(
      raw('host'),
      (host) => QsHost.encode({ ...host, dscpPool: dscpBits(host.dscpPool) }),
      (value) => ({ ...QsHost.decode(value), dscpPool: dscpsIn(value.readBigUInt64LE(QsHost.fields.dscpPool.at)) }),
    ),
    /** By ifindex. It is empty while the host's only link is its uplink. */
    links: new Table<Omit<LinkSettings, 'ifindex'>>(
      raw('links'),
      ({ speedBps, framingBytes }) => QsLink.encode({ speedBps, framing: framingBytes }),
      (value) => ({ speedBps: QsLink.fields.speedBps.read(value), framingBytes: QsLink.fields.framing.read(value) }),
    ),
    tenants: new Table<TenantSettings>(
      raw('tenants'),
      (tenant) => QsTenant.encode(tenant),
      (value, key) => ({
        ...QsTenant.decode(value),
        claimId: present(claimIds.get(key)).readBigUInt64LE(),
        limited: QsTenant.fields.limited.read(value) !== 0,
      }),
      {
        map: raw('tags'),
        wordOf: ({ name, dscp, limited }) =>
          dscp | (limited ? QS_TAG_LIMITED : 0) | (name === BEST_EFFORT ? QS_TAG_BEST_EFFORT : 0),
      },
    ),
    vms: new Table<VmRecord>(
      raw('vms'),
      (vm) => QsVm.encode({ ...vm, guaranteeBps: vm.guaranteeBps ?? 0 }),
      (value) => ({ ...QsVm.decode(value), guaranteeBps: QsVm.fields.guaranteeBps.read(value) || undefined }),
      { map: raw('owners'), wordOf: ({ tenantSlot }) => tenantSlot + 1 },
    ),
    slots: new Table<number>(raw('slots'), keyOf, (value) => value.readUInt32LE()),
    observes: raw('observes'),
    excessDscps: raw('excess_dscps'),
    claimIds,
    totalSpeed: raw('total_speed'),
    caps: raw('caps'),
    cappings: raw('cappings'),
    limits: raw('limits'),
    limitUses: raw('limit_uses'),
    expresses: raw('expresses'),
    expressUses: raw('express_uses'),
    expressed: raw('expressed'),
    activities: raw('activities'),
    taps: raw('taps'),
    knownMacs: raw('known_macs'),
    generation: raw('generation'),
    policyHead: raw('policy_head'),
    news: raw('news'),
    board: raw('board'),
    meters: raw('meters'),
    policy: raw('policy'),
    addresses: raw('addresses'),
    steerings: raw('steerings'),
    sightings: raw('sightings'),
  };
}

export type Maps = ReturnType<typeof mapsOf>;

export function observingOf({ observes }: Maps): Pick<HostSettings, 'observes'> {
  return getWord(observes, 0) ? { observes: true } : {};
}

export const setObserving = ({ observes }: Maps, host: HostSettings | undefined) =>
  setWord(observes, 0, host?.observes ?? false);

/** A debt that was run up at another rate is forgiven. */
export function setLimit({ limits, limitUses }: Maps, slot: number, limitBps = 0): void {
  if (getWord(limits, slot) === limitBps) return;
  setWord(limits, slot, limitBps);
  const { drops } = QsLimitUse.decode(present(limitUses.get(keyOf(slot))));
  limitUses.set(keyOf(slot), QsLimitUse.encode({ nextNs: 0, drops }));
}

export function excessDscpOf({ excessDscps }: Maps, slot: number): Pick<TenantSettings, 'excessDscp'> {
  const excessDscp = getWord(excessDscps, slot);
  return excessDscp ? { excessDscp } : {};
}

export function readActivity({ news, vms }: Maps): Activity {
  const value = present(news.get(keyOf(0)));
  const nowMs = Number(process.hrtime.bigint() / 1_000_000n);
  const isBusy = (slot: number) => (nowMs - QsNews.fields.wokeMs.readItem(value, slot)) >>> 0 < QS_BUSY_MS;
  return {
    busy: [...vms.entries].filter(([slot]) => isBusy(slot)).map(([, { ifindex }]) => ifindex),
    sightings: QsNews.fields.sightings.read(value),
  };
}

/** 0 while the host has no policy. */
export const controlDscpOf = ({ policyHead }: Maps) =>
  QsPolicy.fields.controlDscp.read(present(policyHead.get(keyOf(0))));

export function expressOf({ expresses }: Maps, slot: number): Pick<TenantSettings, 'express'> {
  const { bps, burstBytes } = QsExpress.decode(present(expresses.get(keyOf(slot))));
  return bps ? { express: { bps, burstBytes } } : {};
}

export function setExpress({ expresses }: Maps, slot: number, express: TenantSettings['express']): void {
  const { bps = 0, burstBytes = 0 } = express ?? {};
  const shift = BigInt(QS_TIME_SHIFT);
  const byteTime = bps ? (8_000_000_000n << shift) / BigInt(bps) : 0n;
  const allowance = QsAllowance.encode({ byteTime, burstNs: (BigInt(burstBytes) * byteTime) >> shift });
  expresses.set(keyOf(slot), QsExpress.encode({ allowance, bps, burstBytes }));
}
