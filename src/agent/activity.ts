/** What the allocator needs to know between intervals: who is busy or held back, and whose dedicated queue is idle. */
import { isDeepStrictEqual } from 'node:util';
import type { HostState } from '../protocol/messages.js';
import type { Serial } from '../system/serial.js';
import type { Datapath } from './datapath/datapath.js';
import { ownersOf } from './steering/names.js';

/** A tenant that stays held back, or busy under a ceiling, is reported again this often. */
const REPEAT_MS = 250;
const SAMPLE_MS = 50;
const WATCH_MS = 1000;
/** Of its reservation, over one sample. */
const IDLE_SHARE = 0.05;

interface Sample {
  atMs: number;
  bytes: Map<string, number>;
}

export class ActivityWatch {
  idle = new Set<string>();
  busy = new Set<string>();
  readonly #heldMs = new Map<string, number>();
  #reportedMs = -Infinity;
  #last: Sample | undefined;
  #untilMs = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly datapath: Datapath,
    private readonly jobs: Serial,
    private readonly stateOf: () => HostState | undefined,
    private readonly onNews: () => void,
  ) {}

  isHeldBack(tenant: string, nowMs = performance.now()): boolean {
    return nowMs - (this.#heldMs.get(tenant) ?? -Infinity) < REPEAT_MS;
  }

  note({ heldBack, busy }: { heldBack: string[]; busy: string[] }): void {
    const nowMs = performance.now();
    const { onDemand, probing, tenants = [] } = this.stateOf() ?? {};
    const wants = heldBack.some((tenant) => !this.isHeldBack(tenant, nowMs) || nowMs - this.#reportedMs > REPEAT_MS);
    for (const tenant of this.#heldMs.keys()) if (!this.isHeldBack(tenant, nowMs)) this.#heldMs.delete(tenant);
    for (const tenant of heldBack) this.#heldMs.set(tenant, nowMs);
    const before = this.busy;
    this.busy = new Set(probing === 'conservative' ? busy : []);
    const needsRenewal =
      nowMs - this.#reportedMs > REPEAT_MS && tenants.some(({ name, ceiling }) => ceiling && this.busy.has(name));
    if (!(wants && onDemand) && !needsRenewal && isDeepStrictEqual(before, this.busy)) return;
    this.#reportedMs = nowMs;
    this.onNews();
  }

  /** Sampling costs CPU, so it runs only while the allocator has a tenant waiting. */
  watch(): void {
    this.#untilMs = performance.now() + WATCH_MS;
    if (this.#timer) return;
    const sample = () => void this.jobs.run(() => this.#sample()).catch(() => this.#stopWatching());
    this.#timer = setInterval(sample, SAMPLE_MS).unref();
    sample();
  }

  #stopWatching(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
    this.#publish(new Set());
  }

  /** The first sample of a watch is set against the last of the one before, and finds only the long idle. */
  async #sample(): Promise<void> {
    const atMs = performance.now();
    if (atMs > this.#untilMs) return this.#stopWatching();
    const last = this.#last;
    if (last && atMs - last.atMs < SAMPLE_MS / 2) return;
    const bytes = new Map<string, number>();
    const ownerOf = ownersOf(this.stateOf());
    for (const { tenant, counters } of await this.datapath.readVms()) {
      bytes.set(ownerOf(tenant), (bytes.get(ownerOf(tenant)) ?? 0) + counters.offeredBytes + counters.rxBytes);
    }
    this.#last = { atMs, bytes };
    const idle = (this.stateOf()?.tenants ?? []).filter(({ name, limited, reservationBps, outside }) => {
      const sent = (bytes.get(name) ?? 0) - (last?.bytes.get(name) ?? 0);
      return (
        last && !limited && sent * 8000 <= IDLE_SHARE * (reservationBps + (outside?.reservationBps ?? 0)) * SAMPLE_MS
      );
    });
    this.#publish(new Set(idle.map(({ name }) => name)));
  }

  #publish(idle: Set<string>): void {
    const changed = !isDeepStrictEqual(idle, this.idle);
    this.idle = idle;
    if (changed) this.onNews();
  }
}
