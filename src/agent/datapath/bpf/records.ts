/** The maps of native/bpf/maps.h. Every value is 64-bit words, and then perhaps a name. */
import { dscpBits, dscpsIn } from '../../../model/dscp.js';
import { codeOf, present } from '../../../model/errors.js';
import type { Activity, HostSettings, LinkSettings, TenantSettings } from '../datapath.js';
import { zeroes } from '../netlink/attributes.js';
import { BEST_EFFORT } from '../steering.js';
import { wordAt, writeWord } from '../words.js';
import { bpfAddon, type Loaded, type RawMap } from './load.js';

export const MAX_SLOTS = 4096;
export const SYSTEM_SLOT = MAX_SLOTS;
const TAG_LIMITED = 0x40;
const TAG_BEST_EFFORT = 0x80;
const NAME_BYTES = 64;

export function keyOf(...numbers: number[]): Buffer {
  const key = zeroes(4 * numbers.length);
  numbers.forEach((number, i) => key.writeUInt32LE(number >>> 0, 4 * i));
  return key;
}

const word = (value: Buffer, index: number) => wordAt(value, 8 * index);
const nameIn = (value: Buffer) => value.subarray(-NAME_BYTES).toString().split('\0', 1)[0] ?? '';

export function pack(words: (number | bigint)[], name?: string): Buffer {
  const value = zeroes(8 * words.length + (name === undefined ? 0 : NAME_BYTES));
  words.forEach((each, i) =>
    typeof each === 'bigint' ? value.writeBigUInt64LE(each, 8 * i) : writeWord(value, 8 * i, each),
  );
  if (name) value.write(name, 8 * words.length, NAME_BYTES - 1);
  return value;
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
    for (const [key, record] of this.entries) brief?.map.set(keyOf(key), pack([brief.wordOf(record)]));
  }

  set(key: number, record: T): void {
    this.map.set(keyOf(key), this.encode(record));
    this.brief?.map.set(keyOf(key), pack([this.brief.wordOf(record)]));
    this.entries.set(key, record);
  }

  delete(key: number): void {
    this.brief?.map.set(keyOf(key), pack([0]));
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
      (host) => pack([dscpBits(host.dscpPool), host.speedBps, host.systemBps, host.uplink]),
      (value) => ({
        uplink: word(value, 3),
        speedBps: word(value, 1),
        systemBps: word(value, 2),
        dscpPool: dscpsIn(value.readBigUInt64LE()),
      }),
    ),
    /** By ifindex. It is empty while the host's only link is its uplink. */
    links: new Table<Omit<LinkSettings, 'ifindex'>>(
      raw('links'),
      (link) => pack([link.speedBps, link.framingBytes]),
      (value) => ({ speedBps: word(value, 0), framingBytes: word(value, 1) }),
    ),
    tenants: new Table<TenantSettings>(
      raw('tenants'),
      (tenant) =>
        pack(
          [
            tenant.reservationBps,
            tenant.guaranteeBps,
            tenant.untaggedBps,
            tenant.dscp,
            Number(tenant.limited),
            tenant.quietBps,
          ],
          tenant.name,
        ),
      (value, key) => ({
        name: nameIn(value),
        claimId: present(claimIds.get(key)).readBigUInt64LE(),
        reservationBps: word(value, 0),
        guaranteeBps: word(value, 1),
        untaggedBps: word(value, 2),
        dscp: word(value, 3),
        limited: word(value, 4) !== 0,
        quietBps: word(value, 5),
      }),
      {
        map: raw('tags'),
        wordOf: ({ name, dscp, limited }) =>
          dscp | (limited ? TAG_LIMITED : 0) | (name === BEST_EFFORT ? TAG_BEST_EFFORT : 0),
      },
    ),
    vms: new Table<VmRecord>(
      raw('vms'),
      (vm) => pack([vm.ifindex, vm.tenantSlot, vm.guaranteeBps ?? 0], vm.label),
      (value) => ({
        ifindex: word(value, 0),
        tenantSlot: word(value, 1),
        guaranteeBps: word(value, 2) || undefined,
        label: nameIn(value),
      }),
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
  return word(present(observes.get(keyOf(0))), 0) ? { observes: true } : {};
}

export const setObserving = ({ observes }: Maps, host: HostSettings | undefined) =>
  observes.set(keyOf(0), pack([Number(host?.observes ?? false)]));

/** A debt that was run up at another rate is forgiven. */
export function setLimit(maps: Maps, slot: number, limitBps: number | undefined): void {
  const key = keyOf(slot);
  if (word(present(maps.limits.get(key)), 0) === (limitBps ?? 0)) return;
  maps.limits.set(key, pack([limitBps ?? 0]));
  maps.limitUses.set(key, pack([0, word(present(maps.limitUses.get(key)), 1)]));
}

export function excessDscpOf({ excessDscps }: Maps, slot: number): Pick<TenantSettings, 'excessDscp'> {
  const excessDscp = word(present(excessDscps.get(keyOf(slot))), 0);
  return excessDscp ? { excessDscp } : {};
}

/** A VM counts as busy for so long after it has woken the agent. */
const BUSY_MS = 250;

export function readActivity({ news, vms }: Maps): Activity {
  const value = present(news.get(keyOf(0)));
  const nowMs = Number(process.hrtime.bigint() / 1_000_000n);
  const isBusy = (slot: number) => (nowMs - value.readUInt32LE(16 + 4 * slot)) >>> 0 < BUSY_MS;
  return {
    busy: [...vms.entries].filter(([slot]) => isBusy(slot)).map(([, { ifindex }]) => ifindex),
    sightings: word(value, 0),
  };
}

/** As in struct qs_policy. It is 0 while there is none. */
export const controlDscpOf = ({ policyHead }: Maps) => present(policyHead.get(keyOf(0))).readUInt8(36);

/** As in kmod/core/pacer.h. */
const TIME_SHIFT = 18n;

export function expressOf({ expresses }: Maps, slot: number): Pick<TenantSettings, 'express'> {
  const value = present(expresses.get(keyOf(slot)));
  return word(value, 2) ? { express: { bps: word(value, 2), burstBytes: word(value, 3) } } : {};
}

export function setExpress({ expresses }: Maps, slot: number, express: TenantSettings['express']): void {
  const { bps = 0, burstBytes = 0 } = express ?? {};
  const byteTime = bps ? (8_000_000_000n << TIME_SHIFT) / BigInt(bps) : 0n;
  expresses.set(keyOf(slot), pack([byteTime, (BigInt(burstBytes) * byteTime) >> TIME_SHIFT, bps, burstBytes]));
}
