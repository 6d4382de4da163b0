/** What switches would be given for tenants that no allocator is running for. */
import { Leases } from '../../binding/leases.js';
import type { Binding } from '../../binding/queues.js';
import type { Fabric } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import { atOnce } from '../../model/work.js';
import { Ledger } from '../../placement/ledger.js';
import { Inventory } from '../peers/inventory.js';
import { restoreLease } from '../store/records.js';
import type { Store } from '../store/store.js';
import { restoringTenants } from '../tenants/restore.js';
import { statesOf } from './states.js';

const NO_POLICY = { intervalMs: 0 };

export function plannedStates(ledger: Ledger, bindings: Map<Tenant, Binding>) {
  const leases = new Leases(ledger);
  for (const [tenant, binding] of bindings) leases.add({ id: 0, tenant, binding, phase: 'dedicated', since: 0 });
  return statesOf(ledger, leases, NO_POLICY).ofSwitch;
}

/** What an allocator that started on this store would write first. With no store, it has no tenants. */
export function storedStates(fabric: Fabric, store: Store | undefined) {
  const ledger = new Ledger(fabric);
  if (!store) return plannedStates(ledger, new Map());
  store.followRenames(fabric);
  const tenants = new Map(
    atOnce(restoringTenants(ledger, store.contents, false)).map(({ tenant }) => [tenant.spec.name, tenant]),
  );
  const leases = new Leases(ledger);
  const inventory = new Inventory(fabric, store);
  for (const record of store.contents.leases)
    leases.add(restoreLease(fabric, record, tenants.get(record.tenant ?? ''), 0));
  return statesOf(ledger, leases, NO_POLICY, ({ spec }, host) => inventory.addressesOf(spec, host)).ofSwitch;
}
