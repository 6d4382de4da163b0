/** Edits that give an admitted tenant new terms or a new name, or remove it. They move none of its VMs. */
import { isDeepStrictEqual } from 'node:util';
import { isOwedPlace, placesOf, withPlaces, type Place } from '../../model/tenants/auto.js';
import { InputError, NotFound, quote, Refusal } from '../../model/errors.js';
import { checkTenant, MOST_ALIASES, namesOf, resized, statedOf } from '../../model/tenant.js';
import type { Resize, StatedTenant, Tenant, TenantSpec } from '../../model/tenant.js';
import type { Work } from '../../model/work.js';
import type { Draft } from '../../placement/draft.js';
import { place } from '../../placement/place.js';
import { Shortage } from '../../placement/shortage.js';
import type { Situation } from '../control/situation.js';

/** Changing these changes no reservation, and so works on a tenant that is degraded or migrating. */
const LABELS: (keyof StatedTenant)[] = ['name', 'aliases', 'description', 'limit'];

/** A tenant or a service. */
export function find({ tenants, inventory }: Situation, name: string): Tenant {
  const tenant = tenants.get(name);
  if (tenant) return tenant;
  const proper = inventory.nameOf(name);
  throw new NotFound(`there is no tenant ${quote(name)}${proper === name ? '' : `; that is an alias of "${proper}"`}`);
}

/** For a change that only the fabric file can make to a service. */
export function findTenant(now: Situation, name: string): Tenant {
  const tenant = find(now, name);
  if (tenant.spec.service)
    throw new Refusal(`"${name}" is a service; change it in the fabric file, and run "qshare fabric reload"`);
  return tenant;
}

/** The keys in which two specs differ, as an operator would state them. */
export function differencesOf(one: TenantSpec, other: TenantSpec): (keyof StatedTenant)[] {
  const [before, after] = [statedOf(one), statedOf(other)];
  const keys = Object.keys({ ...before, ...after }) as (keyof StatedTenant)[];
  const plain = (value: unknown): unknown => JSON.parse(JSON.stringify([value]));
  return keys.filter((key) => !isDeepStrictEqual(plain(before[key]), plain(after[key])));
}

/** A counted tenant that goes over to `vms: auto` keeps its places for the VMs that are in them. */
function placesKeptBy({ inventory }: Situation, { spec, hosts }: Tenant): Place[] {
  if (spec.covered) return placesOf(spec);
  return [...hosts].flatMap(([host, vms]) =>
    inventory
      .vmsOf(spec.name, host)
      .flatMap(({ id }) => (id === undefined ? [] : { host: host.name, id }))
      .slice(0, vms),
  );
}

export function* respecify(now: Situation, draft: Draft, before: Tenant, wanted: TenantSpec): Work<Tenant> {
  const spec = wanted.covered
    ? withPlaces(
        wanted,
        placesKeptBy(now, before).filter(({ id }) => isOwedPlace(wanted, id)),
      )
    : wanted;
  if (differencesOf(before.spec, spec).every((key) => LABELS.includes(key))) {
    const after = { ...before, spec };
    draft.set(before, after);
    yield;
    return after;
  }
  if (!spec.covered && placesOf(before.spec).length > before.spec.vms)
    throw new Shortage(spec, 'has a VM that is migrating; wait until that has ended');
  return yield* draft.replace(before, place(draft.ledger, spec, before));
}

export function* resize(now: Situation, draft: Draft, name: string, change: Resize): Work<Tenant> {
  const before = findTenant(now, name);
  return yield* respecify(now, draft, before, checkTenant(now.fabric, resized(statedOf(before.spec), change)));
}

/** The tenant's VMs still have the old name, so that becomes an alias. */
export function* rename(now: Situation, draft: Draft, name: string, newName: string): Work<Tenant> {
  const before = findTenant(now, name);
  if (newName === name) return before;
  const aliases = namesOf(before.spec).filter((each) => each !== newName);
  if (aliases.length > MOST_ALIASES)
    throw new InputError(
      `tenant "${name}" has ${MOST_ALIASES} aliases, and its name would be one more; keep only those that its VMs use, with "qshare tenant resize ${name} --aliases LIST"`,
    );
  const spec = checkTenant(now.fabric, { ...statedOf(before.spec), name: newName, aliases });
  return yield* respecify(now, draft, before, spec);
}

/** The tenant's slots and bandwidth are free at once. Its queue and DSCP follow when its hosts confirm. */
export function* remove(now: Situation, draft: Draft, name: string): Work<void> {
  draft.set(findTenant(now, name), undefined);
  yield;
}
