/**
 * allocator/tenants/ admits, changes, moves and restores tenants.
 *
 * Every change to the tenants. Each is stored before it is answered, or changes nothing.
 */
import { linkExpressible } from '../../binding/queues.js';
import { InputError, NotFound, present, quote, Refusal } from '../../model/errors.js';
import { nameOf } from '../../model/fabric.js';
import {
  checkTenant,
  MOST_ALIASES,
  namesOf,
  resized,
  statedOf,
  type Resize,
  type Tenant,
  type TenantSpec,
} from '../../model/tenant.js';
import { asWork, atOnce, mapping, type Work } from '../../model/work.js';
import { Draft, type Change } from '../../placement/draft.js';
import type { Outages } from '../../placement/ledger.js';
import { place, placing, stillFits } from '../../placement/place.js';
import { repairing } from '../../placement/repair.js';
import { Shortage } from '../../placement/shortage.js';
import { forestOf } from '../../placement/trees/forest.js';
import type { Logger } from '../../system/log.js';
import { inSlices } from '../../system/time.js';
import type { Control } from '../control/control.js';
import { remnantRecord, type Remnant } from '../peers/remnants.js';
import { leaseRecord, restoreLease, tenantRecord, type TenantRecord } from '../store/records.js';
import type { Changes } from '../store/store.js';
import { IdempotencyKeys } from './idempotency.js';
import { Quota } from './limits.js';
import { LongChanges } from './long-changes.js';
import { respecify } from './respecify.js';
import { restoringTenants } from './restore.js';

export type Placer = (spec: TenantSpec) => Tenant;
type Editing<T> = (draft: Draft) => Work<T>;

/** What a change stores besides tenants. `outagesAfter` is asked only when the change has its turn. */
interface Extras extends Pick<Changes, 'requests'> {
  outagesAfter?: (before: Outages) => Outages;
}

interface Outcome<T> {
  result: T;
  /** Missing if nothing was stored. */
  changes?: Change[];
}

export class Admissions {
  readonly longChanges: LongChanges;
  /** Tenants that were given another tree, or degraded, because the fabric is not the one that they were stored on. */
  readonly refitted: Tenant[] = [];
  readonly #orders = new Map<string, number>();
  readonly #keys: IdempotencyKeys;
  #lastOrder = 0;

  private constructor(
    readonly control: Control,
    private readonly log: Logger,
  ) {
    this.longChanges = new LongChanges(control);
    this.#keys = new IdempotencyKeys(control.store.contents.requests);
  }

  /** Loads the store into `control`, and writes nothing until `claim`. */
  static *loading(control: Control, log: Logger, force: boolean): Work<Admissions> {
    const { fabric, ledger, store, tenants, leases, publisher } = control;
    const admissions = new Admissions(control, log);
    yield* mapping(yield* restoringTenants(ledger, store.contents, force), ({ tenant, order, changed }) => {
      admissions.#enter(tenant, order);
      if (changed) admissions.refitted.push(tenant);
    });
    yield* mapping(store.contents.leases, (record) =>
      leases.add(restoreLease(fabric, record, tenants.get(record.tenant ?? ''), publisher.nextGeneration)),
    );
    // On a large fabric this would hold up the first admission.
    forestOf(ledger);
    yield;
    return admissions;
  }

