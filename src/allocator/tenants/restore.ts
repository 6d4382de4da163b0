/** Loads the store onto a fabric, which may have changed since the store was written. */
import { isDeepStrictEqual } from 'node:util';
import type { Lease } from '../../binding/leases.js';
import { Refusal } from '../../model/errors.js';
import { nameOf, type Fabric } from '../../model/fabric.js';
import { formatRate } from '../../model/rate.js';
import { servicesOf, slotsFor, titleOf, type Tenant, type TenantSpec } from '../../model/tenant.js';
import { mapping, type Work } from '../../model/work.js';
import { Draft } from '../../placement/draft.js';
import { Ledger } from '../../placement/ledger.js';
import { membersOf, reconnect, repair } from '../../placement/repair.js';
import { forestOf } from '../../placement/trees/forest.js';
import { Modes } from '../control/modes.js';
import type { Snapshot } from '../control/snapshot.js';
import { restoreLease, restoreTenant, type TenantRecord } from '../store/records.js';
import type { Store } from '../store/store.js';

const mismatch = (what: string, remedy: string) =>
  new Refusal(`the store does not fit the fabric file: ${what}; go back to the old file, and ${remedy}`);

function restoreOnHosts(ledger: Ledger, record: TenantRecord): Tenant {
  const { name } = record.spec;
  const gone = record.hosts.find(({ host }) => !ledger.fabric.hosts.has(host));
  if (gone) {
    const remedy = `drain that host first; or, if it has a new name, give it "formerly: ${gone.host}"`;
    throw mismatch(`tenant "${name}" has VMs on ${gone.host}, which is not in it`, remedy);
  }
  const tenant = restoreTenant(ledger.fabric, record);
  for (const [host, vms] of tenant.hosts) {
    if (ledger.freeSlots(host) >= slotsFor(tenant.spec, vms)) continue;
    throw mismatch(`${host.name} lacks the slots for tenant "${name}"`, 'drain that host first');
  }
  return tenant;
}

/** What keeps a tenant from the tree that it had. */
function obstacle(ledger: Ledger, record: TenantRecord, { spec, links }: Tenant): string | undefined {
  if (links.size < record.links.length) return `${titleOf(spec)} uses a link that is not in it`;
  for (const [link, reservation] of links) {
    const lackBps = ledger.lackBps(link, reservation);
    if (lackBps > 0) return `${nameOf(link)} lacks ${formatRate(lackBps)} for ${titleOf(spec)}`;
  }
  return undefined;
}

export interface Restored {
  snapshot: Snapshot;
  leases: Lease[];
  /** Each tenant's place in the order of admission. */
  orders: WeakMap<Tenant, number>;
  lastOrder: number;
  /** Tenants that are no longer as the store has them, because the fabric is not the one that they were stored on. */
  refitted: Tenant[];
  /** The names of stored services that the fabric file no longer has. */
  withdrawn: string[];
}

/** The fabric file has the last word on services. A stored service counts only while the file describes it alike. */
function sortOutServices(records: TenantRecord[], services: TenantSpec[]) {
  const namesake = records.find(({ spec }) => !spec.service && services.some(({ name }) => name === spec.name));
  if (namesake)
    throw mismatch(`service "${namesake.spec.name}" has the name of a tenant`, 'give the service another name');
  const kept = records.filter(
    ({ spec }) => !spec.service || services.some((service) => isDeepStrictEqual(service, spec)),
  );
  return { kept, added: services.filter(({ name }) => !kept.some(({ spec }) => spec.name === name)) };
}

/** A new service comes after every stored tenant, and takes nothing from them. */
function* admitService(draft: Draft, spec: TenantSpec, force: boolean): Work<Tenant> {
  const blank = { spec, hosts: new Map(), links: new Map() };
  const service = yield* reconnect(draft, blank, membersOf(draft.ledger, blank), true);
  if (service.degraded && !force) {
    const remedy = 'lower its guarantee, make room, or accept less with "qshare fabric reload --force"';
    throw new Refusal(`${titleOf(spec)} ${service.degraded}; ${remedy}`);
  }
  return service;
}

/**
 * Older tenants keep their trees first, and the others are given new ones. A slip in the file must not cost a tenant its
 * guarantee, so a fabric that would degrade one is refused unless `force`d.
 */
export function* restore(fabric: Fabric, store: Store, force: boolean): Work<Restored> {
  store.followRenames(fabric);
  const { tenants: records, leases, outages, modes } = store.contents;
  const draft = new Draft(new Ledger(fabric));
  const { ledger } = draft;
  ledger.outages = outages;
  const { kept, added } = sortOutServices(records, servicesOf(fabric));
  const entries = yield* mapping(kept, (record) => {
    const stored = restoreOnHosts(ledger, record);
    const cause = obstacle(ledger, record, stored);
    const held = cause ? { ...stored, links: new Map() } : stored;
    ledger.reserve(held);
    return { record, stored, held, cause };
  });

  for (const { stored, held, cause } of entries) {
    if (!cause) continue;
    ledger.release(held);
    yield* reconnect(draft, { ...stored, degraded: undefined }, stored, true);
  }
  yield* repair(
    draft,
    entries.map(({ stored }) => stored),
  );

  const orders = new Map<Tenant, number>();
  const refitted: Tenant[] = [];
  for (const { record, stored, cause } of entries) {
    const tenant = draft.current(stored) ?? stored;
    if (tenant.degraded && !stored.degraded && !force) {
      const what = `${cause ?? `${titleOf(tenant.spec)} loses its tree`}, and no other tree has room`;
      throw mismatch(what, 'make room first, or accept degraded tenants with "qshare fabric reload --force"');
    }
    orders.set(tenant, record.order);
    if (tenant !== stored) refitted.push(tenant);
  }
  let lastOrder = records.at(-1)?.order ?? 0;
  for (const spec of added) {
    const service = yield* admitService(draft, spec, force);
    orders.set(service, ++lastOrder);
    refitted.push(service);
  }
  const tenants = new Map([...orders.keys()].map((tenant) => [tenant.spec.name, tenant]));
  yield;
  // On a large fabric, exploring the trees would hold up the first admission.
  forestOf(ledger);
  return {
    snapshot: { fabric, ledger, tenants, modes: Modes.restore(fabric, modes) },
    leases: yield* mapping(leases, (record) => restoreLease(fabric, record, tenants.get(record.tenant ?? ''))),
    orders: new WeakMap(orders),
    lastOrder,
    refitted,
    withdrawn: records.map(({ spec }) => spec.name).filter((name) => !tenants.has(name)),
  };
}
