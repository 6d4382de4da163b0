/**
 * Makes the reservation of each tenant with `vms: auto` match the VMs that hosts report.
 *
 * It compares states and hears no events, so reports that are late, repeated or lost all lead to the same place. A VM
 * that has a place never loses it to one that has none. A host gives a place up by its own word that the VM has left, or
 * by being out of service.
 */
import { identityOf, isOfGuest, isOwedPlace, placesOf, withPlaces, type Place } from '../../model/tenants/auto.js';
import { messageOf, present } from '../../model/errors.js';
import { pinsOf, type Tenant } from '../../model/tenant.js';
import type { Change, Draft } from '../../placement/draft.js';
import { place } from '../../placement/place.js';
import { reconnect } from '../../placement/repair.js';
import { Shortage } from '../../placement/shortage.js';
import type { Uncovered } from '../../protocol/api/answers.js';
import type { Logger } from '../../system/log.js';
import type { Admissions } from './admissions.js';

/** VMs start in bursts, and one change can cover them all. */
const GATHER_MS = 10;
/** A VM that has waited for longer than this is not about to be covered. */
const PENDING_MS = 5000;

const keyOf = ({ host, id }: Place) => `${host} ${id}`;

export class AutoTenants {
  /** By tenant, with the one that has waited longest first. */
  readonly #uncovered = new Map<string, Uncovered[]>();
  /** By tenant, and then by place: since when no VM has been in it. */
  readonly #vacancies = new Map<string, Map<string, number>>();
  /** By tenant: since when a change of its VMs has waited to be followed. */
  readonly #due = new Map<string, number>();
  /** Why the last attempt to follow them failed. */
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
    control.on('inventory', (names) => this.#review(names));
    control.on('change', (changes) => this.#onChange(changes));
    control.on('interval', () => this.#review([...this.#uncovered.keys(), ...this.#vacancies.keys()]));
    this.#review(control.tenants.keys());
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
  }

  uncoveredOf(tenant: Tenant): Uncovered[] {
    const { name } = tenant.spec;
    if (!this.waitedMsOf(name)) return this.#uncovered.get(name) ?? [];
    const reason = `cannot be given a place for it: ${this.#failure ?? 'the allocator is busy with a long change'}`;
    return this.#waitingOf(tenant).map(({ host, id }) => ({ host, vm: id, reason }));
  }

  /** Hosts have just reported a change of its VMs, which has yet to be looked at. */
  isDue(name: string): boolean {
    return this.#due.has(name) && !this.waitedMsOf(name);
  }

  /** For how long a change of its VMs has waited, if that is too long, and otherwise 0. */
  waitedMsOf(name: string): number {
    const waitedMs = performance.now() - (this.#due.get(name) ?? Infinity);
    return waitedMs < PENDING_MS ? 0 : waitedMs;
  }

  /** Any change may have made room. One that took a host out of service has changed the tenants that are on it. */
  #onChange(changes: Change[]): void {
    if (this.#isFollowing) return;
    const names = changes.flatMap(({ before, after }) =>
      [before ?? [], after ?? []].flat().map(({ spec }) => spec.name),
    );
    this.#review([...this.#uncovered.keys(), ...(changes.length ? names : this.admissions.control.tenants.keys())]);
  }

  #review(names: Iterable<string>): void {
    for (const name of names) {
      if (this.admissions.control.tenants.get(name)?.spec.covered) {
        if (!this.#due.has(name)) this.#due.set(name, performance.now());
      } else {
        this.#due.delete(name);
        this.#uncovered.delete(name);
        this.#vacancies.delete(name);
      }
    }
    if (!this.#due.size || this.#timer || this.#isStopped) return;
    this.#timer = setTimeout(() => this.#follow(), Math.max(GATHER_MS, this.#restUntilMs - performance.now()));
  }

  /** It rests for as long as it took, so that a stream of new VMs leaves the allocator time for the rest. */
  #follow(): void {
    const startMs = performance.now();
    this.#timer = undefined;
    if (this.admissions.longChanges.isUnderWay) return this.#review([]);
    const before = new Map(this.#due);
    const due = [...before.keys()];
    this.#due.clear();
    const uncoveredBefore = new Map(this.#uncovered);
    this.#isFollowing = true;
    try {
      this.admissions.transact((draft) => {
        for (const tenant of this.#tenantsIn(draft, due)) this.#release(draft, tenant, startMs);
        const waiting = draft.changes.size ? this.#uncovered.keys() : [];
        for (const tenant of this.#tenantsIn(draft, [...waiting, ...due])) this.#cover(draft, tenant);
      });
      this.#failure = undefined;
    } catch (error) {
      this.#failure = messageOf(error);
      this.log.error(`reservations cannot follow VMs: ${this.#failure}`);
      for (const [name, uncovered] of uncoveredBefore) this.#uncovered.set(name, uncovered);
      for (const [name, sinceMs] of before) this.#due.set(name, sinceMs);
      this.#restUntilMs = startMs + this.admissions.control.timing.intervalMs;
      this.#review([]);
    }
    this.#isFollowing = false;
    this.#restUntilMs = Math.max(this.#restUntilMs, 2 * performance.now() - startMs);
  }

  #tenantsIn(draft: Draft, names: string[]): Tenant[] {
    const tenants = [...new Set(names)].flatMap((name) => this.admissions.control.tenants.get(name) ?? []);
    return tenants.flatMap((tenant) => (tenant.spec.covered && draft.current(tenant)) ?? []);
  }

  /** Where its VMs are, with the earliest to have started first. Nothing runs on a host that is out of service. */
  #sightingsOf({ spec }: Tenant): Place[] {
    const { inventory, ledger } = this.admissions.control;
    const hosts = inventory.hostsOf(spec.name).filter((host) => !ledger.isCutOff(host));
    const sightings = hosts.flatMap((host) =>
      inventory
        .vmsOf(spec.name, host)
        .filter(({ id }) => id === undefined || isOwedPlace(spec, id))
        .map(({ id = '', domain }) => ({ host: host.name, id, sinceMs: domain?.sinceMs ?? Number.MAX_VALUE })),
    );
    return [...new Map(sightings.sort((a, b) => a.sinceMs - b.sinceMs).map((each) => [keyOf(each), each])).values()];
  }

  /** Those of its VMs that have no place. */
  #waitingOf(tenant: Tenant): Place[] {
    const held = new Set(placesOf(tenant.spec).map(keyOf));
    return this.#sightingsOf(tenant).filter((each) => !held.has(keyOf(each)));
  }

  /** A VM that has stopped keeps its place for a while, in case it is rebooting. One that has moved or been detached does not. */
  #release(draft: Draft, tenant: Tenant, nowMs: number): void {
    const { fabric, peers, timing, ledger } = this.admissions.control;
    const { name } = tenant.spec;
    const sightings = this.#sightingsOf(tenant);
    const occupied = new Set(sightings.map(keyOf));
    const running = new Set(sightings.map(identityOf));
    const wasDetached = ({ host: hostName, id }: Place) => {
      const host = present(fabric.hosts.get(hostName));
      const { report } = peers.host(host);
      return !isOfGuest(id) && report !== undefined && !report.absent?.includes(id) && !ledger.isCutOff(host);
    };
    const vacancies = new Map<string, number>();
    const places = placesOf(tenant.spec);
    const kept = places.filter((each) => {
      if (occupied.has(keyOf(each))) return true;
      const sinceMs = this.#vacancies.get(name)?.get(keyOf(each)) ?? nowMs;
      if (running.has(identityOf(each)) || wasDetached(each) || nowMs - sinceMs >= timing.keepPlaceMs) return false;
      return vacancies.set(keyOf(each), sinceMs);
    });
    if (vacancies.size) this.#vacancies.set(name, vacancies);
    else this.#vacancies.delete(name);
    if (kept.length === places.length) return;
    const spec = withPlaces(tenant.spec, kept);
    reconnect(draft, tenant, { spec, hosts: pinsOf(fabric, spec) });
  }

  #cover(draft: Draft, before: Tenant): void {
    const { name } = before.spec;
    const waiting = this.#waitingOf(before);
    let tenant = before;
    /** Gives the reason if they do not fit. */
    const add = (places: Place[]): string | undefined => {
      const spec = withPlaces(tenant.spec, [...placesOf(tenant.spec), ...places]);
      try {
        tenant = draft.replace(tenant, () => place(draft.ledger, spec, tenant));
        return undefined;
      } catch (error) {
        if (error instanceof Shortage) return error.reason;
        throw error;
      }
    };
    const uncovered = waiting.length && add(waiting) ? addEach(waiting, placesOf(before.spec), add) : [];
    const known = new Set(this.#uncovered.get(name)?.map(({ host, vm }) => keyOf({ host, id: vm })));
    for (const { host, vm, reason } of uncovered) {
      if (!known.has(keyOf({ host, id: vm })))
        this.log.warn({ tenant: name, host, vm }, `a VM has only best effort, because the tenant ${reason}`);
    }
    if (uncovered.length) this.#uncovered.set(name, uncovered);
    else this.#uncovered.delete(name);
  }
}

/** A host that has no room for one VM has none for the next. One that is migrating is another case: it adds less. */
function addEach(waiting: Place[], held: Place[], add: (places: Place[]) => string | undefined): Uncovered[] {
  const placed = new Set(held.map(identityOf));
  const reasons = new Map<string, string | undefined>();
  return waiting.flatMap((each) => {
    const kind = `${each.host} ${placed.has(identityOf(each))}`;
    const reason = reasons.get(kind) ?? add([each]);
    reasons.set(kind, reason);
    if (!reason) placed.add(identityOf(each));
    return reason ? { host: each.host, vm: each.id, reason } : [];
  });
}
