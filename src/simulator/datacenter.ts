/** A fabric with tenants, run by the allocator's own placement and binding. Hosts and switches obey at once. */
import { allocateQueues, type Binding } from '../binding/queues.js';
import { score } from '../binding/score.js';
import { Refusal } from '../model/errors.js';
import type { Fabric, Link } from '../model/fabric.js';
import type { Tenant, TenantSpec } from '../model/tenant.js';
import { atOnce } from '../model/work.js';
import { Ledger } from '../placement/ledger.js';
import { place } from '../placement/place.js';
import { placeLiterally } from './literal.js';

function placeExactly(ledger: Ledger, spec: TenantSpec): Tenant | undefined {
  try {
    return atOnce(place(ledger, spec));
  } catch (error) {
    if (error instanceof Refusal) return undefined;
    throw error;
  }
}

const PLACERS = { qshare: placeExactly, literal: placeLiterally };
export type Algorithm = keyof typeof PLACERS;

export class Datacenter {
  readonly ledger: Ledger;
  readonly slots: number;
  /** In the order of admission. */
  readonly tenants = new Set<Tenant>();
  bindings = new Map<Tenant, Binding>();
  vms = 0;
  requests = 0;
  refusals = 0;
  readonly #changed = new Set<Link>();

  constructor(
    fabric: Fabric,
    private readonly algorithm: Algorithm,
  ) {
    this.ledger = new Ledger(fabric);
    this.slots = [...fabric.hosts.values()].reduce((sum, { slots }) => sum + slots, 0);
  }

  admit(spec: TenantSpec): Tenant | undefined {
    const tenant = PLACERS[this.algorithm](this.ledger, spec);
    this.requests++;
    if (!tenant) {
      this.refusals++;
      return undefined;
    }
    this.ledger.reserve(tenant);
    this.tenants.add(tenant);
    this.vms += spec.vms;
    for (const link of tenant.links.keys()) this.#changed.add(link);
    return tenant;
  }

  remove(tenant: Tenant): void {
    this.ledger.release(tenant);
    this.tenants.delete(tenant);
    this.vms -= tenant.spec.vms;
  }

  /** One round of Algorithm 2, starting from what the last one left. */
  bind(busy: ReadonlySet<Tenant>): void {
    const candidates = [...this.tenants].map((tenant) => ({
      tenant,
      score: score(tenant, Number(busy.has(tenant))),
      binding: this.bindings.get(tenant),
    }));
    this.bindings = allocateQueues(this.ledger, { candidates, changed: this.#changed });
    this.#changed.clear();
  }
}
