/** This host's dealings with the arbiters, of which it may be one. */
import type { FeedbackChannel } from '../../protocol/feedback.js';
import type { Arbitration, Budget, Claims } from '../../protocol/fifo.js';
import type { HostState } from '../../protocol/messages.js';
import { Arbiter } from './arbiter.js';

/** A tick waits this long for its budgets, and then goes on with the last ones. */
const WAIT_MS = 15;
/** It waits longer if a lane is hungry and the last ones gave it nothing. */
const FIRST_WAIT_MS = 60;
const BUDGET_LIFE_MS = 400;
/** An arbiter that has not answered for this long is passed over. It is still asked, and has the job back if it answers. */
const SILENT_MS = 250;

export class Arbitrations {
  #fifo: HostState['fifo'];
  #arbiter: Arbiter | undefined;
  /** By arbiter: since when it has owed an answer. */
  readonly #askedMs = new Map<string, number>();
  #chosen: string | undefined;
  #claims: Claims | undefined;
  #last = { budgets: [] as Budget[], atMs: -Infinity };
  #onBudgets: (() => void) | undefined;

  constructor(
    private readonly host: string,
    private readonly channel: Pick<FeedbackChannel, 'send'>,
  ) {}

  /** Why nothing is being held back, if that is so. */
  get problem(): string | undefined {
    const names = this.#fifo?.arbiters ?? [];
    return names.length && names.every((name) => this.#isSilent(name, performance.now())) && this.#chosen === undefined
      ? `no arbiter answers (${names.join(', ')}), so this host holds nothing back for the fifo switches`
      : undefined;
  }

  configure(fifo: HostState['fifo']): void {
    this.#fifo = fifo;
    this.#arbiter = fifo?.map && (this.#arbiter ?? new Arbiter());
    if (fifo?.map) this.#arbiter?.configure(fifo.map);
  }

  hear(host: string, { claims, budgets }: Arbitration): void {
    const nowMs = performance.now();
    if (claims && this.#arbiter) this.#send(host, { budgets: this.#arbiter.answer(host, claims, nowMs) });
    if (budgets) this.#askedMs.delete(host);
    if (budgets && host === this.#chosen) {
      this.#last = { budgets, atMs: nowMs };
      this.#onBudgets?.();
    }
  }

  /** Resolves with the newest budgets, or with undefined if no arbiter has given any lately. */
  async claim(claims: Claims): Promise<Budget[] | undefined> {
    const nowMs = performance.now();
    const hasBudget = nowMs - this.#last.atMs < BUDGET_LIFE_MS && this.#last.budgets.some(([, , bps]) => bps !== 0);
    const isWaking = !hasBudget && claims.sending.some(([, , hungryWeight]) => hungryWeight > 0);
    const answered = new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, isWaking ? FIRST_WAIT_MS : claims.sending.length ? WAIT_MS : 0);
      this.#onBudgets = () => resolve(clearTimeout(timer));
    });
    this.#claims = claims;
    this.repeat();
    await answered;
    return performance.now() - this.#last.atMs < BUDGET_LIFE_MS ? this.#last.budgets : undefined;
  }

  /** Sends the latest claims. */
  repeat(): void {
    const [nowMs, claims, arbiters] = [performance.now(), this.#claims, this.#fifo?.arbiters ?? []];
    if (!claims) return;
    this.#chosen = arbiters.find((name) => !this.#isSilent(name, nowMs));
    for (const name of arbiters) {
      if (!this.#askedMs.has(name)) this.#askedMs.set(name, nowMs);
      this.#send(name, { claims });
      if (name === this.#chosen) break;
    }
  }

  #isSilent(arbiter: string, nowMs: number): boolean {
    return nowMs - (this.#askedMs.get(arbiter) ?? Infinity) > SILENT_MS;
  }

  #send(host: string, arbitration: Arbitration): void {
    if (host === this.host) return this.hear(host, arbitration);
    const nowMs = performance.now();
    this.channel.send(host, { read: { fromMs: nowMs, toMs: nowMs }, asks: [], grants: [], arbitration });
  }
}
