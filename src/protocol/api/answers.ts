/** What the allocator's HTTP API says of tenants and nodes. The types and the OpenAPI document both come from these. */
import * as z from 'zod';
import { FAULT_DOMAINS } from '../../model/tenant.js';
import { modeSchema } from '../mode.js';
import { currentGapSchema, healthStateSchema, problemDetailSchema } from './health.js';

export const rate = z.int().describe('bit/s');
export const count = z.int();
export const names = z.array(z.string());
export const queueKind = z.enum(['dedicated', 'shared']);

export const verdictSchema = z.enum(['starved', 'met', 'wanted-less']);
export type Verdict = z.infer<typeof verdictSchema>;

const linkSchema = z.object({
  ends: names,
  reserved: rate.describe('In the direction that has more, in bit/s'),
  reservedFrom: z.tuple([rate, rate]).readonly().optional().describe('What leaves by each end, if the two differ'),
});

const moveSchema = z.object({
  from: z.string(),
  to: z.string(),
  vms: count,
  vm: z.string().optional(),
  domain: z.string().optional(),
});

const uncoveredSchema = z.object({
  host: z.string(),
  vm: z.string().describe("Its guest's UUID and its MAC, or the name of its interface"),
  reason: z.string(),
});
export type Uncovered = z.infer<typeof uncoveredSchema>;

export const tenantStatusSchema = z
  .object({
    name: z.string(),
    aliases: names.optional().describe('Other names by which its VMs may call it'),
    description: z.string().optional(),
    vms: count,
    auto: z.literal(true).optional().describe('It has "vms: auto", and vms is how many have a place now'),
    maxVms: count.optional(),
    uncovered: z.array(uncoveredSchema).optional().describe('Its VMs that run without their guarantee'),
    guarantee: rate,
    inbound: rate.optional(),
    outside: rate.optional(),
    limit: rate.optional().describe('The most that one of its VMs sends to other hosts'),
    interfaces: z
      .record(z.string(), z.object({ guarantee: rate, inbound: rate.optional(), outside: rate.optional() }))
      .optional()
      .describe('The only ones that get a place, with their own rates'),
    covered: z.record(z.string(), names).optional().describe('By host, those of its interfaces that have a place'),
    survivability: z.number(),
    faultDomain: z.enum(FAULT_DOMAINS).optional(),
    hosts: z.record(z.string(), count).describe('How many of its VMs each host has'),
    vmGuarantees: z
      .record(z.string(), z.object({ host: z.string(), guarantee: rate, inbound: rate.optional() }))
      .optional(),
    service: z
      .object({ tcp: names.optional(), udp: names.optional(), subnet: names.optional(), dscp: count.optional() })
      .optional()
      .describe('What it matches, if it is a service'),
    queue: queueKind,
    dscp: count,
    paths: z.enum(['all', 'spread']).optional().describe('How it reserves on several paths, if it is not on one tree'),
    links: z.array(linkSchema),
    moves: z.array(moveSchema).optional().describe('A migration that is under way'),
    degraded: z.string().optional().describe('Why it lacks part of its reservation'),
    warnings: names.optional().describe('What its reservation does not do, that an operator might expect of it'),
    unpinned: z.string().optional().describe('Why routing cannot be kept to its tree'),
    enforced: z.boolean().describe('Each of its VMs is covered, by hosts and switches that were heard from lately'),
    health: healthStateSchema,
    gaps: z.array(currentGapSchema).describe('Why it is not enforced: at most 20, with the gravest first'),
    notCovered: z
      .array(problemDetailSchema)
      .describe('Directions and kinds of traffic that its terms do not cover, of which health says nothing'),
    rebinding: z.boolean().describe('It is changing queues'),
    pinnedBy: z.string().optional().describe('A silent host or switch that keeps it in the queue that it has'),
    attached: count,
    usage: z
      .object({ tx: rate, rx: rate, outside: rate, bestEffort: rate, factor: z.number() })
      .describe('tx is reserved traffic, of which outside was for the gateways. bestEffort is what it sent besides.'),
    score: count,
    verdict: verdictSchema,
    shortfalls: count.describe('Intervals in which it wanted its guarantee and did not get it'),
  })
  .meta({ id: 'Tenant' });
export type TenantStatus = z.infer<typeof tenantStatusSchema>;

const tenants = z.array(tenantStatusSchema);
export const tenantListSchema = z.object({ tenants, services: tenants.optional() });
export type TenantList = z.infer<typeof tenantListSchema>;

const nodeStatusSchema = z.object({
  name: z.string(),
  responsive: z.boolean(),
  current: z.boolean().describe('It enforces its newest state'),
  problems: names,
});
export type NodeStatus = z.infer<typeof nodeStatusSchema>;

export const sendingSchema = z
  .object({ reserved: rate, control: rate, bestEffort: rate, unidentified: rate })
  .describe(
    "Sent in the last interval. unidentified is the part of bestEffort that was neither a host's own nor a tenant's.",
  );
export type Sending = z.infer<typeof sendingSchema>;

const senderSchema = z.object({
  name: z.string(),
  kind: z
    .enum(['tenant', 'service', 'pool', 'host', 'unidentified', 'gateway'])
    .describe(
      "pool: a pool or project that is no tenant. host: a host's own traffic. unidentified: a host's other guests.",
    ),
  tx: rate,
  rx: rate.describe("In bit/s. A host's has all that it received for no tenant or pool."),
});
export type Sender = z.infer<typeof senderSchema>;

const fullPortSchema = z.object({
  port: z.string(),
  to: z.string(),
  speed: rate,
  used: rate,
  measured: z.boolean().describe('If not, used is worked out from what the hosts on each side sent and received'),
});
export type FullPort = z.infer<typeof fullPortSchema>;

