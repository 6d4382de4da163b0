/** What switches would be given for tenants that no allocator is running for. */
import { Leases, type Lease } from '../../binding/leases.js';
import type { AddressesOf } from '../../binding/pins.js';
import type { Binding } from '../../binding/queues.js';
import type { Fabric, Switch } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import { atOnce } from '../../model/work.js';
import { Ledger } from '../../placement/ledger.js';
import { Inventory } from '../peers/inventory.js';
import { planQueues } from '../states/port-plans.js';
import { switchStateOf } from '../states/switch-state.js';
import type { Store } from '../store/store.js';
import { restore } from '../tenants/restore.js';

function statesOf(ledger: Ledger, held: Lease[], addressesOf: AddressesOf) {
  const leases = new Leases({ ledger });
  for (const lease of held) leases.add(lease);
  return (device: Switch) => switchStateOf(ledger, device, (port) => planQueues({ ledger, leases }, port), addressesOf);
}

export function plannedStates(ledger: Ledger, bindings: Map<Tenant, Binding>) {
  const leases = [...bindings].map(([tenant, binding]): Lease => ({
    id: 0,
    tenant,
    binding,
    phase: 'dedicated',
    since: 0,
  }));
  return statesOf(ledger, leases, () => []);
}

/** What an allocator that started on this store would write first. With no store, it has no tenants. */
export function storedStates(fabric: Fabric, store: Store | undefined) {
  if (!store) return plannedStates(new Ledger(fabric), new Map());
  const { snapshot, leases } = atOnce(restore(fabric, store, false));
  const inventory = new Inventory(fabric, store);
  return statesOf(snapshot.ledger, leases, ({ spec }, host) => inventory.addressesOf(spec, host));
}
