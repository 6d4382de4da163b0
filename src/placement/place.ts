/**
 * placement/ chooses a tenant's hosts and its tree, and keeps the ledger of what is reserved. It does no I/O.
 *
 * The paper's Algorithm 1: take the lowest layer that has a tree with room, and elect one of its trees.
 *
 * Nothing here reserves anything. Each function returns the tenant as it would be, or throws a Shortage. The tenant as
 * it was `before` must be released from the ledger first.
 */
import { rackOf, type Host } from '../model/fabric.js';
import { overfullDomain, pinsOf, vmsPerDomain, type Tenant, type TenantSpec } from '../model/tenant.js';
import type { Work } from '../model/work.js';
import { Allocation } from './trees/allocation.js';
import { elect } from './election.js';
import { isPinned, routeEveryPath, takesEveryPath } from './every-path.js';
import { forestOf, type Forest } from './trees/forest.js';
import type { Ledger } from './ledger.js';
import { requirementsOf, type Requirements } from './requirements.js';
import { Room } from './trees/room.js';
import { Routing, type Route, type Placed } from './routing.js';
import { hostShortage, linkShortage, nearMiss, Shortage, slotShortage } from './shortage.js';
import { Survey } from './trees/ranking.js';
import type { Tree } from './trees/trees.js';

/** Allocation takes time in the square of this. */
export const MAX_TENANT_VMS = 4096;

const NO_TREE = 'has no tree that joins its hosts';

/** How many trees stand for election. Solving one takes time in the tenant's VMs times those that a host may take. */
function shortlistFor({ vms, spec }: Requirements): number {
  const work = vms * vmsPerDomain(spec);
  return work <= 10_000 ? 8 : work <= 40_000 ? 2 : 1;
}

/** The hypervisor layer. The tightest fit wins, which keeps whole hosts free for larger tenants. */
function singleHost(
  ledger: Ledger,
  { hosts }: Forest,
  { spec, vms, least, most, before }: Requirements,
): Host | undefined {
  if (spec.survivability || spec.outside || least.size > 1) return undefined;
  const fits = (host: Host) => most(host) >= vms && !ledger.isCutOff(host);
  if (least.size) return [...least.keys()].find(fits);
  const held = [...(before?.hosts.keys() ?? [])].find(fits);
  if (held) return held;
  let tightest: Host | undefined;
  let fewest = Infinity;
  for (const host of hosts) {
    const free = ledger.freeSlots(host);
    if (free < vms || free >= fewest || !fits(host)) continue;
    tightest = host;
    fewest = free;
    if (free === vms) break;
  }
  return tightest;
}

/** Finds hosts and a tree for the VMs of `requirements`. */
export function* allocate(ledger: Ledger, requirements: Requirements): Work<Tenant> {
  const avoided = ledger.avoided();
  const { least, most, before } = requirements;
  const whole = forestOf(ledger);
  yield;
  const held = (host: Host) => Math.min(most(host), least.get(host) ?? before?.hosts.get(host) ?? 0);
  const wary = { ...requirements, most: (host: Host) => (avoided.has(host) ? held(host) : most(host)) };
  const isWary = avoided.size > 0 && avoided.size < whole.hosts.length;
  function* firstTries(): Generator<Forest> {
    if (!before) yield* whole.districtsAfter(ledger.bookings);
    if (isWary) yield whole;
  }
  for (const forest of firstTries()) {
    yield;
    try {
      return yield* search(ledger, forest, isWary ? wary : requirements);
    } catch (error) {
      if (!(error instanceof Shortage)) throw error;
    }
  }
  return yield* search(ledger, whole, requirements);
}

