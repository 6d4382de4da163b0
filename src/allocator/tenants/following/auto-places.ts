/** A tenant with `vms: auto` gains a place for each VM that starts. A VM never loses its place to one that has none. */
import { present } from '../../../model/errors.js';
import { pinsOf, type Tenant } from '../../../model/tenant.js';
import { identityOf, isOfGuest, isOwedPlace, placesOf, withPlaces, type Place } from '../../../model/tenants/auto.js';
import type { Work } from '../../../model/work.js';
import type { Draft } from '../../../placement/draft.js';
import { place } from '../../../placement/place.js';
import { reconnect } from '../../../placement/repair.js';
import { Shortage } from '../../../placement/shortage.js';
import type { Uncovered } from '../../../protocol/api/answers.js';
import type { Situation } from '../../control/situation.js';
import { sightingsOf } from './sightings.js';

/** By tenant, and then by the key of a place: since when no VM has been in the place. */
export type Vacancies = Map<string, Map<string, number>>;

const keyOf = ({ host, id }: Place) => `${host} ${id}`;

/** The places that the tenant's VMs need, by key. Nothing runs on a host that is out of service. */
function neededPlaces({ inventory, ledger }: Situation, { spec }: Tenant): Map<string, Place> {
  const places = sightingsOf(inventory, spec.name)
    .filter(({ host, id }) => !ledger.isCutOff(host) && (id === undefined || isOwedPlace(spec, id)))
    .map(({ host, id = '' }) => ({ host: host.name, id }));
  return new Map(places.map((each) => [keyOf(each), each]));
}

export function missingPlaces(now: Situation, tenant: Tenant): Place[] {
  const held = new Set(placesOf(tenant.spec).map(keyOf));
  return [...neededPlaces(now, tenant).values()].filter((each) => !held.has(keyOf(each)));
}

/** A VM that has stopped keeps its place for a while, in case it is rebooting. A VM that has moved or been detached does not. */
export function* releasePlaces(now: Situation, draft: Draft, tenant: Tenant, vacancies: Vacancies): Work<void> {
  const { fabric, peers, timing, ledger } = now;
  const { name } = tenant.spec;
  const nowMs = performance.now();
  const needed = neededPlaces(now, tenant);
  const running = new Set([...needed.values()].map(identityOf));
  const wasDetached = ({ host: hostName, id }: Place) => {
    const host = present(fabric.hosts.get(hostName));
    const { report } = peers.host(host);
    return !isOfGuest(id) && report !== undefined && !report.absent?.includes(id) && !ledger.isCutOff(host);
  };
  const places = placesOf(tenant.spec);
  const vacant = new Map<string, number>();
  for (const each of places) {
    if (running.has(identityOf(each)) || wasDetached(each)) continue;
    const sinceMs = vacancies.get(name)?.get(keyOf(each)) ?? nowMs;
    if (nowMs - sinceMs < timing.keepPlaceMs) vacant.set(keyOf(each), sinceMs);
  }
  if (vacant.size) vacancies.set(name, vacant);
  else vacancies.delete(name);
  const kept = places.filter((each) => needed.has(keyOf(each)) || vacant.has(keyOf(each)));
  if (kept.length === places.length) return;
  const spec = withPlaces(tenant.spec, kept);
  yield* reconnect(draft, tenant, { spec, hosts: pinsOf(fabric, spec) });
}

/** Returns the VMs that do not fit. */
export function* addPlaces(now: Situation, draft: Draft, before: Tenant): Work<Uncovered[]> {
  let tenant = before;
  /** Gives the reason if the places do not fit. */
  function* tryToAdd(places: Place[]): Work<string | undefined> {
    const spec = withPlaces(tenant.spec, [...placesOf(tenant.spec), ...places]);
    try {
      tenant = yield* draft.replace(tenant, place(draft.ledger, spec, tenant));
      return undefined;
    } catch (error) {
      if (error instanceof Shortage) return error.reason;
      throw error;
    }
  }
  const missing = missingPlaces(now, before);
  if (!missing.length || !(yield* tryToAdd(missing))) return [];

  // A host that has no room for one VM has none for the next. A VM that is migrating is another case: it adds less.
  const placed = new Set(placesOf(before.spec).map(identityOf));
  const reasons = new Map<string, string | undefined>();
  const uncovered: Uncovered[] = [];
  for (const each of missing) {
    const kind = `${each.host} ${placed.has(identityOf(each))}`;
    const reason = reasons.get(kind) ?? (yield* tryToAdd([each]));
    reasons.set(kind, reason);
    if (reason) uncovered.push({ host: each.host, vm: each.id, reason });
    else placed.add(identityOf(each));
  }
  return uncovered;
}