  /** Takes the store over from whoever had it. */
  claim(): void {
    const record = (tenant: Tenant) => tenantRecord(tenant, present(this.#orders.get(tenant.spec.name)));
    const { store, tenants } = this.control;
    const withdrawn = store.contents.tenants.filter(({ spec }) => !tenants.has(spec.name));
    store.write({
      tenants: [
        ...withdrawn.map(({ spec }): [string, undefined] => [spec.name, undefined]),
        ...this.refitted.map((tenant): [string, TenantRecord] => [tenant.spec.name, record(tenant)]),
      ],
    });
    for (const after of this.refitted) this.#logHealth({ before: undefined, after });
  }

  find(name: string): Tenant {
    this.longChanges.finish();
    const tenant = this.control.tenants.get(name);
    if (tenant) return tenant;
    const proper = this.control.inventory.nameOf(name);
    throw new NotFound(
      `there is no tenant ${quote(name)}${proper === name ? '' : `; that is an alias of "${proper}"`}`,
    );
  }

  /** For a change that only the fabric file can make to a service. */
  findTenant(name: string): Tenant {
    const tenant = this.find(name);
    if (tenant.spec.service)
      throw new Refusal(`"${name}" is a service; change it in the fabric file, and run "qshare fabric reload"`);
    return tenant;
  }

  readonly #placeNow = (spec: TenantSpec): Tenant => place(this.control.ledger, spec);

  /**
   * The search for hosts is most of an admission. This does it ahead, in a copy of the ledger and between other work.
   * It gives a function that places a tenant as was found, or anew if that no longer fits.
   */
  async searchAhead(specs: TenantSpec[]): Promise<Placer> {
    const { ledger, tenants } = this.control;
    await this.longChanges.settled();
    this.longChanges.finish();
    this.control.reviewCaveats();
    const copy = ledger.copy();
    const found = new Map<TenantSpec, Tenant>();
    function* search(): Work<void> {
      for (const spec of specs.filter(({ name }) => !tenants.has(name))) {
        const tenant = yield* placing(copy, spec);
        copy.reserve(tenant);
        found.set(spec, tenant);
        yield;
      }
    }
    try {
      await inSlices(search());
    } catch (error) {
      // The admission itself finds that again, and says so.
      if (!(error instanceof Shortage)) throw error;
    }
    return (spec) => {
      const tenant = found.get(spec);
      return tenant && stillFits(ledger, tenant) ? tenant : this.#placeNow(spec);
    };
  }

  /** All of them, in order, or none. With a key that has been used, it gives the tenants that were admitted then. */
  add(specs: TenantSpec[], idempotencyKey?: string): Tenant[] {
    return this.#atOnce(this.#adding(specs, idempotencyKey, this.#placeNow));
  }

  addInSlices(specs: TenantSpec[], idempotencyKey: string | undefined, placer: Placer): Promise<Tenant[]> {
    return this.#inSlices(this.#adding(specs, idempotencyKey, placer));
  }

  *#adding(specs: TenantSpec[], idempotencyKey: string | undefined, placer: Placer): Work<Outcome<Tenant[]>> {
    const { tenants } = this.control;
    if (this.#keys.isRepeat(idempotencyKey, specs)) {
      const gone = specs.find(({ name }) => !tenants.has(name));
      if (gone) throw new Refusal(`tenant "${gone.name}" was admitted under this key, and has since been removed`);
      return { result: specs.map(({ name }) => present(tenants.get(name))) };
    }
    const requests = this.#keys.changesFor(idempotencyKey, specs, Date.now());
    const admitting = (draft: Draft) =>
      mapping(specs, (spec) => {
        if (tenants.has(spec.name)) throw new Refusal(`tenant "${spec.name}" already exists`);
        return draft.replace(undefined, () => placer(spec));
      });
    const outcome = yield* this.#transacting(admitting, { requests });
    this.#keys.apply(requests);
    return outcome;
  }

  resize(name: string, change: Resize): Tenant {
    const before = this.findTenant(name);
    const spec = checkTenant(this.control.fabric, resized(statedOf(before.spec), change));
    return this.transact((draft) => respecify(this.control, draft, before, spec));
  }

  /** Its VMs still have the old name, so that becomes an alias. */
  rename(name: string, newName: string): Tenant {
    const before = this.findTenant(name);
    const aliases = namesOf(before.spec).filter((each) => each !== newName);
    if (aliases.length > MOST_ALIASES && newName !== name)
      throw new InputError(
        `tenant "${name}" has ${MOST_ALIASES} aliases, and its name would be one more; keep only those that its VMs use, with "qshare tenant resize ${name} --aliases LIST"`,
      );
    const spec = checkTenant(this.control.fabric, { ...statedOf(before.spec), name: newName, aliases });
    return newName === name ? before : this.transact((draft) => respecify(this.control, draft, before, spec));
  }

  /** Its slots and bandwidth are free at once. Its queue and DSCP follow when its hosts confirm. */
  remove(name: string): void {
    this.transact((draft) => draft.replace(this.findTenant(name), () => undefined));
  }

  /** Stores and applies what `edit` drafts. Any change may have made room for a degraded tenant, so those are retried. */
  transact<T>(edit: (draft: Draft) => T, more: Extras = {}): T {
    return this.#atOnce(this.#transacting(asWork(edit), more));
  }

  /** Says whether `edit` would be accepted, by returning or throwing, and changes nothing. */
  rehearse<T>(edit: (draft: Draft) => T): T {
    return this.#atOnce(this.#rehearsing(asWork(edit)));
  }

  /** As `transact`, or as `rehearse` if it `isDryRun`. */
  transactInSlices<T>(edit: Editing<T>, { isDryRun, ...more }: Extras & { isDryRun?: boolean }): Promise<T> {
    return this.#inSlices(isDryRun ? this.#rehearsing(edit) : this.#transacting(edit, more));
  }

  #atOnce<T>(work: Work<Outcome<T>>): T {
    this.longChanges.finish();
    const startMs = performance.now();
    const outcome = atOnce(work);
    this.#announce(outcome, startMs);
    return outcome.result;
  }

