/** Scores the tenants, runs Algorithm 2, and aims the leases at its result. */
import type { Lease, Step } from '../../binding/leases.js';
import { allocateQueues } from '../../binding/queues.js';
import { score } from '../../binding/score.js';
import type { Link } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import { Promotion } from './promotion.js';
import { usageFactorOf, type Situation } from './situation.js';

export class Lending {
  /** Each tenant's score in the last full round. */
  scores = new Map<Tenant, number>();
  /** Set at each interval, and by each new snapshot. */
  isRoundDue = true;
  readonly #promotion: Promotion | undefined;
  readonly #grown = new Set<Link>();
  /** Tenants that the last round left alone. When their tree is heard from, they need not wait for the interval. */
  #frozen: Tenant[] = [];
  /** Leases that were idle when they were last demoted. */
  readonly #idleLeases = new WeakSet<Lease>();
  #hasDemand = false;
  /** Lending on demand takes at most a tenth of the allocator's time. */
  #restUntilMs = 0;

  constructor(private readonly now: Situation) {
    const { leases, peers, timing } = now;
    this.#promotion = timing.promotion === 'on-demand' ? new Promotion(leases, peers, timing.intervalMs) : undefined;
  }

  /** When `lendOnDemand` should next be called. */
  get demandDueMs(): number {
    return this.#hasDemand ? this.#restUntilMs : Infinity;
  }

  /** The tenant's reservations may have grown. */
  touch({ links }: Tenant): void {
    for (const link of links.keys()) this.#grown.add(link);
  }

  /** A host says that these limited tenants have a use for a queue of their own, or, with none, that a holder is idle. */
  hearDemand(busy: Tenant[]): void {
    this.#hasDemand = this.#promotion !== undefined;
    for (const tenant of busy) this.#promotion?.want(tenant, performance.now());
  }

  roundIfDue(): void {
    const nowMs = performance.now();
    if (!this.isRoundDue && !this.#hasThawed(nowMs)) return;
    this.isRoundDue = false;
    this.scores = new Map();
    this.#round(nowMs, (tenant) => {
      const usage = usageFactorOf(this.now, tenant, nowMs);
      const value = this.#promotion?.scoreAtInterval(tenant, usage, nowMs) ?? score(tenant, usage);
      this.scores.set(tenant, value);
      return value;
    });
  }

  /** Runs a round only if that can help, and says whether it did. Hosts are asked who is idle only if spare queues were too few. */
  lendOnDemand(): boolean {
    const promotion = this.#promotion;
    const nowMs = performance.now();
    if (!promotion || nowMs < this.demandDueMs) return false;
    this.#hasDemand = false;
    const rivals = () => promotion.waiting(nowMs).flatMap((tenant) => promotion.rivalsOf(tenant));
    const canHelp =
      promotion.takeNewcomers().some((tenant) => promotion.hasFreeQueues(tenant)) ||
      rivals().some((rival) => promotion.isIdle(rival, nowMs));
    if (canHelp) {
      this.#round(nowMs, (tenant) => promotion.scoreBetweenIntervals(tenant, nowMs));
      this.#restUntilMs = nowMs + 10 * (performance.now() - nowMs);
    }
    promotion.watch(rivals(), nowMs);
    return canHelp;
  }

  nextSteps(): Step[] {
    const { leases, publisher, timing } = this.now;
    return leases.steps({
      nowMs: performance.now(),
      // A queue that was idle has no backlog to wait for.
      drainMsOf: (lease) => timing.drainMs / (this.#idleLeases.has(lease) ? 4 : 1),
      confirmed: (node, generation) => publisher.confirmed(node, generation),
    });
  }

  /** For steps that have been stored. */
  take(steps: Step[]): void {
    const nowMs = performance.now();
    for (const { lease, phase } of steps) {
      const { tenant } = lease;
      if (phase === 'demoting' && tenant && this.#promotion?.isIdle(tenant, nowMs)) this.#idleLeases.add(lease);
      else this.#idleLeases.delete(lease);
      if (phase === 'dedicated' && tenant) this.#promotion?.promoted(tenant, nowMs);
    }
    this.now.leases.take(steps, this.now.publisher.nextGeneration);
  }

  #round(nowMs: number, scoreOf: (tenant: Tenant) => number): void {
    const { ledger, leases, modes, peers, tenants } = this.now;
    // Switches that are released have no queues to lend.
    const contenders = modes.fabric === 'enforce' ? [...tenants.values()] : [];
    const input = leases.candidates(contenders, scoreOf, peers.silenceAt(nowMs));
    leases.aim(allocateQueues(ledger, { ...input, changed: this.#grown, keepsSpares: this.#promotion !== undefined }));
    this.#frozen = input.candidates.filter(({ frozen }) => frozen).map(({ tenant }) => tenant);
    // A link that a frozen tenant kept from being repaired is looked at again.
    if (!this.#frozen.length) this.#grown.clear();
  }

  #hasThawed(nowMs: number): boolean {
    // While a large change is being told, this would take more time than the telling.
    if (!this.#frozen.length || this.now.publisher.isBacklogged) return false;
    const isSilent = this.now.peers.silenceAt(nowMs);
    return this.#frozen.some(({ links }) => !isSilent(links.keys()));
  }
}
