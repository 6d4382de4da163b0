/**
 * allocator/tenants/ admits, changes, moves and restores tenants.
 *
 * Every change to the tenants is drafted, then stored, and only then takes effect and is answered.
 */
import { present, Refusal } from '../../model/errors.js';
import type { Tenant, TenantSpec } from '../../model/tenant.js';
import { mapping, type Work } from '../../model/work.js';
import type { Change, Draft } from '../../placement/draft.js';
import type { Outages } from '../../placement/ledger.js';
import { place } from '../../placement/place.js';
import { repair } from '../../placement/repair.js';
import type { Impact } from '../../protocol/api/answers.js';
import type { Logger } from '../../system/log.js';
import { inSlices, mapInSlices } from '../../system/time.js';
import type { Control } from '../control/control.js';
import type { Situation } from '../control/situation.js';
import type { Snapshot } from '../control/snapshot.js';
import type { Job, Turn } from '../control/writer.js';
import { remnantRecord, type Remnant } from '../peers/remnants.js';
import { leaseRecord, tenantRecord, type RequestRecord } from '../store/records.js';
import { IdempotencyKeys, type KeyedRequest } from './idempotency.js';
import type { Restored } from './restore.js';
import { checkNames, newDraft, remnantOf } from './vetting.js';

/** An edit changes nothing but its draft, since it runs again if a repair overtakes it. */
export type Edit<T> = (now: Situation, draft: Draft) => Work<T>;

/** What a change stores besides tenants. */
interface Extras {
  outages?: (before: Outages) => Partial<Outages>;
  request?: KeyedRequest | undefined;
}

/** The edit of a change that leaves everything to the repair that follows each edit. */
function* noEdit(_: Situation, draft: Draft): Work<Draft> {
  yield;
  return draft;
}

export function impactOf({ ledger, tenants }: Snapshot, changed: Tenant[]): Impact {
  return {
    ...ledger.outages,
    rerouted: changed.filter(({ degraded }) => !degraded).map(({ spec }) => spec.name),
    degraded: [...tenants.values()].flatMap(({ spec, degraded }) =>
      degraded ? [{ tenant: spec.name, reason: degraded }] : [],
    ),
  };
}

/** A tenant that is renamed keeps its place in the order of admission. */
function tenantsAfter({ changes }: Draft, tenants: Snapshot['tenants']): Snapshot['tenants'] {
  const next = new Map<string, Tenant>();
  for (const [name, tenant] of tenants) {
    const { after } = changes.get(name) ?? { after: tenant };
    if (after) next.set(after.spec.name, after);
  }
  for (const { before, after } of changes.values()) if (after && !before) next.set(after.spec.name, after);
  return next;
}

const entriesOf = (remnants: Remnant[]) => remnants.map((each) => [each.tenant, remnantRecord(each)] as const);

export class Admissions {
  /** Each tenant's place in the order of admission. */
  readonly #orders: WeakMap<Tenant, number>;
  readonly #keys: IdempotencyKeys;
  #lastOrder: number;
  /** Until `claim`. */
  #restored: Restored | undefined;

  constructor(
    readonly control: Control,
    restored: Restored,
    requests: RequestRecord[],
    private readonly log: Logger,
    private readonly onChange: (draft: Draft) => void,
  ) {
    this.#restored = restored;
    this.#orders = restored.orders;
    this.#lastOrder = restored.lastOrder;
    this.#keys = new IdempotencyKeys(requests);
  }