  async #inSlices<T>(work: Work<Outcome<T>>): Promise<T> {
    const startMs = performance.now();
    const { result } = await this.longChanges.run(work, (outcome) => this.#announce(outcome, startMs));
    return result;
  }

  #announce({ changes }: Outcome<unknown>, startMs: number): void {
    if (!changes) return;
    this.control.bindAfter(startMs);
    this.control.emit('change', changes);
  }

  *#transacting<T>(edit: Editing<T>, { outagesAfter, requests }: Extras): Work<Outcome<T>> {
    const { ledger, store, tenants } = this.control;
    const previous = ledger.outages;
    const outages = outagesAfter?.(previous);
    if (outages) ledger.outages = outages;
    const draft = this.#newDraft();
    let result: T;
    let remnants: Remnant[];
    try {
      result = yield* edit(draft);
      this.#checkNames(draft);
      yield;
      yield* repairing(draft, tenants.values());
      if (!draft.changes.size && !outages && !requests) return { result };
      remnants = [...draft.changes.values()].flatMap((change) => this.#remnantOf(change) ?? []);
      yield* store.writing({ ...(yield* this.#recordsOf(draft, remnants)), outages, requests });
    } catch (error) {
      draft.undo();
      if (outages) ledger.outages = previous;
      throw error;
    }
    const changes = [...draft.changes.values()];
    for (const remnant of remnants) this.control.remnants.add(remnant);
    yield* this.#applying(changes);
    if (outages) this.control.touchSwitches();
    return { result, changes };
  }

  *#rehearsing<T>(edit: Editing<T>): Work<Outcome<T>> {
    const draft = this.#newDraft();
    try {
      const result = yield* edit(draft);
      this.#checkNames(draft);
      return { result };
    } finally {
      draft.undo();
    }
  }

  /** No two tenants answer to one name. */
  #checkNames({ changes }: Draft): void {
    const { tenants, inventory } = this.control;
    const claimed = new Map<string, string>();
    for (const { spec } of [...changes.values()].flatMap(({ after }) => after ?? [])) {
      for (const name of namesOf(spec)) {
        const holder = inventory.nameOf(name);
        const rival = claimed.get(name) ?? (tenants.has(holder) && !changes.has(holder) ? holder : undefined);
        if (rival === name) throw new Refusal(`tenant "${name}" already exists`);
        if (rival)
          throw new Refusal(`tenant "${spec.name}" cannot be called "${name}", which is an alias of "${rival}"`);
        claimed.set(name, spec.name);
      }
    }
  }

  #newDraft(): Draft {
    const { ledger, remnants } = this.control;
    this.control.reviewCaveats();
    const quota = new Quota(this.control.tenants.values());
    const draft: Draft = new Draft(ledger, (change) => {
      if (change.after && !change.after.degraded) this.#checkWeights(draft, change.after);
      quota.count(change);
      const remnant = this.#remnantOf(change);
      if (remnant) remnants.withhold(remnant, performance.now());
    });
    return draft;
  }

  #remnantOf(change: Change): Remnant | undefined {
    const { leases, remnants } = this.control;
    return remnants.leftBy(change, !change.before || leases.of(change.before)?.phase !== 'dedicated');
  }

  *#recordsOf({ changes }: Draft, remnants: Remnant[]): Work<Changes> {
    let lastOrder = this.#lastOrder;
    const records = yield* mapping(changes, ([name, { after }]) =>
      after ? [tenantRecord(after, this.#orders.get(name) ?? ++lastOrder)] : [],
    );
    const vacated = [...changes].filter(([name, { after }]) => after?.spec.name !== name);
    return {
      // Of two entries for one name, the later counts.
      tenants: [
        ...vacated.map(([name]): [string, undefined] => [name, undefined]),
        ...records.flat().map((record): [string, TenantRecord] => [record.spec.name, record]),
      ],
      leases: [...changes.values()].flatMap((change) => {
        const lease = change.before && this.control.leases.of(change.before);
        return lease ? [[lease.id, leaseRecord({ ...lease, tenant: change.after })]] : [];
      }),
      remnants: remnants.map((remnant) => [remnant.tenant, remnantRecord(remnant)]),
    };
  }

  *#applying(changes: Change[]): Work<void> {
    const { leases, tenants, publisher, inventory } = this.control;
    const orders = changes.map(({ before }) => before && this.#orders.get(before.spec.name));
    for (const change of changes) {
      const { before, after } = change;
      yield;
      this.#logHealth(change);
      if (!before) continue;
      leases.transfer(before, after, publisher.nextGeneration);
      this.control.touch(before);
      inventory.forgetAliases(before.spec);
      if (after?.spec.name === before.spec.name) continue;
      tenants.delete(before.spec.name);
      this.#orders.delete(before.spec.name);
    }
    for (const [i, { after }] of changes.entries()) {
      if (after) this.#enter(after, orders[i] ?? this.#lastOrder + 1);
      yield;
    }
    if (changes.some(({ before, after }) => before && after && before.spec.name !== after.spec.name)) this.#sort();
  }

  #enter(tenant: Tenant, order: number): void {
    this.control.tenants.set(tenant.spec.name, tenant);
    this.control.inventory.setAliases(tenant.spec);
    this.control.touch(tenant);
    this.control.publisher.awaitWeights(tenant);
    this.#orders.set(tenant.spec.name, order);
    this.#lastOrder = Math.max(this.#lastOrder, order);
  }

  /** A tenant that is renamed keeps its place in the order of admission. */
  #sort(): void {
    const { tenants } = this.control;
    const sorted = [...tenants].sort(([a], [b]) => present(this.#orders.get(a)) - present(this.#orders.get(b)));
    tenants.clear();
    for (const [name, tenant] of sorted) tenants.set(name, tenant);
  }

  #logHealth({ before, after }: Change): void {
    if (!after || Boolean(after.degraded) === Boolean(before?.degraded)) return;
    if (after.degraded) this.log.warn({ tenant: after.spec.name }, `degraded: it ${after.degraded}`);
    else this.log.info({ tenant: after.spec.name }, 'no longer degraded');
  }

  /** Placement leaves room for weights if dedicated tenants can be moved to the shared queue. Frozen ones cannot. */
  #checkWeights(draft: Draft, { spec, links }: Tenant): void {
    const { ledger, leases, peers } = this.control;
    const nowMs = performance.now();
    for (const link of links.keys()) {
      const frozen = leases.on(link).flatMap(({ tenant }) => {
        const holder = tenant && draft.current(tenant);
        const node = holder && peers.silentNode(holder.links.keys(), nowMs);
        return node ? [{ node, holder }] : [];
      });
      const holders = frozen.map(({ holder }) => holder);
      if (!frozen[0] || linkExpressible(ledger, link, holders)) continue;
      const wait = `which must wait until ${frozen[0].node.name} answers`;
      throw new Shortage(spec, `needs queues on ${nameOf(link)} to be merged, ${wait}`);
    }
  }
}
