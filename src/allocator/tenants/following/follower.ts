/**
 * allocator/tenants/following/ keeps each tenant's places where hosts report its VMs.
 *
 * The follower compares states and hears no events, so reports that are late, repeated or lost all lead to the same
 * result. A host gives a place up by its own word that the VM has left, or by being out of service.
 */
import { messageOf } from '../../../model/errors.js';
import type { Tenant } from '../../../model/tenant.js';
import type { Change, Draft } from '../../../placement/draft.js';
import type { Uncovered } from '../../../protocol/api/answers.js';
import type { Logger } from '../../../system/log.js';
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
  /** By tenant, with the tenant that has waited longest first: the VMs for which there was no room. */
  readonly #uncovered = new Map<string, Uncovered[]>();
  readonly #vacancies: Vacancies = new Map();
  readonly #homes: Homes = new Map();
  /** Why the last change failed. */
  #failure: string | undefined;
  #timer: NodeJS.Timeout | undefined;
  #restUntilMs = 0;
  #isFollowing = false;
  #isStopped = false;

  constructor(
    private readonly admissions: Admissions,
    private readonly log: Logger,
  ) {}

  start(): void {
    const { control } = this.admissions;
    control.on('inventory', (names) => this.#followSoon(names));
    control.on('change', (changes) => this.#onChange(changes));
    control.on('interval', () => this.#followSoon([...this.#uncovered.keys(), ...this.#vacancies.keys()]));
    // A crash may have come between storing a report and acting on it. A place moves only from a host that is connected.
    control.once('interval', () => this.#followSoon(control.inventory.tenants.filter((name) => !this.#isAuto(name))));
    this.#onChange([]);
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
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

  /** Any change may have made room. A change that names no tenant may have put a host in or out of service. */
  #onChange(changes: Change[]): void {
    if (this.#isFollowing) return;
    const changed = changes.flatMap(({ before, after }) => [before?.spec.name ?? [], after?.spec.name ?? []].flat());
    const names = changes.length ? changed : [...this.admissions.control.tenants.keys()];
    for (const name of changed) if (!this.#isAuto(name)) this.#vacancies.delete(name);
    this.#followSoon([...this.#uncovered.keys(), ...names.filter((name) => this.#isAuto(name))]);
  }

  #followSoon(names: Iterable<string>): void {
    for (const name of names) if (!this.#dueSinceMs.has(name)) this.#dueSinceMs.set(name, performance.now());
    if (!this.#dueSinceMs.size || this.#timer || this.#isStopped) return;
    this.#timer = setTimeout(() => this.#follow(), Math.max(GATHER_MS, this.#restUntilMs - performance.now()));
  }

  /** The follower then rests for as long as this took, so that a stream of new VMs leaves time for other work. */
  #follow(): void {
    const { control, longChanges } = this.admissions;
    const startMs = performance.now();
    this.#timer = undefined;
    if (longChanges.isUnderWay) return this.#followSoon([]);
    this.#isFollowing = true;
    try {
      for (const name of this.#dueSinceMs.keys()) if (!this.#mayChange(name)) this.#settle(name, []);
      const due = [...this.#dueSinceMs.keys()];
      const outcomes = due.length ? this.admissions.transact((draft) => this.#draft(draft, due)) : [];
      for (const [name, uncovered] of outcomes) this.#settle(name, uncovered);
      this.#failure = undefined;
    } catch (error) {
      this.#failure = messageOf(error);
      this.log.error(`reservations cannot follow VMs: ${this.#failure}`);
      this.#restUntilMs = startMs + control.timing.intervalMs;
    }
    this.#isFollowing = false;
    this.#restUntilMs = Math.max(this.#restUntilMs, 2 * performance.now() - startMs);
    this.#followSoon([]);
  }

  /** Most reports move nothing, and even an empty change takes time in the number of tenants. */
  #mayChange(name: string): boolean {
    const { control } = this.admissions;
    const tenant = control.tenants.get(name);
    return tenant !== undefined && (this.#isAuto(name) || nextStep(control, tenant, this.#homes) !== undefined);
  }

  /** Places are moved and given up first, so that the room goes to the VMs that have waited longest. */
  #draft(draft: Draft, due: string[]): Map<string, Uncovered[]> {
    const { control } = this.admissions;
    const uncovered = new Map<string, Uncovered[]>();
    for (const tenant of due.flatMap((name) => control.tenants.get(name) ?? [])) {
      if (tenant.spec.covered) releasePlaces(control, draft, tenant, this.#vacancies);
      else {
        // A tenant that has taken a step stays due, and takes its next step in the next change.
        const stuck = movePlaces(control, draft, tenant, this.#homes, this.log);
        if (stuck) uncovered.set(tenant.spec.name, [stuck]);
      }
    }
    for (const name of new Set([...(draft.changes.size ? this.#uncovered.keys() : []), ...due])) {
      const tenant = draft.changes.get(name)?.after ?? control.tenants.get(name);
      if (tenant?.spec.covered) uncovered.set(name, addPlaces(control, draft, tenant));
    }
    return uncovered;
  }

  /** Records that a tenant has been followed, and logs the VMs that are newly without a place. */
  #settle(tenant: string, uncovered: Uncovered[]): void {
    const known = new Set(this.#uncovered.get(tenant)?.map(({ host, vm }) => `${host} ${vm}`));
    for (const { host, vm, reason } of uncovered.filter((each) => !known.has(`${each.host} ${each.vm}`)))
      this.log.warn({ tenant, host, vm }, `a VM is not covered, because the tenant ${reason}`);
    this.#dueSinceMs.delete(tenant);
    if (uncovered.length) this.#uncovered.set(tenant, uncovered);
    else this.#uncovered.delete(tenant);
  }
}
