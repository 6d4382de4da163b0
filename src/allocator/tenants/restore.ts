/** Loads the store onto a fabric, which may have changed since the store was written. */
import { isDeepStrictEqual } from 'node:util';
import { Refusal } from '../../model/errors.js';
import { nameOf } from '../../model/fabric.js';
import { formatRate } from '../../model/rate.js';
import { servicesOf, slotsFor, titleOf, type Tenant, type TenantSpec } from '../../model/tenant.js';
import { mapping, type Work } from '../../model/work.js';
import { Draft } from '../../placement/draft.js';
import type { Ledger } from '../../placement/ledger.js';
import { reconnect, repairing, membersOf } from '../../placement/repair.js';
import { restoreTenant, type Contents, type TenantRecord } from '../store/records.js';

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
  tenant: Tenant;
  order: number;
  /** It is no longer as the store has it. */
  changed: boolean;
}

/** The fabric file has the last word on services. A stored one counts only while the file describes it alike. */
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
function admitService(draft: Draft, spec: TenantSpec, force: boolean): Tenant {
  const blank = { spec, hosts: new Map(), links: new Map() };
  const service = reconnect(draft, blank, membersOf(draft.ledger, blank), true);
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
export function* restoringTenants(
  ledger: Ledger,
  { tenants: records, outages }: Contents,
  force: boolean,
): Work<Restored[]> {
  ledger.outages = outages;
  const { kept, added } = sortOutServices(records, servicesOf(ledger.fabric));
  const entries = yield* mapping(kept, (record) => {
    const stored = restoreOnHosts(ledger, record);
    const cause = obstacle(ledger, record, stored);
    const held = cause ? { ...stored, links: new Map() } : stored;
    ledger.reserve(held);
    return { record, stored, held, cause };
  });

  const draft = new Draft(ledger);
  for (const { stored, held, cause } of entries) {
    if (!cause) continue;
    ledger.release(held);
    reconnect(draft, { ...stored, degraded: undefined }, stored, true);
    yield;
  }
  yield* repairing(
    draft,
    entries.map(({ stored }) => stored),
  );
  const restored = entries.map(({ record, stored, cause }) => {
    const tenant = draft.current(stored) ?? stored;
    if (tenant.degraded && !stored.degraded && !force) {
      const what = `${cause ?? `${titleOf(tenant.spec)} loses its tree`}, and no other tree has room`;
      throw mismatch(what, 'make room first, or accept degraded tenants with "qshare fabric reload --force"');
    }
    return { tenant, order: record.order, changed: tenant !== stored };
  });
  const lastOrder = records.reduce((last, { order }) => Math.max(last, order), 0);
  return [
    ...restored,
    ...added.map((spec, i) => ({ tenant: admitService(draft, spec, force), order: lastOrder + 1 + i, changed: true })),
  ];
}
