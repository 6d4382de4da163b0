/**
 * The record of each tenant's promise: when it was broken, or not known to be kept, and why.
 *
 * History looks at each interval, and writes only when something has changed. Time in which no allocator was looking is kept
 * once for all tenants, and counts as unknown.
 *
 * Records have a time of their own, which never runs backwards, so that a step of the wall clock changes no length. A step
 * forwards looks like a machine that was paused, and so counts as unwatched. A step backwards takes back the last unwatched
 * time, if that was as long. Otherwise the records stay ahead of the wall clock, and reports allow for that.
 */
import { max } from 'd3-array';
import { present } from '../../model/errors.js';
import type { Change } from '../../placement/draft.js';
import type { TenantReport } from '../../protocol/api/health.js';
import { gapOf } from '../../protocol/problems/gaps.js';
import { mapInSlices } from '../../system/time.js';
import { SETTLING_MS } from '../peers/peers.js';
import type { Changes } from '../store/contents.js';
import type { HistoryRecord } from '../store/records.js';
import { Checkup } from './health.js';
import { endSpan, latestMsOf, noteNotCovered, redate, reportOf, startSpan } from './spans.js';
import type { View } from './view.js';

/** The key of the record that is no tenant's. No name can begin so. */
const WATCH = '_watch';
/** How often the allocator stores that it is still looking. A crash makes at most this much more count as unknown. */
const HEARTBEAT_MS = 30_000;
/** A change that concerns more tenants is stored in several writes. */
const RECORDS_PER_WRITE = 500;
/** The two clocks may seem to be this far apart with no step between them. */
const LEAST_STEP_MS = 1000;
const UNWATCHED = present(
  gapOf({ code: 'unwatched', message: 'No allocator was watching, or its clock jumped ahead.' }),
);

const blank = (tenant: string | undefined, sinceMs: number): HistoryRecord => ({
  tenant,
  sinceMs,
  spans: [],
  days: {},
});

export class History {
  readonly #records: Map<string, HistoryRecord>;
  readonly #watch: HistoryRecord;
  /** The keys of the records that have changed, in that order. */
  readonly #unstored = new Set<string>();
  #settledMs = 0;
  #isLooking = false;
  #storedMs = -Infinity;
  #isFirstLook = true;
  /** The records' time, less the monotonic clock's. */
  #baseMs: number;

  constructor(
    private readonly currentView: () => View,
    records: HistoryRecord[],
  ) {
    this.#records = new Map(records.map((record) => [record.tenant ?? WATCH, record]));
    const { leadMs = 0 } = this.#records.get(WATCH) ?? {};
    const startMs = Math.max(Date.now() + leadMs, max(records, latestMsOf) ?? 0);
    this.#baseMs = startMs - performance.now();
    this.#watch = this.#records.get(WATCH) ?? blank(undefined, startMs);
    this.#noteLead();
    this.#records.delete(WATCH);
  }

