/**
 * model/tenants/ has the other forms that a tenant takes.
 *
 * Tenants with `vms: auto`, whose reservation is for the VMs that hosts report.
 */
import type { TenantSpec } from '../tenant.js';

/** One interface of a VM, on one host. */
export interface Place {
  host: string;
  /** A guest's UUID and the NIC's MAC with "/" between them, or the name of an interface that was attached by hand. */
  id: string;
}

export const isOfGuest = (id: string) => id.includes('/');

/** A guest has the same identity on both hosts of a migration. An interface's name means something only on its own host. */
export const identityOf = ({ host, id }: Place) => (isOfGuest(id) ? id : `${host} ${id}`);

export const placesOf = ({ covered = {} }: TenantSpec): Place[] =>
  Object.entries(covered).flatMap(([host, ids]) => ids.map((id) => ({ host, id })));

/** The ids that have a place on the host. Undefined for a tenant that is counted, and so covers whatever it has there. */
export const coveredOn = ({ covered }: TenantSpec, host: string) =>
  covered && (Object.hasOwn(covered, host) ? covered[host] : []);

/** A VM that is migrating has two places, and counts once in `vms`. */
export function withPlaces(spec: TenantSpec, places: Place[]): TenantSpec {
  const ids = new Map<string, string[]>();
  for (const { host, id } of places) if (!ids.get(host)?.push(id)) ids.set(host, [id]);
  return {
    ...spec,
    vms: new Set(places.map(identityOf)).size,
    hosts: Object.fromEntries([...ids].map(([host, { length }]) => [host, length])),
    covered: Object.fromEntries(ids),
  };
}

/** Whether the VM is owed a place. Those that `interfaces` leaves out have best effort, and lack nothing. */
export const isOwedPlace = ({ interfaces }: TenantSpec, id: string) => !interfaces || Object.hasOwn(interfaces, id);
