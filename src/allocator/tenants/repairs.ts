/**
 * Takes a link between switches out of service when either end loses its carrier, and puts it back when that returns.
 * Tries degraded tenants again when bandwidth is freed.
 */
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../../model/errors.js';
import { isUplink, type Switch } from '../../model/fabric.js';
import type { Logger } from '../../system/log.js';
import { Chore } from '../../system/time.js';
import { WriterClosed } from '../control/writer.js';
import type { Admissions } from './admissions.js';

/** A link must stay up for this long, so that one that flaps gets no tenants. */
const STEADY_MS = 2000;
const RETRY_MS = 50;

export class Repairs {
  /** By port: from when it counts as up. Ports that the store has as failed wait for word from their switch. */
  readonly #upAtMs: Map<string, number>;
  readonly #links = new Chore(() => this.#followLinks());
  readonly #degraded = new Chore(() => this.#retryDegraded());

  constructor(
    private readonly admissions: Admissions,
    private readonly log: Logger,
  ) {
    const { ledger, fabric } = admissions.control;
    const failed = ledger.outages.failed?.filter((id) => fabric.ports.has(id));
    this.#upAtMs = new Map(failed?.map((id) => [id, Infinity]));
  }

  hearPorts({ ports }: Switch, down: string[]): void {
    for (const { id, name, link } of ports) {
      if (down.includes(name) && !isUplink(link)) this.#upAtMs.set(id, Infinity);
      else if (this.#upAtMs.get(id) === Infinity) this.#upAtMs.set(id, performance.now() + STEADY_MS);
    }
    this.reviewLinks();
  }

  reviewLinks(): void {
    this.#links.wakeIn(0);
  }

  reviewDegraded(): void {
    this.#degraded.wakeIn(RETRY_MS);
  }

  stop(): void {
    this.#links.stop();
    this.#degraded.stop();
  }

  async #followLinks(): Promise<void> {
    const nowMs = performance.now();
    for (const [id, atMs] of this.#upAtMs) if (atMs <= nowMs) this.#upAtMs.delete(id);
    this.#links.wakeIn(Math.min(...this.#upAtMs.values()) - nowMs);
    const failed = [...this.#upAtMs.keys()].sort();
    if (isDeepStrictEqual(failed, this.admissions.control.ledger.outages.failed ?? [])) return;
    try {
      const { rerouted } = await this.admissions.repair(() => ({ failed: failed.length ? failed : undefined }));
      this.log.warn({ failed, rerouted }, 'the ports with no carrier have changed');
    } catch (error) {
      if (!(error instanceof WriterClosed)) this.log.error(`tenants stay on their trees: ${messageOf(error)}`);
    }
  }

  async #retryDegraded(): Promise<void> {
    try {
      if ([...this.admissions.control.tenants.values()].some(({ degraded }) => degraded)) await this.admissions.retry();
    } catch (error) {
      if (!(error instanceof WriterClosed)) this.log.error(`degraded tenants stay as they are: ${messageOf(error)}`);
    }
  }
}
