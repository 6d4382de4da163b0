/**
 * allocator/tenants/following/ keeps each tenant's places where hosts report its VMs.
 *
 * The follower compares states and hears no events, so reports that are late, repeated or lost all lead to the same
 * result. A host gives a place up by its own word that the VM has left, or by being out of service.
 */
import { messageOf } from '../../../model/errors.js';
import type { Tenant } from '../../../model/tenant.js';
import type { Work } from '../../../model/work.js';
import type { Draft } from '../../../placement/draft.js';
import type { Uncovered } from '../../../protocol/api/answers.js';
import type { Logger } from '../../../system/log.js';
import { Chore, mapInSlices } from '../../../system/time.js';
import { WriterClosed } from '../../control/writer.js';
import type { Admissions } from '../admissions.js';
import { addPlaces, missingPlaces, releasePlaces, type Vacancies } from './auto-places.js';
import { movePlaces, nextStep, type Homes } from './counted-places.js';

/** VMs start in bursts, and one change can cover them all. */
const GATHER_MS = 10;
/** A VM that has waited for longer than this is not about to be covered. */
const PENDING_MS = 5000;

export class Follower {
  /** By tenant: since when a change of its VMs has waited to be followed. */
  readonly #dueSinceMs = new Map<string, number>();
  /** Tenants that have become due since the last draft began, which that draft may have missed. */
  readonly #dueAgain = new Set<string>();
  /** By tenant, with the tenant that has waited longest first: the VMs for which there was no room. */
  readonly #uncovered = new Map<string, Uncovered[]>();
  readonly #vacancies: Vacancies = new Map();
  readonly #homes: Homes = new Map();
  /** Why the last change failed. */
  #failure: string | undefined;
  readonly #chore = new Chore(() => this.#follow());
  readonly #ownDrafts = new WeakSet<Draft>();
  #isFirstReview = true;

  constructor(
    private readonly admissions: Admissions,
    private readonly log: Logger,
  ) {}

  start(): void {
    this.#followAuto([...this.admissions.control.tenants.keys()]);
  }

  stop(): void {
    this.#chore.stop();
  }

