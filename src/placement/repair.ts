/** After a failure, tenants move to other trees and their VMs stay put. One that has no tree to go to is degraded. */
import { nameOf, uplinkOf, type Link } from '../model/fabric.js';
import type { Reservation } from '../model/hose.js';
import { MIN_RATE_BPS } from '../model/rate.js';
import type { Tenant } from '../model/tenant.js';
import type { Draft } from './draft.js';
import type { Ledger } from './ledger.js';
import { connect } from './place.js';
import { Routing, type Seated } from './routing.js';
import { Shortage } from './shortage.js';

/**
 * A degraded tenant keeps what it can of its tree: the VMs that still reach each other have their guarantee, and a link
 * that returns finds the rest in place. If a host is left with no reservation, the tenant has none anywhere, and gets
 * what others leave. In the shared queue, that host would be held to nothing.
 */
function salvage(ledger: Ledger, seated: Seated, before: Tenant, { reason }: Shortage): Tenant {
  const { spec, hosts, moves } = seated;
  const links = new Map<Link, Reservation>();
  for (const [link, [one, other]] of new Routing(ledger, seated, before).onHeldTree()?.tenant.links ?? before.links) {
    const kept = [Math.min(one, ledger.freeBps(link, 0)), Math.min(other, ledger.freeBps(link, 1))] as const;
    const vacated = link.ends.some(({ node }) => node.kind === 'host' && !hosts.has(node));
    if (!vacated && Math.min(...kept) >= MIN_RATE_BPS) links.set(link, kept);
  }
  const uplinks = [...hosts.keys()].map((host) => uplinkOf(host).link);
  if (!uplinks.every((link) => links.has(link))) links.clear();

  const cutOff = uplinks.some((link) => ledger.dead.has(link));
  const lost = cutOff ? undefined : [...before.links.keys()].find((link) => ledger.dead.has(link));
  const degraded = lost ? `lost ${nameOf(lost)}, and ${reason}` : reason;
  const same = hosts === before.hosts && degraded === before.degraded;
  return same ? before : { spec, hosts, links, ...(moves && { moves }), degraded };
}

/** Gives a tenant a tree on these hosts, or degrades it. Never refuses. `before` is not in the ledger if `absent`. */
export function reconnect(draft: Draft, before: Tenant, seated: Seated = before, absent = false): Tenant {
  const held = absent ? undefined : before;
  try {
    return draft.replace(held, () => connect(draft.ledger, seated, before));
  } catch (error) {
    if (!(error instanceof Shortage)) throw error;
    return draft.replace(held, () => salvage(draft.ledger, seated, before, error));
  }
}

function broken({ dead }: Ledger, { hosts, links, degraded }: Tenant): boolean {
  if (degraded !== undefined) return true;
  const lost = (link: Link) => dead.has(link);
  return dead.size > 0 && ([...links.keys()].some(lost) || [...hosts.keys()].some((host) => lost(uplinkOf(host).link)));
}

/** The earlier of `tenants` choose first. A tenant that moves frees links, so the others are then tried again. */
export function repair(draft: Draft, tenants: Iterable<Tenant>): void {
  let waiting = [...tenants].flatMap((tenant) => draft.current(tenant) ?? []);
  waiting = waiting.filter((tenant) => broken(draft.ledger, tenant));
  for (let tried = Infinity; waiting.length < tried;) {
    tried = waiting.length;
    waiting = waiting.map((tenant) => reconnect(draft, tenant)).filter(({ degraded }) => degraded);
  }
}