export const trafficSchema = z
  .object({ senders: z.array(senderSchema), fullPorts: z.array(fullPortSchema) })
  .describe('In the last interval: at most 20 of each, with the busiest first');
export type Traffic = z.infer<typeof trafficSchema>;

const hostStatusSchema = nodeStatusSchema.extend({
  mode: modeSchema,
  connected: z.boolean(),
  datapath: z.string().optional(),
  uplink: z.object({ name: z.string(), speed: rate }).describe('The first of its links'),
  links: z.array(z.object({ name: z.string(), to: z.string(), speed: rate })),
  bond: z.string().optional(),
  slots: count,
  freeSlots: count,
  unmanaged: names.describe('Interfaces that belong to no tenant'),
  sending: sendingSchema.optional(),
});
export type HostStatus = z.infer<typeof hostStatusSchema>;

export const portQueueSchema = z.object({
  kind: z.enum(['system', 'shared', 'dedicated', 'best-effort', 'excess']),
  weight: count,
  tenants: names,
  reserved: rate,
  dscp: count.optional(),
  index: count.optional(),
  floor: rate.optional().describe('What best effort gets while every other queue is busy, in bit/s'),
  express: rate.optional().describe("What the system queue has for tenants' small flows besides `reserved`, in bit/s"),
});

const outagesSchema = z.object({
  down: names.describe('Hosts, switches, and links by one of their ports'),
  draining: names.describe('Hosts that take no more VMs'),
  failed: names.optional().describe('Ports whose switches report no carrier'),
});

export const statusSchema = outagesSchema
  .extend({
    ok: z.boolean().describe('Whether "qshare status --check" passes'),
    mode: modeSchema,
    intervalMs: count,
    tenants,
    services: tenants,
    hosts: z.array(hostStatusSchema),
    gateways: z.array(hostStatusSchema.extend({ agent: z.boolean() })),
    switches: z.array(nodeStatusSchema),
    strays: z
      .array(z.object({ tenant: z.string(), host: z.string(), vm: z.string() }))
      .describe('VMs that name a tenant that does not exist, and so have only best effort'),
    ports: z.array(z.object({ port: z.string(), speed: rate, queues: z.array(portQueueSchema) })),
    traffic: trafficSchema,
    problems: names.describe("The allocator's own"),
    problemDetails: z
      .array(problemDetailSchema)
      .describe('Those of the allocator and of every node and port, and the strays'),
  })
  .meta({ id: 'Status' });
export type Status = z.infer<typeof statusSchema>;

export const relocationSchema = z
  .object({
    tenant: z.string(),
    moves: z.array(moveSchema).describe('VMs for the orchestrator to move'),
    pending: z.boolean().describe('The orchestrator must then finish the migration'),
  })
  .meta({ id: 'Relocation' });
export type Relocation = z.infer<typeof relocationSchema>;

const reasons = z.array(z.object({ tenant: z.string(), reason: z.string() }));

export const drainAnswerSchema = z
  .object({ relocations: z.array(relocationSchema), stuck: reasons.describe('Tenants that keep VMs on the hosts') })
  .meta({ id: 'Drain' });
export type Drain = z.infer<typeof drainAnswerSchema>;

export const impactSchema = outagesSchema
  .extend({
    rerouted: names.describe('Tenants that this change gave a whole tree'),
    degraded: reasons.describe('All that are degraded, whether or not by this change'),
  })
  .meta({ id: 'Impact' });
export type Impact = z.infer<typeof impactSchema>;

const writtenRate = z.string().describe('Like 100Mbit');
const writtenHose = { guarantee: writtenRate, inbound: writtenRate.optional() };

export const tenantsFileSchema = z.object({
  version: count.optional(),
  tenants: z.array(
    tenantStatusSchema
      .pick({ name: true, aliases: true, description: true, maxVms: true, faultDomain: true, hosts: true })
      .partial({ hosts: true })
      .extend({
        ...writtenHose,
        vms: z.union([count, z.literal('auto')]),
        outside: writtenRate.optional(),
        limit: writtenRate.optional(),
        interfaces: z.record(z.string(), z.object({ ...writtenHose, outside: writtenRate.optional() })).optional(),
        survivability: z.union([z.number(), z.string()]).optional(),
        vmGuarantees: z.record(z.string(), z.object({ host: z.string(), ...writtenHose })).optional(),
      }),
  ),
});

export const appliedSchema = z
  .object({
    added: names,
    changed: z.array(
      z.object({
        name: z.string(),
        keys: names.describe('Those that differed'),
        from: z.record(z.string(), z.unknown()).optional().describe('Their old values, as a file has them'),
        to: z.record(z.string(), z.unknown()).optional().describe('Their new values'),
      }),
    ),
    removed: names,
    unchanged: names,
    kept: names.describe('Tenants that the request left out, and that only prune removes'),
    fromNeutron: names
      .optional()
      .describe('Tenants of the Neutron reconciler that the request left out. Prune leaves them.'),
    warnings: z
      .array(z.object({ name: z.string(), warnings: names }))
      .optional()
      .describe('What the terms of the tenants that were added or changed leave out'),
  })
  .meta({ id: 'Applied' });
export type Applied = z.infer<typeof appliedSchema>;

export const roomSchema = z
  .object({
    hosts: names.describe('Where one more VM would have its guarantee'),
    refused: z.array(z.object({ host: z.string(), reason: z.string() })),
  })
  .meta({ id: 'Room' });
export type Room = z.infer<typeof roomSchema>;

export const leaderSchema = z.object({
  leading: z.boolean(),
  leader: z.string().nullable(),
  problem: z.string().optional(),
  revision: count.describe("Of the protocol that QShare's parts speak"),
});
export type Leader = z.infer<typeof leaderSchema>;