function* search(ledger: Ledger, forest: Forest, requirements: Requirements): Work<Tenant> {
  const { spec, vms, least, before } = requirements;
  const host = singleHost(ledger, forest, requirements);
  if (host) return { spec, hosts: new Map([[host, vms]]), links: new Map() };

  const room = new Room(ledger);
  const survey = new Survey(ledger, requirements, room);
  const allocation = new Allocation(ledger, requirements, room);
  const roomiestFirst = (trees: Tree[]) => trees.toSorted((a, b) => survey.of(b).room - survey.of(a).room);
  const favourites = () => [
    ...new Set([...[...least.keys()].map(rackOf), ...roomiestFirst(forest.racks).map(({ node }) => node)]),
  ];
  function* route(tree: Tree, hosts?: Map<Host, number>): Work<Route | undefined> {
    yield;
    if (!hosts) return undefined;
    if (takesEveryPath(ledger, { spec, hosts })) return yield* routeEveryPath(ledger, { spec, hosts });
    return new Routing(ledger, { spec, hosts }, before).on(tree);
  }

  const explored: Tree[][] = [];
  for (const trees of forest.layers(favourites)) {
    // By their guess. Trees with the same one are nearly always twins, so one of them stands for all.
    const candidates = new Map<number, Tenant>();
    for (const { tree, guess } of survey.rank(trees)) {
      const found = candidates.has(guess) ? undefined : yield* route(tree, allocation.within(tree));
      if (found?.lackBps === 0 && candidates.set(guess, found.tenant).size === shortlistFor(requirements)) break;
    }
    const elected = elect(ledger, [...candidates.values()], before);
    if (elected) return elected;
    explored.unshift(trees);
  }

  const slots = slotShortage(ledger, requirements);
  if (slots) throw new Shortage(spec, slots);
  for (const tree of explored.flatMap(roomiestFirst).filter((each) => survey.spans(each))) {
    const nearest = yield* route(tree, nearMiss(requirements, survey, tree));
    // Allocation only estimates what reaches the gateways, and so can pass over a placement that fits.
    if (nearest?.lackBps === 0) return nearest.tenant;
    if (nearest) throw new Shortage(spec, linkShortage(ledger, nearest.tenant));
  }
  throw new Shortage(spec, least.size ? NO_TREE : `needs ${vms} slots, and no tree joins that many`);
}

/** Finds a tree for VMs that have their hosts. The tree that the tenant had `before` comes first. */
export function* connect(ledger: Ledger, placed: Placed, before?: Tenant): Work<Tenant> {
  const { spec, hosts } = placed;
  if (spec.covered && !hosts.size) return { spec, hosts, links: new Map() };
  if (spec.maxVms !== undefined && spec.vms > spec.maxVms)
    throw new Shortage(spec, `would have ${spec.vms} VMs, and its maxVms is ${spec.maxVms}`);
  const stuck = !spec.service && hostShortage(ledger, hosts, before);
  if (stuck) throw new Shortage(spec, stuck);
  if (takesEveryPath(ledger, placed)) {
    const found = yield* routeEveryPath(ledger, placed);
    if (found?.lackBps === 0) return found.tenant;
    throw new Shortage(spec, found ? linkShortage(ledger, found.tenant) : NO_TREE);
  }

  const routing = new Routing(ledger, placed, before);
  const kept = before && isPinned(ledger, before) ? routing.onHeldTree() : undefined;
  if (kept?.lackBps === 0 && ![...kept.tenant.links.keys()].some((link) => ledger.dead.has(link))) return kept.tenant;

  let nearest: Route | undefined;
  for (const trees of forestOf(ledger).layers(() => [...new Set([...hosts.keys()].map(rackOf))])) {
    const routes: Route[] = [];
    for (const tree of trees) {
      const route = routing.on(tree);
      if (route) routes.push(route);
      yield;
    }
    const candidates = routes.filter(({ lackBps }) => !lackBps).map(({ tenant }) => tenant);
    const elected = elect(ledger, candidates, before);
    if (elected) return elected;
    for (const route of routes) if (!nearest || route.lackBps < nearest.lackBps) nearest = route;
  }
  throw new Shortage(spec, nearest ? linkShortage(ledger, nearest.tenant) : NO_TREE);
}

export function checkSettled({ spec, moves }: Tenant): void {
  if (moves) throw new Shortage(spec, 'is migrating; finish or cancel that first');
}

/** Admits a tenant, or resizes it without moving any of its VMs. */
export function* place(ledger: Ledger, spec: TenantSpec, before?: Tenant): Work<Tenant> {
  if (before) checkSettled(before);
  const requirements = requirementsOf(ledger, spec, before);
  if (spec.vms > MAX_TENANT_VMS && !spec.service) {
    throw new Shortage(
      spec,
      slotShortage(ledger, requirements) ?? `has ${spec.vms} VMs, and the limit is ${MAX_TENANT_VMS}`,
    );
  }
  const hosts = spec.hosts ? pinsOf(ledger.fabric, spec) : before?.spec.vms === spec.vms && before.hosts;
  if (!hosts) return yield* allocate(ledger, requirements);
  const overfull = overfullDomain(spec, hosts);
  if (overfull) throw new Shortage(spec, `has ${overfull.reason}`);
  return yield* connect(ledger, { spec, hosts }, before);
}
