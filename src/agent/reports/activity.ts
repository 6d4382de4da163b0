/** What the allocator needs to know between intervals: who has a use for a queue of its own, and whose is idle. */
import { isDeepStrictEqual } from 'node:util';
import type { HostState } from '../../protocol/messages.js';
import type { Serial } from '../../system/serial.js';
import type { Datapath, InstalledVm } from '../datapath/datapath.js';
import { sendersOf } from '../steering/senders.js';

/** A tenant that stays busy is announced again this often. */
const REPEAT_MS = 250;
/** The kernel says only so often that some VM is busy, so the agent asks meanwhile whether another has joined it. */
const POLL_MS = 80;
/** Between two readings of all VMs. A host with many takes longer over one, and so waits longer. */
const SAMPLE = { leastMs: 50, perVmMs: 3 };
const WATCH_MS = 1000;
/** Of its reservation, over one sample. */
const IDLE_SHARE = 0.05;

export interface Listener {
  stateOf: () => HostState | undefined;
  /** As of the last pass. */
  vmsOf: () => InstalledVm[];
  onBusy: (tenants: string[]) => void;
  onSighting: () => void;
  /** `idle` has changed. */
  onIdle: () => void;
}

export class ActivityWatch {
  idle = new Set<string>();
  #announced = { tenants: new Set<string>(), atMs: -Infinity };
  #sightings = 0;
  #isLookQueued = false;
  #pollTimer: NodeJS.Timeout | undefined;
  #last: { atMs: number; bytes: Map<string, number> } | undefined;
  #untilMs = 0;
  #sampleTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly datapath: Datapath,
    private readonly jobs: Serial,
    private readonly listener: Listener,
  ) {}

  stop(): void {
    clearTimeout(this.#pollTimer);
    clearInterval(this.#sampleTimer);
  }

  /** The kernel has news. */
  wake(): void {
    if (this.#isLookQueued) return;
    this.#isLookQueued = true;
    // If the look fails, so will the next pass, which says why.
    void this.jobs.run(() => this.#look()).catch(() => undefined);
  }

  async #look(): Promise<void> {
    this.#isLookQueued = false;
    clearTimeout(this.#pollTimer);
    const { busy, sightings } = await this.datapath.readActivity();
    if (sightings !== this.#sightings) this.listener.onSighting();
    this.#sightings = sightings;
    if (busy.length) this.#pollTimer = setTimeout(() => this.wake(), POLL_MS).unref();

    const ifindexes = new Set(busy);
    const senders = this.#senders();
    const atMs = performance.now();
    const tenants = new Set<string>();
    for (const { ifindex, tenant } of this.listener.vmsOf()) {
      const sender = ifindexes.has(ifindex) ? senders?.get(tenant) : undefined;
      if (sender?.settings.quietBps) tenants.add(sender.owner);
    }
    const before = this.#announced;
    if (atMs - before.atMs < REPEAT_MS && [...tenants].every((tenant) => before.tenants.has(tenant))) return;
    this.#announced = { tenants, atMs };
    if (tenants.size) this.listener.onBusy([...tenants]);
  }

  #senders() {
    const state = this.listener.stateOf();
    return state && sendersOf(state);
  }

  /** Sampling costs CPU, so it runs only while the allocator has a tenant waiting. */
  watch(): void {
    this.#untilMs = performance.now() + WATCH_MS;
    if (this.#sampleTimer) return;
    const gapMs = Math.max(SAMPLE.leastMs, SAMPLE.perVmMs * this.listener.vmsOf().length);
    const sample = () => void this.jobs.run(() => this.#sample(gapMs)).catch(() => this.#stopWatching());
    this.#sampleTimer = setInterval(sample, gapMs).unref();
    sample();
  }

  #stopWatching(): void {
    clearInterval(this.#sampleTimer);
    this.#sampleTimer = undefined;
    this.#publish(new Set());
  }

  /** The first sample of a watch is set against the last of the one before, and finds only the long idle. */
  async #sample(gapMs: number): Promise<void> {
    const atMs = performance.now();
    if (atMs > this.#untilMs) return this.#stopWatching();
    const last = this.#last;
    if (last && atMs - last.atMs < gapMs / 2) return;
    const bytes = new Map<string, number>();
    const senders = this.#senders();
    for (const { tenant, counters } of await this.datapath.readVms()) {
      const owner = senders?.get(tenant)?.owner ?? tenant;
      bytes.set(owner, (bytes.get(owner) ?? 0) + counters.offeredBytes + counters.rxBytes);
    }
    this.#last = { atMs, bytes };
    const idle = (this.listener.stateOf()?.tenants ?? []).filter(({ name, limited, reservationBps, outside }) => {
      const sent = (bytes.get(name) ?? 0) - (last?.bytes.get(name) ?? 0);
      return last && !limited && sent * 8000 <= IDLE_SHARE * (reservationBps + (outside?.reservationBps ?? 0)) * gapMs;
    });
    this.#publish(new Set(idle.map(({ name }) => name)));
  }

  #publish(idle: Set<string>): void {
    const changed = !isDeepStrictEqual(idle, this.idle);
    this.idle = idle;
    if (changed) this.listener.onIdle();
  }
}
