/** Tenants and leases as they are stored. A link is named by its ports, so the fabric file may be reordered. */
import * as z from 'zod';
import { describeMove } from '../../binding/describe.js';
import { PHASES, type Lease } from '../../binding/leases.js';
import { present } from '../../model/errors.js';
import { peerOf, type Fabric, type Link, type Reservation } from '../../model/fabric.js';
import { nameField } from '../../model/input/fields.js';
import { matchSchema } from '../../model/service.js';
import { FAULT_DOMAINS, type Tenant } from '../../model/tenant.js';
import { gapSchema } from '../../protocol/api/health.js';
import { knownVmSchema, ownAddressesSchema } from '../../protocol/messages.js';
import { addressSchema } from '../../protocol/rates.js';
import { modeSchema } from '../../protocol/mode.js';

const count = z.int().min(0);
const ends = z.tuple([z.string(), z.string()]);
const hose = { guarantee: count, inbound: count.optional() };

export const tenantRecordSchema = z.object({
  /** The tenant's place in the order of admission. */
  order: count,
  spec: z.object({
    name: nameField,
    aliases: z.array(nameField).optional(),
    description: z.string().optional(),
    vms: count,
    maxVms: count.optional(),
    covered: z.record(nameField, z.array(z.string())).optional(),
    ...hose,
    outside: count.optional(),
    limit: count.optional(),
    service: matchSchema.optional(),
    survivability: z.number(),
    faultDomain: z.enum(FAULT_DOMAINS).optional(),
    hosts: z.record(nameField, count).optional(),
    vmGuarantees: z.record(nameField, z.object({ host: nameField, ...hose })).optional(),
    interfaces: z.record(z.string(), z.object({ ...hose, outside: count.optional() })).optional(),
  }),
  hosts: z.array(z.object({ host: nameField, vms: count })),
  /** `reservedBps` leaves by the first end. `reverseBps` is there if what leaves by the second differs. `untaggedBps` has both. */
  links: z.array(
    z.object({
      ends,
      reservedBps: count,
      reverseBps: count.optional(),
      untaggedBps: z.tuple([count, count]).readonly().optional(),
    }),
  ),
  moves: z
    .array(
      z.object({ from: nameField, to: nameField, vms: count, vm: nameField.optional(), domain: z.string().optional() }),
    )
    .optional(),
  degraded: z.string().optional(),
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

export const outagesRecordSchema = z.object({
  down: z.array(z.string()),
  draining: z.array(nameField),
  failed: z.array(z.string()).optional(),
});

/** `hosts` are those that have a mode of their own. */
export const modesRecordSchema = z.object({
  fabric: modeSchema,
  hosts: z.array(z.object({ host: nameField, mode: modeSchema })),
});
export type ModesRecord = z.infer<typeof modesRecordSchema>;

/** `holders` are the starts of the public keys that may have been given what is derived from `secret`. */
export const sharedKeyRecordSchema = z.object({ secret: z.hex(), holders: z.array(z.hex()) });

export const inventoryRecordSchema = z.object({
  host: nameField,
  vms: z.array(knownVmSchema),
  own: ownAddressesSchema.optional(),
  address: addressSchema.optional(),
});

/** An admission that came with an idempotency key. `id` is a hash of the key, and `digest` of what was asked. */
export const requestRecordSchema = z.object({ id: z.string(), digest: z.string(), atMs: count });
export type RequestRecord = z.infer<typeof requestRecordSchema>;

/** What a tenant has given up, and `hosts` that have yet to confirm that. Each link has the most that it reserved there. */
export const remnantRecordSchema = z.object({
  tenant: nameField,
  hosts: z.array(nameField),
  wasShared: z.boolean(),
  links: z.array(z.object({ ends, bps: z.tuple([count, count]).readonly() })),
});
export type RemnantRecord = z.infer<typeof remnantRecordSchema>;

/** When a tenant lacked its guarantee. The record with no `tenant` has the times at which no allocator was watching. */
export const historyRecordSchema = z.object({
  tenant: nameField.optional(),
  sinceMs: count,
  /** Of the one with no tenant: when an allocator last looked. */
  lookedMs: count.optional(),
  /** Of that one too: how far the records' times were then ahead of the wall clock. */
  leadMs: count.optional(),
  spans: z.array(gapSchema.extend({ fromMs: count, toMs: count.optional() })),
  /** What its terms did not cover: one entry for each code, from the first time to the last. */
  notCovered: z
    .array(z.object({ code: z.string(), reason: z.string(), fromMs: count, toMs: count.optional() }))
    .optional(),
  /** Spans that are too old to keep, summed by the day since 1970 in UTC. */
  days: z.record(z.string(), z.object({ brokenMs: count, unknownMs: count })),
});
export type HistoryRecord = z.infer<typeof historyRecordSchema>;

export const endsOf = (link: Link): [string, string] => [present(link.ends[0]).id, present(link.ends[1]).id];

export function findLink(fabric: Fabric, [one, other]: [string, string]): Link | undefined {
  const port = fabric.ports.get(one);
  return port && peerOf(port).id === other ? port.link : undefined;
}

/** From the order of `ends` in a record to that of the link's own. */
export function oriented(link: Link, ends: [string, string], [one, other]: Reservation): Reservation {
  return endsOf(link)[0] === ends[0] ? [one, other] : [other, one];
}

export function tenantRecord({ spec, hosts, links, untagged, moves, degraded }: Tenant, order: number): TenantRecord {
  return {
    order,
    spec,
    hosts: [...hosts].map(([{ name }, vms]) => ({ host: name, vms })),
    links: [...links].map(([link, [reservedBps, reverseBps]]) => ({
      ends: endsOf(link),
      reservedBps,
      ...(reverseBps !== reservedBps && { reverseBps }),
      ...(untagged?.has(link) && { untaggedBps: untagged.get(link) }),
    })),
    moves: moves?.map(describeMove),
    degraded,
  };
}

export function leaseRecord({ id, tenant, phase, binding }: Lease): LeaseRecord {
  const queues = [...binding.queues].map(([link, queue]) => ({ ends: endsOf(link), queue }));
  return { id, tenant: tenant?.spec.name, phase, dscp: binding.dscp, queues };
}

/** The tenant's hosts must be in the fabric. Links that are not are left out. */
export function restoreTenant(fabric: Fabric, record: TenantRecord): Tenant {
  const hostOf = (name: string) => present(fabric.hosts.get(name));
  const [links, untagged] = [new Map<Link, Reservation>(), new Map<Link, Reservation>()];
  for (const { ends, reservedBps, reverseBps = reservedBps, untaggedBps } of record.links) {
    const link = findLink(fabric, ends);
    if (!link) continue;
    links.set(link, oriented(link, ends, [reservedBps, reverseBps]));
    if (untaggedBps) untagged.set(link, oriented(link, ends, untaggedBps));
  }
  return {
    spec: record.spec,
    hosts: new Map(record.hosts.map(({ host, vms }) => [hostOf(host), vms])),
    links,
    ...(untagged.size && { untagged }),
    moves: record.moves?.map((move) => ({ ...move, from: hostOf(move.from), to: hostOf(move.to) })),
    degraded: record.degraded,
  };
}

/**
 * Links that have left the fabric no longer hold anything. A lease on a queue or a DSCP that the fabric no longer lends
 * loses its tenant, and so ends like that of a tenant that was removed. The first generation tells of the lease.
 */
export function restoreLease(fabric: Fabric, record: LeaseRecord, tenant: Tenant | undefined): Lease {
  const { id, phase, dscp } = record;
  const queues = new Map<Link, number>();
  for (const { ends, queue } of record.queues) {
    const link = findLink(fabric, ends);
    if (link) queues.set(link, queue);
  }
  const lent = fabric.dscps.dedicated.includes(dscp) && [...queues].every(([link, n]) => n <= link.dedicatedQueues);
  return { id, tenant: lent ? tenant : undefined, phase, since: 1, binding: { dscp, queues } };
}
