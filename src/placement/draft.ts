import type { Tenant } from '../model/tenant.js';
import type { Ledger } from './ledger.js';

/** A tenant as it was when the draft began, and as it is now. One of them is missing if it came or went. */
export interface Change {
  before: Tenant | undefined;
  after: Tenant | undefined;
}

/** Changes that are in the ledger, so that each sees the ones before it, and that can be taken back together. */
export class Draft {
  /** By the name that the tenant had when the draft began. */
  readonly changes = new Map<string, Change>();
  /** That name, of the versions that this draft has made. */
  readonly #firstNames = new WeakMap<Tenant, string>();

  /** `vet` sees each change once it is in the ledger, and may throw to refuse it. */
  constructor(
    readonly ledger: Ledger,
    private readonly vet: (change: Change) => void = () => undefined,
  ) {}

  /** What has become of a tenant. */
  current(tenant: Tenant): Tenant | undefined {
    const change = this.changes.get(this.#firstNameOf(tenant));
    return change ? change.after : tenant;
  }

  /** Calls `make` with `before` out of the ledger. If it throws, nothing has changed. */
  replace<T extends Tenant | undefined>(before: Tenant | undefined, make: () => T): T {
    let after: T | undefined;
    if (before) this.ledger.release(before);
    this.ledger.replaced = before;
    try {
      after = make();
    } finally {
      this.ledger.replaced = undefined;
      if (before) this.ledger.reserve(before);
    }
    const known = before ?? after;
    if (!known || after === before) return after;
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
    return after;
  }

  undo(): void {
    for (const { before, after } of this.changes.values()) this.#swap(after, before);
    this.changes.clear();
  }

  #firstNameOf(tenant: Tenant): string {
    return this.#firstNames.get(tenant) ?? tenant.spec.name;
  }

  #swap(leaving: Tenant | undefined, coming: Tenant | undefined): void {
    if (leaving) this.ledger.release(leaving);
    if (coming) this.ledger.reserve(coming);
  }
}
