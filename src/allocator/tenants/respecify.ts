/** Gives an admitted tenant new terms or a new name, and moves none of its VMs. */
import { isDeepStrictEqual } from 'node:util';
import { isOwedPlace, placesOf, withPlaces, type Place } from '../../model/tenants/auto.js';
import { statedOf, type StatedTenant, type Tenant, type TenantSpec } from '../../model/tenant.js';
import type { Draft } from '../../placement/draft.js';
import { place } from '../../placement/place.js';
import { Shortage } from '../../placement/shortage.js';
import type { Control } from '../control/control.js';

/** Changing these changes no reservation, and so works on a tenant that is degraded or migrating. */
const LABELS: (keyof StatedTenant)[] = ['name', 'aliases', 'description', 'limit'];

/** The keys in which they differ, as an operator would state them. */
export function differencesOf(one: TenantSpec, other: TenantSpec): (keyof StatedTenant)[] {
  const [before, after] = [statedOf(one), statedOf(other)];
  const keys = Object.keys({ ...before, ...after }) as (keyof StatedTenant)[];
  const plain = (value: unknown): unknown => JSON.parse(JSON.stringify([value]));
  return keys.filter((key) => !isDeepStrictEqual(plain(before[key]), plain(after[key])));
}

/** A counted tenant that goes over to `vms: auto` keeps its places for the VMs that are in them. */
function placesKeptBy({ inventory }: Control, { spec, hosts }: Tenant): Place[] {
  if (spec.covered) return placesOf(spec);
  return [...hosts].flatMap(([host, vms]) =>
    inventory
      .vmsOf(spec.name, host)
      .flatMap(({ id }) => (id === undefined ? [] : { host: host.name, id }))
      .slice(0, vms),
  );
}

export function respecify(control: Control, draft: Draft, before: Tenant, wanted: TenantSpec): Tenant {
  const spec = wanted.covered
    ? withPlaces(
        wanted,
        placesKeptBy(control, before).filter(({ id }) => isOwedPlace(wanted, id)),
      )
    : wanted;
  if (differencesOf(before.spec, spec).every((key) => LABELS.includes(key)))
    return draft.replace(before, () => ({ ...before, spec }));
  if (!spec.covered && placesOf(before.spec).length > before.spec.vms)
    throw new Shortage(spec, 'has a VM that is migrating; wait until that has ended');
  return draft.replace(before, () => place(draft.ledger, spec, before));
}
