/** Tenants and leases as they are stored. A link is named by its ports, so the fabric file may be reordered. */
import * as z from 'zod';
import { PHASES, type Lease } from '../binding/leases.js';
import { present } from '../model/errors.js';
import { nameOf, peerOf, type Fabric, type Link } from '../model/fabric.js';
import { nameField } from '../model/fields.js';
import type { Tenant } from '../model/tenant.js';

const count = z.int().min(0);
const ends = z.tuple([z.string(), z.string()]);

export const tenantRecordSchema = z.object({
  /** Its place in the order of admission. */
  order: count,
  spec: z.object({
    name: nameField,
    vms: count,
    guarantee: count,
    survivability: z.number(),
    hosts: z.record(nameField, count).optional(),
  }),
  hosts: z.array(z.object({ host: nameField, vms: count })),
  links: z.array(z.object({ ends, reservedBps: count })),
});
export type TenantRecord = z.infer<typeof tenantRecordSchema>;

export const leaseRecordSchema = z.object({
  id: count,
  tenant: nameField.optional(),
  phase: z.enum(PHASES),
  dscp: count,
  queues: z.array(z.object({ ends, queue: count })),
});
export type LeaseRecord = z.infer<typeof leaseRecordSchema>;

const endsOf = (link: Link): [string, string] => [present(link.ends[0]).id, present(link.ends[1]).id];

function findLink(fabric: Fabric, [one, other]: [string, string]): Link | undefined {
  const port = fabric.ports.get(one);
  return port && peerOf(port).id === other ? port.link : undefined;
}

export function tenantRecord({ spec, hosts, links }: Tenant, order: number): TenantRecord {
  return {
    order,
    spec,
    hosts: [...hosts].map(([{ name }, vms]) => ({ host: name, vms })),
    links: [...links].map(([link, reservedBps]) => ({ ends: endsOf(link), reservedBps })),
  };
}

export function leaseRecord({ id, tenant, phase, binding }: Lease): LeaseRecord {
  const queues = [...binding.queues].map(([link, queue]) => ({ ends: endsOf(link), queue }));
  return { id, tenant: tenant?.spec.name, phase, dscp: binding.dscp, queues };
}

export function fabricMismatch(what: string): Error {
  return new Error(
    `the store does not fit the fabric file: ${what}; restore the file, and remove the tenant before changing it`,
  );
}

export function restoreTenant(fabric: Fabric, { spec, hosts, links }: TenantRecord): Tenant {
  const missing = (what: string): never => {
    throw fabricMismatch(`tenant "${spec.name}" uses ${what}, which is not in it`);
  };
  return {
    spec,
    hosts: new Map(hosts.map(({ host, vms }) => [fabric.hosts.get(host) ?? missing(`host ${host}`), vms])),
    links: new Map(
      links.map(({ ends, reservedBps }) => [
        findLink(fabric, ends) ?? missing(`the link ${ends.join(' – ')}`),
        reservedBps,
      ]),
    ),
  };
}

/** A removed tenant's lease may name links that have since left the fabric. They no longer pin anything. */
export function restoreLease(fabric: Fabric, record: LeaseRecord, tenant: Tenant | undefined, since: number): Lease {
  const { id, phase, dscp } = record;
  const queues = new Map<Link, number>();
  for (const { ends, queue } of record.queues) {
    const link = findLink(fabric, ends);
    if (tenant && link && queue > link.dedicatedQueues) {
      throw fabricMismatch(
        `tenant "${tenant.spec.name}" holds queue ${queue + 1} of ${nameOf(link)}, which now has fewer`,
      );
    }
    if (link) queues.set(link, queue);
  }
  if (tenant && !fabric.dscps.dedicated.includes(dscp)) {
    throw fabricMismatch(`tenant "${tenant.spec.name}" holds DSCP ${dscp}, which the pool no longer lends`);
  }
  return { id, tenant, phase, since, binding: { dscp, queues } };
}
