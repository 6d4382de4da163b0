/**
 * Keeps the rates as they are while a tick is held up in the kernel.
 *
 * A tick waits for RTNL, the lock on the kernel's network configuration, which a NIC's reset or a burst of new VMs can
 * hold for hundreds of milliseconds. Meanwhile this renews the leases and repeats what the last tick told other hosts.
 */
import { TICK_MS, type FeedbackChannel, type Note } from '../../protocol/feedback.js';
import type { Datapath } from '../datapath/datapath.js';

/** Ticks that are only spaced out come sooner than this. */
const OVERDUE_MS = 120;
/** Borrowed bandwidth cannot be given back meanwhile, so a tenant that wakes may wait this long for its guarantee. */
const LONGEST_MS = 1000;
const LEASE_MS = 200;

export class Coasting {
  #notes = new Map<string, Note>();
  /** At a slow pace, it is as if the last tick had come just before the next is due. */
  #tickedMs = -Infinity;
  #isRenewing = false;

  constructor(
    private readonly datapath: Pick<Datapath, 'renewLeases'>,
    private readonly channel: Pick<FeedbackChannel, 'send'>,
  ) {}

  /** A tick has made these, by host, and the next is due in `everyMs`. */
  remember(notes: Map<string, Note>, everyMs: number): void {
    this.#notes = notes;
    this.#tickedMs = performance.now() + everyMs - TICK_MS;
  }

  /** The host has asked about a new pair. It would take the old answer to mean that the pair does not end here. */
  forget(host: string): void {
    this.#notes.delete(host);
  }

  /** Call it when a tick is due and the last one has not ended. Returns whether it has stood in for that tick. */
  standIn(): boolean {
    const lateMs = performance.now() - this.#tickedMs;
    if (lateMs < OVERDUE_MS || lateMs > LONGEST_MS) return false;
    for (const [host, note] of this.#notes) this.channel.send(host, note);
    if (!this.#isRenewing) void this.#renew();
    return true;
  }

  async #renew(): Promise<void> {
    this.#isRenewing = true;
    // If it fails, the leases run out.
    await this.datapath.renewLeases(LEASE_MS).catch(() => undefined);
    this.#isRenewing = false;
  }
}
