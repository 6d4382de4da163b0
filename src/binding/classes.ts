/**
 * Switches that classify at ingress. Their map from DSCPs to queues is the same on every port and never changes, so a
 * tenant's DSCP settles its queue there. The pool's values are dealt out to the queues in turn.
 */
import type { DscpPool } from '../model/dscp.js';
import type { Switch } from '../model/fabric.js';

/** From 1, among `count` dedicated queues. */
export const classOf = ({ ranks }: DscpPool, count: number, dscp: number) => 1 + ((ranks[dscp] ?? 0) % count);

/** Whether two DSCPs would meet in one queue of a link. `classCounts` has the dedicated queues of its by-class ends. */
export function clash(pool: DscpPool, classCounts: readonly number[], one: number, other: number): boolean {
  return one === other || classCounts.some((count) => classOf(pool, count, one) === classOf(pool, count, other));
}

/** The switch's fixed map, in which queue 0 is the shared one. Undefined if it chooses by port. */
export function classMapOf(pool: DscpPool, { queueChoice, queues }: Switch) {
  if (queueChoice === 'port') return undefined;
  const dedicated = queues > 1 ? pool.dedicated : [];
  return [
    { dscp: pool.shared, index: 0 },
    ...dedicated.map((dscp) => ({ dscp, index: classOf(pool, queues - 1, dscp) })),
  ];
}
