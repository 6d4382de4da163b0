import type { Host } from '../../../model/fabric.js';
import type { KnownVm } from '../../../protocol/messages.js';
import type { Inventory } from '../../peers/inventory.js';

/** One interface of a VM, on the host that reports it. A VM that is migrating is seen on two hosts. */
export type Sighting = KnownVm & { host: Host };

const startMsOf = ({ domain }: Sighting) => domain?.sinceMs ?? Number.MAX_VALUE;

/** The VM that started earliest is first, and interfaces that were attached by hand are last. */
export function sightingsOf(inventory: Inventory, tenant: string): Sighting[] {
  const sightings = inventory
    .hostsOf(tenant)
    .flatMap((host) => inventory.vmsOf(tenant, host).map((vm) => ({ ...vm, host })));
  return sightings.sort((a, b) => startMsOf(a) - startMsOf(b));
}
