/** A tenant with a number of VMs has its places reserved ahead. It gains and loses none: they move after its guests. */
import { rollup, sum } from 'd3-array';
import { messageOf, present } from '../../../model/errors.js';
import type { Host } from '../../../model/fabric.js';
import type { Move, Tenant } from '../../../model/tenant.js';
import type { Work } from '../../../model/work.js';
import type { Draft } from '../../../placement/draft.js';
import { endMigration, migrate } from '../../../placement/migration.js';
import type { Uncovered } from '../../../protocol/api/answers.js';
import type { Logger } from '../../../system/log.js';
import type { Situation } from '../../control/situation.js';
import { sightingsOf } from './sightings.js';

const MOST_HOMES = 200_000;

/** By guest: the host where it last ran with a place. */
export type Homes = Map<string, Host>;

/** A guest on one host, and how many of its tenant's places it needs there. */
interface Guest {
  id: string;
  host: Host;
  sinceMs: number;
  vm: string | undefined;
  places: number;
}

/** Each NIC takes a place. If the tenant has too few for that, it was bought by the guest, and each guest takes one. */
function guestsOf({ inventory }: Situation, { spec }: Tenant): Guest[] {
  const byKey = new Map<string, Guest>();
  for (const { host, domain, vm } of sightingsOf(inventory, spec.name)) {
    if (!domain) continue;
    const key = `${host.name} ${domain.id}`;
    const known = byKey.get(key);
    byKey.set(key, { ...domain, host, vm: known?.vm ?? vm, places: (known?.places ?? 0) + 1 });
  }
  const guests = [...byKey.values()];
  const nics = sum(new Map(guests.map(({ id, places }) => [id, places])).values());
  return nics > spec.vms ? guests.map((guest) => ({ ...guest, places: 1 })) : guests;
}

/** The NIC that has a guarantee of its own moves by name, and the others with it. */
function movesOf({ spec, hosts }: Tenant, { host: to, vm, places }: Guest, from: Host, domain?: string): Move[] {
  const named =
    vm !== undefined && Object.hasOwn(spec.vmGuarantees ?? {}, vm) ? [{ from, to, vms: 1, vm, domain }] : [];
  const others = Math.min(places, hosts.get(from) ?? 0) - named.length;
  return [...named, ...(others > 0 ? [{ from, to, vms: others, domain }] : [])];
}

/** The moves that bring places to one guest that lacks them: from the host that it is leaving, or from a vacancy. */
function nextMoves({ peers, inventory }: Situation, tenant: Tenant, guests: Guest[], homes: Homes): Move[] {
  const { spec, hosts } = tenant;
  const placesOf = (some: Guest[]) => sum(some, ({ places }) => places);
  const needed = rollup(guests, placesOf, ({ host }) => host);
  const spare = (host: Host) => (hosts.get(host) ?? 0) - (needed.get(host) ?? 0);
  const vacancies = (host: Host) => {
    const peer = peers.host(host);
    const ofGuests = inventory.vmsOf(spec.name, host).filter(({ domain }) => domain).length;
    const byHand = (peer.usageOf(spec.name, performance.now())?.attached ?? 0) - ofGuests;
    return peer.connected(performance.now()) ? spare(host) - Math.max(0, byHand) : 0;
  };

  if (homes.size > MOST_HOMES) homes.clear();
  for (const { id, host } of guests) if (spare(host) >= 0) homes.set(id, host);
  for (const guest of guests.filter(({ host }) => spare(host) < 0).sort((a, b) => b.sinceMs - a.sinceMs)) {
    const { id, host: to, sinceMs } = guest;
    const places = Math.min(guest.places, -spare(to));
    const twin = guests.find((other) => other.id === id && other.host !== to);
    if (twin && twin.sinceMs < sinceMs && spare(twin.host) >= 0)
      return movesOf(tenant, { ...guest, places }, twin.host, id);
    const home = homes.get(id);
    const sources = twin || home === to ? [] : [...(home ? [home] : []), ...hosts.keys()];
    const from = sources.find((host) => vacancies(host) > 0);
    if (from) return movesOf(tenant, { ...guest, places: Math.min(places, vacancies(from)) }, from);
  }
  return [];
}

/** How the migration that is under way has ended, if it has. A migration that an operator began is the operator's to end. */
function endOf({ from, to, domain }: Move, guests: Guest[]): 'finish' | 'cancel' | undefined {
  const isOn = (host: Host) => guests.some((guest) => guest.id === domain && guest.host === host);
  if (!domain || (isOn(from) && isOn(to))) return undefined;
  return isOn(to) ? 'finish' : 'cancel';
}

/** A migration to end, or moves to begin. Undefined if the tenant's places are where they should be. */
export function nextStep(now: Situation, tenant: Tenant, homes: Homes): 'finish' | 'cancel' | Move[] | undefined {
  const guests = guestsOf(now, tenant);
  const [underWay] = tenant.moves ?? [];
  if (underWay) return endOf(underWay, guests);
  const moves = nextMoves(now, tenant, guests, homes);
  return moves.length ? moves : undefined;
}

/** Takes one step, so that homes are learned only from what is stored. Returns the VM that the places cannot follow. */
export function* movePlaces(
  now: Situation,
  draft: Draft,
  tenant: Tenant,
  homes: Homes,
  log: Logger,
): Work<Uncovered | undefined> {
  const step = nextStep(now, tenant, homes);
  if (typeof step === 'string') yield* endMigration(draft, tenant, step);
  if (!Array.isArray(step)) return undefined;
  const { from, to, domain, vm } = present(step[0]);
  try {
    yield* migrate(draft, tenant, step, domain !== undefined);
    log.info({ tenant: tenant.spec.name, from: from.name, to: to.name }, 'following a VM');
    return undefined;
  } catch (error) {
    return { host: to.name, vm: domain ?? vm ?? 'a VM', reason: `cannot move a place to it: ${messageOf(error)}` };
  }
}