  /** Hosts have reported a change of these tenants' VMs. */
  followSoon(names: string[]): void {
    for (const name of names) {
      this.#dueAgain.add(name);
      if (!this.#dueSinceMs.has(name)) this.#dueSinceMs.set(name, performance.now());
    }
    if (this.#dueSinceMs.size) this.#chore.wakeIn(GATHER_MS);
  }

  /** At each interval. */
  review(): void {
    this.followSoon([...this.#uncovered.keys(), ...this.#vacancies.keys()]);
    // A crash may have come between storing a report and acting on it. A place moves only from a host that is connected.
    const { inventory } = this.admissions.control;
    if (this.#isFirstReview) this.followSoon(inventory.tenants.filter((name) => !this.#isAuto(name)));
    this.#isFirstReview = false;
  }

  /** Any change may have made room. A change that names no tenant may have put a host in or out of service. */
  hearChange(draft: Draft): void {
    if (this.#ownDrafts.has(draft)) return;
    const changed = [...draft.changes.keys(), ...draft.changed.map(({ spec }) => spec.name)];
    for (const name of changed) if (!this.#isAuto(name)) this.#vacancies.delete(name);
    this.#followAuto(changed.length ? changed : [...this.admissions.control.tenants.keys()]);
  }

  /** The VMs of a tenant with `vms: auto` that have no place. */
  uncoveredOf(tenant: Tenant): Uncovered[] {
    const { name } = tenant.spec;
    if (!this.waitedMsOf(name)) return this.#uncovered.get(name) ?? [];
    const reason = `cannot be given a place for it: ${this.#failure ?? 'the allocator is busy with a long change'}`;
    return missingPlaces(this.admissions.control, tenant).map(({ host, id }) => ({ host, vm: id, reason }));
  }

  /** Whether a tenant with `vms: auto` has just had a change of its VMs, which has yet to be followed. */
  isDue(name: string): boolean {
    return this.#dueSinceMs.has(name) && this.#isAuto(name) && !this.waitedMsOf(name);
  }

  /** For how long such a change has waited, if that is too long, and otherwise 0. */
  waitedMsOf(name: string): number {
    const waitedMs = performance.now() - (this.#dueSinceMs.get(name) ?? Infinity);
    return waitedMs >= PENDING_MS && this.#isAuto(name) ? waitedMs : 0;
  }

  #isAuto(name: string): boolean {
    return this.admissions.control.tenants.get(name)?.spec.covered !== undefined;
  }

  #followAuto(names: string[]): void {
    this.followSoon([...this.#uncovered.keys(), ...names.filter((name) => this.#isAuto(name))]);
  }

  /** The follower then rests for as long as this took, so that a stream of new VMs leaves time for other work. */
  async #follow(): Promise<void> {
    let startMs = performance.now();
    try {
      this.#dueAgain.clear();
      await mapInSlices([...this.#dueSinceMs.keys()], (name) => this.#mayChange(name) || this.#settle(name, []));
      if (!this.#dueSinceMs.size) return;
      const outcomes = await this.admissions.transact((_, draft) => {
        startMs = performance.now();
        return this.#draft(draft);
      });
      for (const [name, uncovered] of outcomes) this.#settle(name, uncovered);
      this.#failure = undefined;
    } catch (error) {
      if (error instanceof WriterClosed) return;
      this.#failure = messageOf(error);
      this.log.error(`reservations cannot follow VMs: ${this.#failure}`);
      this.#chore.restUntilMs = startMs + this.admissions.control.timing.intervalMs;
    } finally {
      this.#chore.restUntilMs = Math.max(this.#chore.restUntilMs, 2 * performance.now() - startMs);
      this.followSoon([]);
    }
  }

  /** Most reports move nothing, and even an empty change takes time in the number of tenants. */
  #mayChange(name: string): boolean {
    const { control } = this.admissions;
    const tenant = control.tenants.get(name);
    return tenant !== undefined && (this.#isAuto(name) || nextStep(control, tenant, this.#homes) !== undefined);
  }

  /** Places are moved and given up first, so that the room goes to the VMs that have waited longest. */
  *#draft(draft: Draft): Work<Map<string, Uncovered[]>> {
    const { control } = this.admissions;
    const due = [...this.#dueSinceMs.keys()];
    this.#dueAgain.clear();
    this.#ownDrafts.add(draft);
    const uncovered = new Map<string, Uncovered[]>();
    for (const tenant of due.flatMap((name) => control.tenants.get(name) ?? [])) {
      if (tenant.spec.covered) yield* releasePlaces(control, draft, tenant, this.#vacancies);
      else {
        // A tenant that has taken a step stays due, and takes its next step in the next change.
        const stuck = yield* movePlaces(control, draft, tenant, this.#homes, this.log);
        if (stuck) uncovered.set(tenant.spec.name, [stuck]);
      }
      yield;
    }
    for (const name of new Set([...(draft.changes.size ? this.#uncovered.keys() : []), ...due])) {
      const tenant = draft.changes.get(name)?.after ?? control.tenants.get(name);
      if (tenant?.spec.covered) uncovered.set(name, yield* addPlaces(control, draft, tenant));
      yield;
    }
    return uncovered;
  }

  /** Records that a tenant has been followed, and logs the VMs that are newly without a place. */
  #settle(tenant: string, uncovered: Uncovered[]): void {
    const known = new Set(this.#uncovered.get(tenant)?.map(({ host, vm }) => `${host} ${vm}`));
    for (const { host, vm, reason } of uncovered.filter((each) => !known.has(`${each.host} ${each.vm}`)))
      this.log.warn({ tenant, host, vm }, `a VM is not covered, because the tenant ${reason}`);
    if (this.#dueAgain.has(tenant)) this.#dueSinceMs.set(tenant, performance.now());
    else this.#dueSinceMs.delete(tenant);
    if (uncovered.length) this.#uncovered.set(tenant, uncovered);
    else this.#uncovered.delete(tenant);
  }
}
