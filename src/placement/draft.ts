import type { Tenant } from '../model/tenant.js';
import type { Work } from '../model/work.js';
import type { Ledger } from './ledger.js';

/** A tenant as it was when the draft began, and as it is now. `before` is missing if it came, and `after` if it went. */
export interface Change {
  before: Tenant | undefined;
  after: Tenant | undefined;
}

/** Changes to a copy of a ledger, each of which sees the ones before it. A draft that is not wanted is simply dropped. */
export class Draft {
  readonly ledger: Ledger;
  /** By the name that the tenant had when the draft began. */
  readonly changes = new Map<string, Change>();
  /** That name, for each version of a tenant that this draft has made. */
  readonly #firstNames = new WeakMap<Tenant, string>();

  /** `vet` sees each change once it is in the draft's ledger, and may throw to refuse it. */
  constructor(
    base: Ledger,
    private readonly vet: (change: Change) => void = () => undefined,
  ) {
    this.ledger = base.copy();
  }

  /** What has become of a tenant. */
  current(tenant: Tenant): Tenant | undefined {
    const change = this.changes.get(this.#firstNameOf(tenant));
    return change ? change.after : tenant;
  }

  /** Runs `search` with `before` out of the ledger, and takes the tenant that it finds. If it throws, nothing has changed. */
  *replace(before: Tenant | undefined, search: Work<Tenant>): Work<Tenant> {
    let after: Tenant;
    this.#swap(before, undefined);
    this.ledger.replaced = before;
    try {
      after = yield* search;
    } finally {
      this.ledger.replaced = undefined;
      this.#swap(undefined, before);
    }
    this.set(before, after);
    yield;
    return after;
  }

  /** Puts `after` in the place of `before`, whether or not it fits. */
  set(before: Tenant | undefined, after: Tenant | undefined): void {
    const known = before ?? after;
    if (!known || after === before) return;
    const name = this.#firstNameOf(known);
    if (after) this.#firstNames.set(after, name);

    const earlier = this.changes.get(name);
    this.#swap(before, after);
    const change = { before: earlier ? earlier.before : before, after };
    this.changes.set(name, change);
    try {
      this.vet(change);
    } catch (error) {
      this.#swap(after, before);
      if (earlier) this.changes.set(name, earlier);
      else this.changes.delete(name);
      throw error;
    }
  }

  /** The tenants that the draft has admitted or changed. */
  get changed(): Tenant[] {
    return [...this.changes.values()].flatMap(({ after }) => after ?? []);
  }

  #firstNameOf(tenant: Tenant): string {
    return this.#firstNames.get(tenant) ?? tenant.spec.name;
  }

  #swap(leaving: Tenant | undefined, coming: Tenant | undefined): void {
    if (leaving) this.ledger.release(leaving);
    if (coming) this.ledger.reserve(coming);
  }
}
