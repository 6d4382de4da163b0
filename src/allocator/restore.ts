/** Loads the store onto a fabric, which may have changed since the store was written. */
import { Refusal } from '../model/errors.js';
import { nameOf } from '../model/fabric.js';
import { formatRate } from '../model/rate.js';
import type { Tenant } from '../model/tenant.js';
import { Draft } from '../placement/draft.js';
import type { Ledger } from '../placement/ledger.js';
import { reconnect, repair } from '../placement/repair.js';
import { restoreTenant, type TenantRecord } from '../store/records.js';
import type { Contents } from '../store/store.js';

const mismatch = (what: string, remedy: string) =>
  new Refusal(`the store does not fit the fabric file: ${what}; go back to the old file, and ${remedy}`);

function seat(ledger: Ledger, record: TenantRecord): Tenant {
  const { name } = record.spec;
  const gone = record.hosts.find(({ host }) => !ledger.fabric.hosts.has(host));
  if (gone) throw mismatch(`tenant "${name}" has VMs on ${gone.host}, which is not in it`, 'drain that host first');
  const tenant = restoreTenant(ledger.fabric, record);
  for (const [host, vms] of tenant.hosts) {
    if (ledger.freeSlots(host) >= vms) continue;
    throw mismatch(`${host.name} lacks the slots for tenant "${name}"`, 'drain that host first');
  }
  return tenant;
}

/** What keeps a tenant from the tree that it had. */
function obstacle(ledger: Ledger, record: TenantRecord, { spec, links }: Tenant): string | undefined {
  if (links.size < record.links.length) return `tenant "${spec.name}" uses a link that is not in it`;
  for (const [link, reservation] of links) {
    const lackBps = ledger.lackBps(link, reservation);
    if (lackBps > 0) return `${nameOf(link)} lacks ${formatRate(lackBps)} for tenant "${spec.name}"`;
  }
  return undefined;
}

export interface Restored {
  tenant: Tenant;
  order: number;
  /** It is no longer as the store has it. */
  changed: boolean;
}

/**
 * Older tenants keep their trees first, and the others are given new ones. A slip in the file must not cost a tenant its
 * guarantee, so a fabric that would degrade one is refused unless `force`d.
 */
export function restoreTenants(ledger: Ledger, { tenants: records, outages }: Contents, force: boolean): Restored[] {
  ledger.outages = outages;
  const entries = records.map((record) => {
    const stored = seat(ledger, record);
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
  }
  repair(
    draft,
    entries.map(({ stored }) => stored),
  );
  return entries.map(({ record, stored, cause }) => {
    const tenant = draft.current(stored) ?? stored;
    if (tenant.degraded && !stored.degraded && !force) {
      const what = `${cause ?? `tenant "${tenant.spec.name}" loses its tree`}, and no other tree has room`;
      throw mismatch(what, 'make room first, or accept degraded tenants with "qshare fabric reload --force"');
    }
    return { tenant, order: record.order, changed: tenant !== stored };
  });
}