  /** At a start, and after each reload. */
  begin(): void {
    const { tenants } = this.currentView();
    this.#settledMs = performance.now() + SETTLING_MS;
    for (const name of new Set([...tenants.keys(), ...this.#records.keys()])) {
      if (!tenants.has(name)) this.#set(name, undefined);
      else if (!this.#records.has(name)) this.#set(name, blank(name, this.#nowMs));
    }
  }

  follow(changes: Iterable<Change>): void {
    for (const { before, after } of changes) {
      if (before?.spec.name === after?.spec.name) continue;
      const record = (before && this.#records.get(before.spec.name)) ?? blank(undefined, this.#nowMs);
      if (before) this.#set(before.spec.name, undefined);
      if (after) this.#set(after.spec.name, { ...record, tenant: after.spec.name });
    }
  }

  async look(): Promise<void> {
    if (this.#isLooking || performance.now() <= this.#settledMs) return;
    this.#isLooking = true;
    await this.#look();
    this.#isLooking = false;
  }

  /** The records that have changed, for one write. Calls `onMore` if that leaves some. */
  takeRecords(onMore: () => void): Changes {
    const keys = [...this.#unstored].slice(0, RECORDS_PER_WRITE);
    for (const key of keys) this.#unstored.delete(key);
    if (this.#unstored.size) onMore();
    return { histories: keys.map((key) => [key, key === WATCH ? this.#watch : this.#records.get(key)]) };
  }

  reportOf(name: string, fromMs: number, toMs: number): TenantReport {
    const nowMs = this.#nowMs;
    const watch = structuredClone(this.#watch);
    const record = structuredClone(this.#records.get(name) ?? blank(name, nowMs));
    if (this.#isFirstLook && watch.lookedMs) {
      startSpan(watch, UNWATCHED, watch.lookedMs);
      endSpan(record, watch.lookedMs);
    }
    const leadMs = nowMs - Date.now();
    const toWallMs = (ms: number) => (Math.abs(leadMs) < LEAST_STEP_MS ? ms : ms - leadMs);
    for (const each of [record, watch]) redate(each, toWallMs);
    const endMs = Math.min(toMs, toWallMs(nowMs));
    return { name, ...reportOf([record, watch], Math.min(endMs, Math.max(fromMs, record.sinceMs)), endMs) };
  }

  get #nowMs(): number {
    return Math.round(this.#baseMs + performance.now());
  }

  #followWallClock(): void {
    const leadMs = this.#nowMs - Date.now();
    const { fromMs = 0, toMs = fromMs } = this.#watch.spans.at(-1) ?? {};
    const hasSteppedBack = leadMs - (this.#watch.leadMs ?? 0) > LEAST_STEP_MS;
    if (leadMs < -LEAST_STEP_MS) this.#baseMs -= leadMs;
    else if (hasSteppedBack && leadMs <= toMs - fromMs + LEAST_STEP_MS) {
      const backMs = Math.min(leadMs, toMs - fromMs);
      const move = (ms: number) => (ms <= fromMs ? ms : Math.max(fromMs, ms - backMs));
      for (const [key, record] of [...this.#records, [WATCH, this.#watch] as const])
        if (redate(record, move)) this.#unstored.add(key);
      this.#baseMs -= backMs;
    }
    this.#noteLead();
  }

  #noteLead(): void {
    const aheadMs = this.#nowMs - Date.now();
    const leadMs = aheadMs < LEAST_STEP_MS ? 0 : aheadMs;
    if (Math.abs(leadMs - (this.#watch.leadMs ?? 0)) < LEAST_STEP_MS) return;
    this.#watch.leadMs = leadMs;
    this.#unstored.add(WATCH);
  }

  #set(name: string, record: HistoryRecord | undefined): void {
    if (record) this.#records.set(name, record);
    else this.#records.delete(name);
    this.#unstored.add(name);
  }

  async #look(): Promise<void> {
    const view = this.currentView();
    this.#followWallClock();
    const nowMs = this.#nowMs;
    const { lookedMs = nowMs } = this.#watch;
    const wasBlind =
      nowMs > lookedMs && (this.#isFirstLook || nowMs - lookedMs > 3 * view.timing.intervalMs + 2 * SETTLING_MS);
    if (wasBlind) {
      startSpan(this.#watch, UNWATCHED, lookedMs);
      endSpan(this.#watch, nowMs);
    }
    const checkup = new Checkup(view);
    await mapInSlices(view.tenants, ([name, tenant]) => {
      const record = this.#records.get(name);
      // The next look takes a tenant that has changed since this look began.
      if (!record || this.currentView().tenants.get(name) !== tenant) return;
      const { gaps, notCovered } = checkup.of(tenant);
      if (noteNotCovered(record, notCovered, this.#watch.lookedMs ?? 0)) this.#set(name, record);
      const gap = gaps.find(({ state }) => state !== 'pending');
      const open = record.spans.at(-1)?.toMs === undefined ? record.spans.at(-1) : undefined;
      if ((!gap && !open) || (!wasBlind && gap?.code === open?.code && gap?.node === open?.node)) return;
      endSpan(record, wasBlind ? lookedMs : nowMs);
      // The gap may have begun at any time since the last look, or earlier if its age is known.
      const blindUntilMs = this.#watch.spans.at(-1)?.toMs ?? 0;
      if (gap) startSpan(record, gap, Math.max(blindUntilMs, Math.min(lookedMs, nowMs - checkup.ageMsOf(tenant, gap))));
      this.#set(name, record);
    });
    this.#isFirstLook = false;
    this.#watch.lookedMs = nowMs;
    if (!wasBlind && !this.#unstored.size && performance.now() - this.#storedMs < HEARTBEAT_MS) return;
    this.#storedMs = performance.now();
    this.#unstored.add(WATCH);
  }
}
