/** Pair lanes as HTB classes. The module's control law runs in the addon, and each step changes a class's ceiling. */
import { present } from '../../../model/errors.js';
import type { Probing } from '../../../protocol/policy.js';
import { totalSpeedOf, type HostSettings } from '../datapath.js';
import { decodePairs, encodeLanes, lawOf, type LaneReport, type VmLanes, type VmPairs } from '../lanes.js';
import type { FoundClass } from '../netlink/htb.js';
import { BEST_EFFORT } from '../steering.js';
import { divideRoom, LANE_CLASSES, laneOf, probingClass, vmClass, type LaneSize, type WantedClass } from './classes.js';
import { bpfAddon } from './load.js';
import { excessMsOf, keyOf, pack, type Maps } from './records.js';
import type { Uplinks } from './uplinks.js';

/** A lane that has not changed is written again once it has only this part of its lease left. */
const LEASE_LEFT = 0.7;
const PROBE_BYTES = 24;
/** As in kmod/core/pairs.h. */
const PAIR_TICK_MS = 2 ** 30 / 1e6;
const PAIR_LIFE = 10;
const LATELY_MS = 40;

interface Lane extends LaneSize {
  handle: number;
  probe: Buffer;
  /** What its class had sent for earlier pairs. */
  bytesBefore: number;
  /** What its class and the programs were last told of it, and until when. */
  told: LaneSize & { words: number[]; leaseMs: number };
}

/** The clock of the programs. */
const monotonicMs = () => Number(process.hrtime.bigint() / 1000n) / 1000;

export class Lanes {
  /** By slot, and then by pair. */
  readonly #lanes = new Map<number, Map<number, Lane>>();

  readonly #usedHandles = new Set<number>();
  #lastRead: ReadonlyMap<number, FoundClass> = new Map();

  /** What an earlier agent left would have run out within a second. */
  constructor(private readonly maps: Maps) {
    for (const key of maps.lanes.keys()) maps.lanes.delete(key);
  }

