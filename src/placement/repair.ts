/** After a failure, tenants move to other trees and their VMs stay put. A tenant that has no tree to go to is degraded. */
import { nameOf, type Host, type Link, type Reservation } from '../model/fabric.js';
import { MIN_RATE_BPS } from '../model/rate.js';
import { pinsOf, type Tenant } from '../model/tenant.js';
import type { Work } from '../model/work.js';
import type { Draft } from './draft.js';
import { isPinned, isRoutedFor, liveMembersOf, reserveAlike, routeEveryPath, takesEveryPath } from './every-path.js';
import type { Ledger } from './ledger.js';
import { connect } from './place.js';
import { Routing, type Placed } from './routing.js';
import { Shortage } from './shortage.js';

/**
 * A degraded tenant keeps what it can of its tree: the VMs that still reach each other have their guarantee, and a link
 * that returns finds the rest in place. If a host is left with no reservation, the tenant has none anywhere, and gets
 * what others leave. In the shared queue, that host would be held to nothing.
 */
function* salvage(ledger: Ledger, placed: Placed, before: Tenant, { reason }: Shortage): Work<Tenant> {
  const { spec, hosts, moves } = placed;
  const links = new Map<Link, Reservation>();
  const route = takesEveryPath(ledger, placed)
    ? yield* routeEveryPath(ledger, placed)
    : new Routing(ledger, placed, before).onHeldTree();
  const { links: wanted, untagged } = route?.tenant ?? before;
  for (const [link, [one, other]] of wanted) {
    const kept = [Math.min(one, ledger.freeBps(link, 0)), Math.min(other, ledger.freeBps(link, 1))] as const;
    const vacated = link.ends.some(({ node }) => node.kind === 'host' && !hosts.has(node));
    const isUseful = kept[0] >= Math.min(one, MIN_RATE_BPS) && kept[1] >= Math.min(other, MIN_RATE_BPS);
    if (!vacated && isUseful) links.set(link, kept);
  }
  const members = [...hosts.keys()];
  const hasItsLinks = ({ ports }: Host) =>
    ports.some(({ link }) => links.has(link)) && ports.every(({ link }) => links.has(link) || ledger.dead.has(link));
  if (!members.every(hasItsLinks)) links.clear();

  const cutOff = members.some((host) => ledger.isCutOff(host));
  const lost = cutOff ? undefined : [...before.links.keys()].find((link) => ledger.dead.has(link));
  const degraded = lost ? `lost ${nameOf(lost)}, and ${reason}` : reason;
  const after = { spec, hosts, links, ...(untagged && { untagged }), ...(moves && { moves }), degraded };
  const sameHosts = spec.service ? hosts.size === before.hosts.size : hosts === before.hosts;
  const same = sameHosts && degraded === before.degraded && (isPinned(ledger, before) || reserveAlike(after, before));
  return same ? before : after;
}

/** Gives a tenant a tree on these hosts, or degrades it. Never refuses. `before` is not in the ledger if `absent`. */
export function* reconnect(draft: Draft, before: Tenant, placed: Placed = before, absent = false): Work<Tenant> {
  const held = absent ? undefined : before;
  try {
    return yield* draft.replace(held, connect(draft.ledger, placed, before));
  } catch (error) {
    if (!(error instanceof Shortage)) throw error;
    return yield* draft.replace(held, salvage(draft.ledger, placed, before, error));
  }
}

/** Where a tenant's members now are. */
export function membersOf(ledger: Ledger, tenant: Placed): Placed {
  const { spec } = tenant;
  return spec.service ? { spec, hosts: liveMembersOf(ledger, pinsOf(ledger.fabric, spec)) } : tenant;
}

/** The links that were dead when a tenant's paths were last found to be right. */
const checkedWith = new WeakMap<Tenant, ReadonlySet<Link>>();

/** A link that returns, or a new gateway, changes a tenant's paths as much as a failure does. */
function* hasOtherPaths(ledger: Ledger, tenant: Tenant): Work<boolean> {
  if (isRoutedFor(ledger, tenant)) return false;
  const route = yield* routeEveryPath(ledger, membersOf(ledger, tenant));
  return !route || !reserveAlike(route.tenant, tenant);
}

function* needsAnotherTree(ledger: Ledger, tenant: Tenant): Work<boolean> {
  const { dead } = ledger;
  const { hosts, links, degraded } = tenant;
  yield;
  if (degraded !== undefined) return true;
  if (tenant.spec.covered && !hosts.size) return false;
  const isWhole =
    ![...links.keys()].some((link) => dead.has(link)) && ![...hosts.keys()].some((host) => ledger.isCutOff(host));
  if (!isWhole) return true;
  if (takesEveryPath(ledger, tenant) ? yield* hasOtherPaths(ledger, tenant) : !isPinned(ledger, tenant)) return true;
  checkedWith.set(tenant, dead);
  return false;
}

/** The earlier of `tenants` choose first. A tenant that moves frees links, so the others are then tried again. */
export function* repair(draft: Draft, tenants: Iterable<Tenant>): Work<void> {
  let waiting: Tenant[] = [];
  for (const tenant of [...tenants].flatMap((each) => draft.current(each) ?? [])) {
    const isKnown = checkedWith.get(tenant) === draft.ledger.dead;
    if (!isKnown && (yield* needsAnotherTree(draft.ledger, tenant))) waiting.push(tenant);
  }
  for (let tried: Tenant[] | undefined; waiting.length < (tried?.length ?? Infinity);) {
    tried = waiting;
    waiting = [];
    for (const tenant of tried) {
      const after = yield* reconnect(draft, tenant, membersOf(draft.ledger, tenant));
      if (after.degraded) waiting.push(after);
    }
  }
}
