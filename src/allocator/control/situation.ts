import type { Leases } from '../../binding/leases.js';
import { usageFactor } from '../../binding/score.js';
import type { Tenant } from '../../model/tenant.js';
import type { Policy } from '../../protocol/policy.js';
import type { Inventory } from '../peers/inventory.js';
import type { Peers } from '../peers/peers.js';
import type { Publisher } from '../peers/publisher.js';
import type { Remnants } from '../peers/remnants.js';
import type { Snapshot } from './snapshot.js';

export interface Timing extends Policy {
  intervalMs: number;
  /** How long a packet may stay in the fabric after its host has stopped tagging for a queue. */
  drainMs: number;
  /** How long a VM of a tenant with `vms: auto` keeps its place after it has stopped. */
  keepPlaceMs: number;
  /** For one switch, in a second. */
  switchWrites: number;
}

/** A snapshot, and how far hosts and switches have got with it. Leases and remnants too change only once they are stored. */
export interface Situation extends Snapshot {
  readonly timing: Timing;
  readonly inventory: Inventory;
  readonly leases: Leases;
  readonly peers: Peers;
  readonly publisher: Publisher;
  readonly remnants: Remnants;
}

export function usageFactorOf({ fabric, peers }: Situation, tenant: Tenant, nowMs: number): number {
  return usageFactor(fabric, tenant, (host) => peers.host(host).usageOf(tenant.spec.name, nowMs));
}
