/**
 * The record of each tenant's promise: when it was broken, or not known to be kept, and why.
 *
 * It looks at each interval, and writes only when something has changed. Time in which no allocator was looking is kept
 * once for all tenants, and counts as unknown.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Change } from '../../placement/draft.js';
import type { Gap, TenantReport } from '../../protocol/api/health.js';
import { mapInSlices } from '../../system/time.js';
import { SETTLING_MS, type Control } from '../control/control.js';
import type { HistoryRecord } from '../store/records.js';
import { Checkup } from './health.js';
import { endSpan, reportOf, startSpan } from './spans.js';
import type { View } from './view.js';

/** The key of the record that is no tenant's. No name can begin so. */
const WATCH = '_watch';
/** How often it stores that it is still looking. A crash makes at most this much more count as unknown. */
const HEARTBEAT_MS = 30_000;
/** A change that concerns more tenants is stored in several writes, this far apart. */
const RECORDS_PER_WRITE = 500;
const WRITE_GAP_MS = 100;
const UNWATCHED: Gap = { state: 'unknown', cause: 'unwatched', reason: 'No allocator was watching.' };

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
  #isStoring = false;
  #isLooking = false;
  #storedMs = 0;
  #isFirstLook = true;

  constructor(
    private readonly currentView: () => View,
    records: HistoryRecord[],
  ) {
    this.#records = new Map(records.map((record) => [record.tenant ?? WATCH, record]));
    this.#watch = this.#records.get(WATCH) ?? blank(undefined, Date.now());
    this.#records.delete(WATCH);
  }

  /** It outlasts a reload. */
  attach(control: Control): void {
    const settledMs = performance.now() + SETTLING_MS;
    const names = new Set([...control.tenants.keys(), ...this.#records.keys()]);
    for (const name of names) {
      if (!control.tenants.has(name)) this.#set(name, undefined);
      else if (!this.#records.has(name)) this.#set(name, blank(name, Date.now()));
    }
    void this.#store();
    control.on('change', (changes) => {
      for (const change of changes) this.#follow(change);
      void this.#store();
    });
    control.on('interval', () => {
      if (this.#isLooking || performance.now() <= settledMs) return;
      this.#isLooking = true;
      void this.#look().finally(() => (this.#isLooking = false));
    });
  }

  reportOf(name: string, fromMs: number, toMs: number): TenantReport {
    const nowMs = Date.now();
    const watch = structuredClone(this.#watch);
    if (this.#isFirstLook && watch.lookedMs) startSpan(watch, UNWATCHED, watch.lookedMs);
    const record = structuredClone(this.#records.get(name) ?? blank(name, nowMs));
    if (this.#isFirstLook && watch.lookedMs) endSpan(record, watch.lookedMs);
    return {
      name,
      ...reportOf([record, watch], Math.min(nowMs, Math.max(fromMs, record.sinceMs)), Math.min(toMs, nowMs)),
    };
  }

  #set(name: string, record: HistoryRecord | undefined): void {
    if (record) this.#records.set(name, record);
    else this.#records.delete(name);
    this.#unstored.add(name);
  }

  async #store(): Promise<void> {
    if (this.#isStoring) return;
    this.#isStoring = true;
    while (this.#unstored.size) {
      const { control } = this.currentView();
      // A reload may be about to replace the store, and with it what has been staged.
      for (const key of control.isHeld ? [] : [...this.#unstored].slice(0, RECORDS_PER_WRITE)) {
        this.#unstored.delete(key);
        control.store.stage({ histories: [[key, key === WATCH ? this.#watch : this.#records.get(key)]] });
      }
      control.flush();
      if (this.#unstored.size) await sleep(WRITE_GAP_MS, undefined, { ref: false });
    }
    this.#isStoring = false;
  }

  #follow({ before, after }: Change): void {
    if (before?.spec.name === after?.spec.name) return;
    const record = (before && this.#records.get(before.spec.name)) ?? blank(undefined, Date.now());
    if (before) this.#set(before.spec.name, undefined);
    if (after) this.#set(after.spec.name, { ...record, tenant: after.spec.name });
  }

  async #look(): Promise<void> {
    const { control } = this.currentView();
    const nowMs = Date.now();
    const { lookedMs = nowMs } = this.#watch;
    const wasBlind =
      nowMs > lookedMs && (this.#isFirstLook || nowMs - lookedMs > 3 * control.timing.intervalMs + 2 * SETTLING_MS);
    if (wasBlind) {
      startSpan(this.#watch, UNWATCHED, lookedMs);
      endSpan(this.#watch, nowMs);
    }
    const checkup = new Checkup(this.currentView());
    await mapInSlices([...control.tenants], ([name, tenant]) => {
      const record = this.#records.get(name);
      // The next look takes one that has changed since this one began.
      if (!record || this.currentView().control.tenants.get(name) !== tenant) return;
      const gap = checkup.of(tenant).gaps.find(({ state }) => state !== 'pending');
      const open = record.spans.at(-1)?.toMs === undefined ? record.spans.at(-1) : undefined;
      if ((!gap && !open) || (!wasBlind && gap?.cause === open?.cause && gap?.node === open?.node)) return;
      endSpan(record, wasBlind ? lookedMs : nowMs);
      // It may have begun at any time since the last look, or since a silent node was last heard.
      const blindUntilMs = this.#watch.spans.at(-1)?.toMs ?? 0;
      if (gap) startSpan(record, gap, Math.max(blindUntilMs, Math.min(lookedMs, nowMs - checkup.silenceMsOf(gap))));
      this.#set(name, record);
    });
    this.#isFirstLook = false;
    this.#watch.lookedMs = nowMs;
    if (!wasBlind && !this.#unstored.size && nowMs - this.#storedMs < HEARTBEAT_MS) return;
    this.#storedMs = nowMs;
    this.#unstored.add(WATCH);
    void this.#store();
  }
}