  /** Takes the store over from whoever had it. */
  claim(): Promise<void> {
    const { inventory, leases, tenants, writer } = this.control;
    const { refitted, withdrawn, leases: held } = present(this.#restored);
    this.#restored = undefined;
    return writer.run(async ({ store }) => {
      await mapInSlices(held, (lease) => leases.add(lease));
      await mapInSlices(tenants.values(), (tenant) => {
        inventory.setAliases(tenant.spec);
        this.#expect(tenant);
      });
      await store.write({ tenants: this.#tenantEntriesOf(withdrawn, refitted) });
      for (const after of refitted) this.#logHealth({ before: undefined, after });
    });
  }

  /** All of them, in order, or none. With a key that has been used, it gives the tenants that were admitted then. */
  add(specs: TenantSpec[], key?: string): Promise<Tenant[]> {
    const request = key === undefined ? undefined : { key, specs };
    const isRepeat = () => request !== undefined && this.#keys.isRepeat(request);
    function* admit({ tenants }: Situation, draft: Draft): Work<Tenant[]> {
      if (isRepeat()) {
        const gone = specs.find(({ name }) => !tenants.has(name));
        if (gone) throw new Refusal(`tenant "${gone.name}" was admitted under this key, and has since been removed`);
        return specs.map(({ name }) => present(tenants.get(name)));
      }
      const admitted: Tenant[] = [];
      for (const spec of specs) {
        if (tenants.has(spec.name)) throw new Refusal(`tenant "${spec.name}" already exists`);
        admitted.push(yield* draft.replace(undefined, place(draft.ledger, spec)));
      }
      return admitted;
    }
    return this.transact(admit, { request });
  }

  /** Stores and applies what `edit` drafts. Any change may have made room for a degraded tenant, so those are retried. */
  transact<T>(edit: Edit<T>, extras: Extras = {}): Promise<T> {
    return this.control.writer.change(() => this.#search(edit, extras));
  }

  /** Tries the degraded tenants again. */
  async retry(): Promise<void> {
    await this.transact(noEdit);
  }

  /** Changes what is out of service, ahead of every other change, and moves the tenants that this concerns. */
  async repair(outages: NonNullable<Extras['outages']>): Promise<Impact> {
    const draft = await this.control.writer.repair(() => this.#search(noEdit, { outages }));
    return impactOf(this.control, draft.changed);
  }

  /** Says whether `edit` would be accepted, by resolving or failing. It changes nothing, and waits for nothing. */
  async rehearse<T>(edit: Edit<T>): Promise<T> {
    const now = this.control.situation;
    const draft = newDraft(now);
    const result = await inSlices(edit(now, draft));
    checkNames(now, draft);
    return result;
  }

  *#search<T>(edit: Edit<T>, { outages, request }: Extras): Work<Job<T>> {
    const now = this.control.situation;
    const draft = newDraft(now, outages && { ...now.ledger.outages, ...outages(now.ledger.outages) });
    const result = yield* edit(now, draft);
    checkNames(now, draft);
    yield;
    yield* repair(draft, now.tenants.values());
    return async (turn) => {
      await this.#commit(turn, draft, request);
      return result;
    };
  }

  async #commit({ store, swap }: Turn, draft: Draft, request: KeyedRequest | undefined): Promise<void> {
    const { control } = this;
    const { fabric, inventory, leases, peers, publisher } = control;
    const changes = [...draft.changes.values()];
    const outages = draft.ledger.outages === control.ledger.outages ? undefined : draft.ledger.outages;
    const requests = request ? this.#keys.changesFor(request, Date.now()) : [];
    if (!changes.length && !outages && !requests.length) return;

    const greetings = peers.greeted.size;
    const leftBy = (change: Change) => remnantOf(control, draft, change) ?? [];
    let remnants = (await mapInSlices(changes, leftBy)).flat();
    const records = await inSlices(this.#recordsOf(draft));
    await store.write({ ...records, remnants: entriesOf(remnants), outages, requests });

    // Nodes are marked before the swap, so that no reader finds a new tenant on nodes that seem to be up to date.
    await mapInSlices(changes, (change) => {
      if (change.before) control.touchTenant(change.before);
      if (change.after) this.#expect(change.after);
      this.#logHealth(change);
    });
    // Pins follow what is in service.
    if (outages) publisher.touch(fabric.switches.values());
    if (peers.greeted.size !== greetings) {
      // A host that has connected meanwhile was given the old state, and so holds what the change gives up.
      remnants = changes.flatMap(leftBy);
      store.stage({ remnants: entriesOf(remnants) });
    }

    for (const remnant of remnants) {
      control.remnants.add(remnant);
      control.touchQueues([...remnant.links.keys()]);
    }
    for (const { before, after } of changes) {
      if (!before) continue;
      leases.transfer(before, after, publisher.nextGeneration);
      inventory.forgetAliases(before.spec);
    }
    for (const { spec } of draft.changed) inventory.setAliases(spec);
    this.#keys.apply(requests);
    swap({ ledger: draft.ledger.copy(), tenants: tenantsAfter(draft, control.tenants) });
    this.onChange(draft);
  }

  *#recordsOf({ changes, changed }: Draft) {
    const leases = yield* mapping(changes.values(), ({ before, after }) => {
      if (after) this.#orders.set(after, before ? present(this.#orders.get(before)) : ++this.#lastOrder);
      const lease = before && this.control.leases.of(before);
      return lease ? [[lease.id, leaseRecord({ ...lease, tenant: after })] as const] : [];
    });
    const vacated = [...changes].flatMap(([name, { after }]) => (after?.spec.name === name ? [] : name));
    return { tenants: this.#tenantEntriesOf(vacated, changed), leases: leases.flat() };
  }

  /** Of two entries for one name, the later counts. */
  *#tenantEntriesOf(vacated: string[], tenants: Tenant[]) {
    for (const name of vacated) yield [name, undefined] as const;
    for (const each of tenants) yield [each.spec.name, tenantRecord(each, present(this.#orders.get(each)))] as const;
  }

  #expect(tenant: Tenant): void {
    this.control.touchTenant(tenant);
    this.control.publisher.awaitWeights(tenant);
  }

  #logHealth({ before, after }: Change): void {
    if (!after || Boolean(after.degraded) === Boolean(before?.degraded)) return;
    if (after.degraded) this.log.warn({ tenant: after.spec.name }, `degraded: it ${after.degraded}`);
    else this.log.info({ tenant: after.spec.name }, 'no longer degraded');
  }
}
