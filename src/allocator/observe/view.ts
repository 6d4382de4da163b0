import type { Tenant } from '../../model/tenant.js';
import type { Situation } from '../control/situation.js';
import type { Follower } from '../tenants/following/follower.js';
import type { Monitor } from './monitor.js';

/** What readers are given. It keeps its snapshot, however long they take, and no draft ever shows in it. */
export interface View extends Situation {
  /** Each tenant's score in the last full round. */
  scores: ReadonlyMap<Tenant, number>;
  /** The allocator's own. */
  problems: string[];
  monitor: Monitor;
  follower: Follower;
}
