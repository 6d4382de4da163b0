/** How much one allocator serves. A tenant is not admitted past these, and does not grow past them. A tenant that is stored stays. */
import { sum } from 'd3-array';
import type { Tenant } from '../../model/tenant.js';
import type { Change } from '../../placement/draft.js';
import { Shortage } from '../../placement/shortage.js';
import { MOST_LISTED_HOSTS } from '../../protocol/rosters.js';

type Tenants = ReadonlyMap<string, Tenant>;

interface Limit {
  most: number;
  what: string;
  countOf: (tenant: Tenant) => number;
}

const LIMITS: Limit[] = [
  { most: 20_000, what: 'tenants', countOf: () => 1 },
  { most: 1_000_000, what: 'links of tenants', countOf: ({ links }) => links.size },
  {
    // Each of these hosts has all the others in its state.
    most: 4_000_000,
    what: `pairs of hosts in tenants of up to ${MOST_LISTED_HOSTS} hosts`,
    countOf: ({ hosts: { size } }) => (size <= MOST_LISTED_HOSTS ? size * size : 0),
  },
];

/** The drafts of one snapshot start from the same totals. */
const totalsOf = new WeakMap<Tenants, number[]>();

/** Counts one draft's changes against the limits. */
export class Quota {
  #totals: number[];
  /** By a tenant's name: the version of it that is counted, where the draft has changed it. */
  readonly #counted = new Map<string, Tenant | undefined>();

  constructor(tenants: Tenants) {
    this.#totals = totalsOf.get(tenants) ?? LIMITS.map(({ countOf }) => sum(tenants.values(), countOf));
    totalsOf.set(tenants, this.#totals);
  }

  /** Throws a Shortage, and counts nothing, if the change adds hosts and passes a limit. */
  count({ before: first, after }: Change): void {
    const { name = '' } = (first ?? after)?.spec ?? {};
    const before = this.#counted.has(name) ? this.#counted.get(name) : first;
    const isGrowth = after && !after.spec.service && (!before || after.hosts.size > before.hosts.size);
    this.#totals = LIMITS.map(({ most, what, countOf }, i) => {
      const more = (after ? countOf(after) : 0) - (before ? countOf(before) : 0);
      const total = (this.#totals[i] ?? 0) + more;
      if (isGrowth && more > 0 && total > most)
        throw new Shortage(after.spec, `would make ${total} ${what}, and the allocator's limit is ${most}`);
      return total;
    });
    this.#counted.set(name, after);
  }
}
