/** After a failure, tenants move to other trees and their VMs stay put. One that has no tree to go to is degraded. */
import { nameOf, uplinkOf, type Link, type Reservation } from '../model/fabric.js';
import { MIN_RATE_BPS } from '../model/rate.js';
import { pinsOf, type Tenant } from '../model/tenant.js';
import type { Draft } from './draft.js';
import { liveMembersOf, reserveAlike, routeEveryPath, takesEveryPath } from './every-path.js';
import type { Ledger } from './ledger.js';
import { connect } from './place.js';
import { Routing, type Placed } from './routing.js';
import { Shortage } from './shortage.js';

/**
 * A degraded tenant keeps what it can of its tree: the VMs that still reach each other have their guarantee, and a link
 * that returns finds the rest in place. If a host is left with no reservation, the tenant has none anywhere, and gets
 * what others leave. In the shared queue, that host would be held to nothing.
 */
function salvage(ledger: Ledger, placed: Placed, before: Tenant, { reason }: Shortage): Tenant {
  const { spec, hosts, moves } = placed;
  const links = new Map<Link, Reservation>();
  const route = takesEveryPath(spec)
    ? routeEveryPath(ledger, placed)
    : new Routing(ledger, placed, before).onHeldTree();
  const { links: wanted, untagged } = route?.tenant ?? before;
  for (const [link, [one, other]] of wanted) {
    const kept = [Math.min(one, ledger.freeBps(link, 0)), Math.min(other, ledger.freeBps(link, 1))] as const;
    const vacated = link.ends.some(({ node }) => node.kind === 'host' && !hosts.has(node));
    if (!vacated && Math.min(...kept) >= MIN_RATE_BPS) links.set(link, kept);
  }
  const uplinks = [...hosts.keys()].map((host) => uplinkOf(host).link);
  if (!uplinks.every((link) => links.has(link))) links.clear();

  const cutOff = uplinks.some((link) => ledger.dead.has(link));
  const lost = cutOff ? undefined : [...before.links.keys()].find((link) => ledger.dead.has(link));
  const degraded = lost ? `lost ${nameOf(lost)}, and ${reason}` : reason;
  const after = { spec, hosts, links, ...(untagged && { untagged }), ...(moves && { moves }), degraded };
  const sameHosts = spec.service ? hosts.size === before.hosts.size : hosts === before.hosts;
  const same = sameHosts && degraded === before.degraded && (!takesEveryPath(spec) || reserveAlike(after, before));
  return same ? before : after;
}

/** Gives a tenant a tree on these hosts, or degrades it. Never refuses. `before` is not in the ledger if `absent`. */
export function reconnect(draft: Draft, before: Tenant, placed: Placed = before, absent = false): Tenant {
  const held = absent ? undefined : before;
  try {
    return draft.replace(held, () => connect(draft.ledger, placed, before));
  } catch (error) {
    if (!(error instanceof Shortage)) throw error;
    return draft.replace(held, () => salvage(draft.ledger, placed, before, error));
  }
}

/** Where a tenant's members now are. */
export function membersOf(ledger: Ledger, tenant: Placed): Placed {
  const { spec } = tenant;
  return spec.service ? { spec, hosts: liveMembersOf(ledger, pinsOf(ledger.fabric, spec)) } : tenant;
}

/** For tenants that take every path: the links that were dead when their paths were last found to be right. */
const checkedWith = new WeakMap<Tenant, ReadonlySet<Link>>();

/** A link that returns, or a new gateway, changes their paths as much as a failure does. */
function hasOtherPaths(ledger: Ledger, tenant: Tenant): boolean {
  if (checkedWith.get(tenant) === ledger.dead) return false;
  const route = routeEveryPath(ledger, membersOf(ledger, tenant));
  if (!route || !reserveAlike(route.tenant, tenant)) return true;
  checkedWith.set(tenant, ledger.dead);
  return false;
}

function broken(ledger: Ledger, tenant: Tenant): boolean {
  const { dead } = ledger;
  const { spec, hosts, links, degraded } = tenant;
  if (degraded !== undefined || (takesEveryPath(spec) && hasOtherPaths(ledger, tenant))) return true;
  const lost = (link: Link) => dead.has(link);
  return dead.size > 0 && ([...links.keys()].some(lost) || [...hosts.keys()].some((host) => lost(uplinkOf(host).link)));
}

/** The earlier of `tenants` choose first. A tenant that moves frees links, so the others are then tried again. */
export function repair(draft: Draft, tenants: Iterable<Tenant>): void {
  let waiting = [...tenants].flatMap((tenant) => draft.current(tenant) ?? []);
  waiting = waiting.filter((tenant) => broken(draft.ledger, tenant));
  for (let tried = Infinity; waiting.length < tried;) {
    tried = waiting.length;
    waiting = waiting
      .map((tenant) => reconnect(draft, tenant, membersOf(draft.ledger, tenant)))
      .filter(({ degraded }) => degraded);
  }
}
