/** Adds, resizes and removes tenants. Each is stored before it is answered, or changes nothing. */
import { linkExpressible } from '../binding/queues.js';
import { NotFound, present, quote, Refusal } from '../model/errors.js';
import { nameOf } from '../model/fabric.js';
import { formatRate } from '../model/rate.js';
import { checkTenant, type Tenant, type TenantSpec } from '../model/tenant.js';
import { place } from '../placement/place.js';
import type { Control } from './control.js';
import { fabricMismatch, leaseRecord, restoreLease, restoreTenant, tenantRecord } from './records.js';

export type Resize = Partial<Omit<TenantSpec, 'name'>>;

export class Admissions {
  readonly #orders = new Map<string, number>();
  #lastOrder = 0;

  /** Loads the store into `control`. */
  constructor(private readonly control: Control) {
    const { fabric, ledger, store, tenants, leases, peers } = control;
    for (const record of store.contents.tenants) {
      const tenant = restoreTenant(fabric, record);
      ledger.reserve(tenant);
      this.#checkFit(tenant);
      this.#enter(tenant, record.order);
    }
    for (const record of store.contents.leases) {
      leases.add(restoreLease(fabric, record, tenants.get(record.tenant ?? ''), peers.nextGeneration));
    }
  }

  find(name: string): Tenant {
    const tenant = this.control.tenants.get(name);
    if (!tenant) throw new NotFound(`there is no tenant ${quote(name)}`);
    return tenant;
  }

  /** All of them, in order, or none. */
  add(specs: TenantSpec[]): Tenant[] {
    const { ledger, store, tenants } = this.control;
    const placed: Tenant[] = [];
    const firstOrder = this.#lastOrder + 1;
    try {
      for (const spec of specs) {
        if (tenants.has(spec.name)) throw new Refusal(`tenant "${spec.name}" already exists`);
        placed.push(this.#reserve(spec));
      }
      store.write({ tenants: placed.map((tenant, i) => [tenant.spec.name, tenantRecord(tenant, firstOrder + i)]) });
    } catch (error) {
      for (const tenant of placed) ledger.release(tenant);
      throw error;
    }
    placed.forEach((tenant, i) => this.#enter(tenant, firstOrder + i));
    this.control.bind();
    return placed;
  }

  resize(name: string, change: Resize): Tenant {
    const { fabric, ledger } = this.control;
    const before = this.find(name);
    const spec = { ...before.spec, ...change };
    checkTenant(fabric, spec);
    let after: Tenant | undefined;
    ledger.release(before);
    try {
      after = this.#reserve(spec, before);
      this.#replace(before, after);
    } catch (error) {
      if (after) ledger.release(after);
      ledger.reserve(before);
      throw error;
    }
    this.control.bind();
    return after;
  }

  /** Its slots and bandwidth are free at once. Its queue and DSCP follow when its hosts confirm. */
  remove(name: string): void {
    const tenant = this.find(name);
    this.#replace(tenant, undefined);
    this.control.ledger.release(tenant);
    this.control.bind();
  }

  #replace(before: Tenant, after: Tenant | undefined): void {
    const { store, leases, tenants, peers } = this.control;
    const { name } = before.spec;
    const order = present(this.#orders.get(name));
    const lease = leases.of(before);
    store.write({
      tenants: [[name, after && tenantRecord(after, order)]],
      leases: lease ? [[lease.id, leaseRecord({ ...lease, tenant: after })]] : [],
    });
    leases.transfer(before, after, peers.nextGeneration);
    this.control.touch(before);
    if (after) return this.#enter(after, order);
    tenants.delete(name);
    this.#orders.delete(name);
  }

  #enter(tenant: Tenant, order: number): void {
    this.control.tenants.set(tenant.spec.name, tenant);
    this.control.touch(tenant);
    this.#orders.set(tenant.spec.name, order);
    this.#lastOrder = Math.max(this.#lastOrder, order);
  }

  /** Placement leaves room for weights if dedicated tenants can be moved to the shared queue. Pinned ones cannot. */
  #reserve(spec: TenantSpec, before?: Tenant): Tenant {
    const { ledger, leases, peers } = this.control;
    const tenant = place(ledger, spec, before);
    const nowMs = performance.now();
    ledger.reserve(tenant);
    for (const link of tenant.links.keys()) {
      const pinned = leases.on(link).flatMap(({ tenant: holder }) => {
        const node = holder && peers.silentNode(holder.links.keys(), nowMs);
        return node ? [{ node, bps: (holder === before ? tenant : holder).links.get(link) ?? 0 }] : [];
      });
      if (
        pinned[0] &&
        !linkExpressible(
          ledger,
          link,
          pinned.map(({ bps }) => bps),
        )
      ) {
        ledger.release(tenant);
        throw new Refusal(
          `tenant "${spec.name}" needs queues on ${nameOf(link)} to be merged, which must wait until ${pinned[0].node.name} answers`,
        );
      }
    }
    return tenant;
  }

  #checkFit({ spec, hosts, links }: Tenant): void {
    const { ledger } = this.control;
    for (const host of hosts.keys()) {
      if (ledger.freeSlots(host) < 0) throw fabricMismatch(`${host.name} lacks the slots for tenant "${spec.name}"`);
    }
    for (const link of links.keys()) {
      const lackBps = -ledger.freeBps(link);
      if (lackBps > 0) throw fabricMismatch(`${nameOf(link)} lacks ${formatRate(lackBps)} for tenant "${spec.name}"`);
    }
  }
}
