import type { Fabric } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { Ledger } from '../../placement/ledger.js';
import type { Modes } from './modes.js';

/** What the allocator has decided and stored, at one moment. A change makes a new snapshot, and leaves the old one as it was. */
export interface Snapshot {
  readonly fabric: Fabric;
  readonly ledger: Ledger;
  /** In the order of admission. */
  readonly tenants: ReadonlyMap<string, Tenant>;
  readonly modes: Modes;
}

/** For parts that outlive a snapshot. Its `ledger` is always that of the newest. */
export type Current = Pick<Snapshot, 'fabric' | 'ledger'>;