  read(classes: ReadonlyMap<number, FoundClass>): VmPairs[] {
    const { vms, tenants, pairs } = this.maps;
    this.#lastRead = classes;
    const seenSince = Math.floor(monotonicMs() / PAIR_TICK_MS) - PAIR_LIFE;
    const reportOf = ([pair, { handle, rateBps, bytesBefore }]: [number, Lane]): LaneReport => {
      const { sentBytes = 0, backlogBytes = 0 } = classes.get(handle) ?? {};
      return { pair, backlogged: backlogBytes > 0, txBytes: Math.max(0, sentBytes - bytesBefore), rateBps };
    };
    return [...vms.entries]
      .filter(([slot, { tenantSlot }]) => this.#lanes.has(slot) || tenants.entries.get(tenantSlot)?.limited)
      .map(([slot, { ifindex }]) => {
        const tables = present(pairs.get(keyOf(slot)));
        return {
          ifindex,
          sending: decodePairs(tables.subarray(0, tables.length / 2), seenSince),
          receiving: decodePairs(tables.subarray(tables.length / 2), seenSince),
          lanes: [...(this.#lanes.get(slot) ?? [])].map(reportOf),
          backlogged:
            (classes.get(vmClass(slot))?.backlogBytes ?? 0) > 0 ||
            excessMsOf(this.maps, slot) + LATELY_MS > monotonicMs(),
        };
      });
  }

  async set(uplinks: Uplinks, host: HostSettings, wanted: VmLanes[], probing: Probing): Promise<void> {
    const { slots, vms, tenants } = this.maps;
    const speedBps = totalSpeedOf(host);
    const nowMs = monotonicMs();
    const classes = new Map<number, WantedClass>();
    const entries: [key: Buffer, value: Buffer][] = [];
    for (const vm of wanted) {
      const { ifindex, leaseMs, lanes, excessDscp = 0 } = vm;
      const slot = slots.entries.get(ifindex);
      if (slot === undefined) continue;
      const { tenantSlot, guaranteeBps: ownBps } = present(vms.entries.get(slot));
      const tenant = present(tenants.entries.get(tenantSlot));
      const guaranteeBps = ownBps ?? tenant.guaranteeBps;
      const topBps = probing === 'off' && tenant.name !== BEST_EFFORT ? guaranteeBps : speedBps;
      const before = this.#lanes.get(slot);
      this.forget(slot, new Set(lanes.map(({ pair }) => pair)));
      const law = lawOf(vm, probing);
      const encoded = encodeLanes(lanes);
      const termsBytes = encoded.length / lanes.length;
      for (const [i, { pair }] of lanes.entries()) {
        const lane = before?.get(pair) ?? this.#add(uplinks, slot, pair, probingClass(tenantSlot));
        if (!lane) continue;
        const terms = encoded.subarray(i * termsBytes, (i + 1) * termsBytes);
        lane.rateBps = bpfAddon().stepProbe(lane.probe, terms, law, speedBps, nowMs);
      }
      const stepped = this.#lanes.get(slot) ?? new Map<number, Lane>();
      divideRoom([...stepped.values()], speedBps);
      for (const { pair, dscp, guaranteeBps: pairBps } of lanes) {
        const lane = stepped.get(pair);
        if (!lane) continue;
        const size = { rateBps: lane.rateBps, roomBytes: lane.roomBytes };
        const withinBps = Math.round(pairBps);
        const isMarked = excessDscp > 0 && lane.rateBps > withinBps;
        const words = [lane.handle & 0xffff, dscp, ...(isMarked ? [excessDscp, withinBps, lane.rateBps] : [0, 0, 0])];
        const isFresh = leaseMs > 0 && lane.told.leaseMs - nowMs > LEASE_LEFT * leaseMs;
        if (!isFresh || lane.told.rateBps !== size.rateBps || lane.told.roomBytes !== size.roomBytes)
          classes.set(lane.handle, laneOf(tenantSlot, guaranteeBps, topBps, size));
        Object.assign(lane.told, size);
        if (isFresh && words.every((word, n) => word === lane.told.words[n])) continue;
        lane.told = { ...size, words, leaseMs: nowMs + leaseMs };
        entries.push([keyOf(slot, pair), pack([Math.round((nowMs + leaseMs) * 1e6), ...words])]);
      }
    }
    await uplinks.writeLanes(classes);
    for (const [key, value] of entries) this.maps.lanes.set(key, value);
  }

  renew(leaseMs: number): void {
    const nowNs = process.hrtime.bigint();
    const untilNs = nowNs + BigInt(leaseMs * 1e6);
    for (const key of this.maps.lanes.keys()) {
      const entry = this.maps.lanes.get(key);
      if (!entry || entry.readBigUInt64LE() <= nowNs || entry.readBigUInt64LE() >= untilNs) continue;
      entry.writeBigUInt64LE(untilNs);
      this.maps.lanes.set(key, entry);
    }
  }

  /** Their classes stay, for the tenant's next pairs, and drain meanwhile. */
  forget(slot: number, keep?: ReadonlySet<number>): void {
    const lanes = this.#lanes.get(slot) ?? new Map<number, Lane>();
    for (const [pair, { handle }] of lanes) {
      if (keep?.has(pair)) continue;
      this.#usedHandles.delete(handle);
      this.maps.lanes.delete(keyOf(slot, pair));
      lanes.delete(pair);
    }
    if (!lanes.size) this.#lanes.delete(slot);
  }

  /** Undefined when the host has no class left, and the pair stays in its VM's rest lane. */
  #add(uplinks: Uplinks, slot: number, pair: number, parent: number): Lane | undefined {
    for (let handle = LANE_CLASSES.first; handle <= LANE_CLASSES.last; handle++) {
      if (this.#usedHandles.has(handle) || !uplinks.allows(handle, parent)) continue;
      const lane = {
        handle,
        probe: Buffer.alloc(PROBE_BYTES),
        rateBps: 0,
        roomBytes: 0,
        bytesBefore: this.#lastRead.get(handle)?.sentBytes ?? 0,
        told: { rateBps: 0, roomBytes: 0, words: [], leaseMs: 0 },
      };
      this.#usedHandles.add(handle);
      this.#lanes.set(slot, (this.#lanes.get(slot) ?? new Map<number, Lane>()).set(pair, lane));
      return lane;
    }
    return undefined;
  }
}
