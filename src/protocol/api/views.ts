/** What the allocator's HTTP API says of use: a port, a tenant's explanation, and the overview of the whole fabric. */
import * as z from 'zod';
import { modeSchema } from '../mode.js';
import {
  count,
  names,
  portQueueSchema,
  queueKind,
  rate,
  sendingSchema,
  tenantStatusSchema,
  trafficSchema,
  verdictSchema,
} from './answers.js';
import { healthStateSchema, problemDetailSchema } from './health.js';

export const portViewSchema = z
  .object({
    port: z.string(),
    to: z.string(),
    speed: rate,
    reserved: rate,
    used: rate.nullable().describe('In bit/s, or null if nothing measures it'),
    dead: z.boolean(),
    tenants: z.array(z.object({ name: z.string(), reserved: rate, queue: queueKind })),
    queues: z.array(portQueueSchema.extend({ sent: rate.optional(), drops: count.optional() })),
  })
  .meta({ id: 'Port' });
export type PortView = z.infer<typeof portViewSchema>;

const peakSchema = z
  .object({ rate, reserved: rate })
  .describe('On the host, and in the direction, where the tenant uses the most of its reservation');
export type Peak = z.infer<typeof peakSchema>;

const shortfallSchema = z.object({
  port: z.string(),
  rate: rate.describe('Of the queue, in bit/s. The shared one carries other tenants too.'),
  reserved: rate,
  from: z
    .string()
    .optional()
    .describe('The host whose probes found it. The queue is then anywhere on the way to the port.'),
});
export type Shortfall = z.infer<typeof shortfallSchema>;

const rebindingSchema = z.object({ at: z.string(), queue: queueKind, dscp: count });
export type Rebinding = z.infer<typeof rebindingSchema>;

const watchedSchema = z.object({
  verdict: verdictSchema,
  shortfalls: count,
  peak: peakSchema,
  history: z.array(count).describe("The peak's rate as a percentage of its reservation, the oldest first"),
});

export const explanationSchema = watchedSchema
  .extend({
    tenant: tenantStatusSchema,
    intervalMs: count,
    starvedAt: z.array(shortfallSchema),
    rebindings: z.array(rebindingSchema),
    hosts: z.array(
      z.object({
        name: z.string(),
        vms: count,
        attached: count,
        tx: rate,
        txReserved: rate,
        rx: rate,
        rxReserved: rate,
        outside: rate.describe('The part of tx that was for the gateways, in bit/s'),
        bestEffort: rate.describe('What it sent besides tx, in bit/s'),
      }),
    ),
    tightest: portViewSchema.optional().describe('Where it is starved, or else the busiest port of its tree'),
    heldBackBy: names.describe('Sentences, the gravest first'),
    binding: z.object({
      reason: z.string(),
      score: count,
      lostTo: z.object({ tenant: z.string(), score: count, link: z.string() }).optional(),
    }),
  })
  .meta({ id: 'Explanation' });
export type Explanation = z.infer<typeof explanationSchema>;

const tenantRowSchema = watchedSchema.extend({
  name: z.string(),
  kind: z.enum(['tenant', 'service']),
  description: z.string().optional(),
  vms: count,
  guarantee: rate,
  outside: rate.optional(),
  bestEffort: rate,
  queue: queueKind,
  degraded: z.boolean(),
  health: healthStateSchema,
  cause: z.string().optional().describe('Of its gravest gap'),
  code: z.string().optional().describe('Of its gravest gap'),
  notCovered: names.describe('The codes of what its terms do not cover'),
  uncovered: count.optional().describe('How many of its VMs run without their guarantee'),
});
export type TenantRow = z.infer<typeof tenantRowSchema>;

const linkRowSchema = z
  .object({ ends: names, speed: rate, reserved: z.array(rate), used: z.array(rate.nullable()), dead: z.boolean() })
  .describe('Each pair is for what leaves by the first end, and by the second');
export type LinkRow = z.infer<typeof linkRowSchema>;

const COUNTED = [
  'tenants',
  'services',
  'gateways',
  'matching',
  'dedicated',
  'starved',
  'degraded',
  'broken',
  'unknown',
  'hosts',
  'switches',
  'silent',
  'problems',
] as const;

export const overviewSchema = z
  .object({
    mode: modeSchema,
    intervalMs: count,
    counts: z.record(z.enum(COUNTED), count),
    nodes: z.array(
      z.object({
        name: z.string(),
        kind: z.enum(['host', 'gateway', 'switch']),
        layer: count,
        x: z.number().describe('Its place in its layer, from 0 to 1'),
        ok: z.boolean(),
      }),
    ),
    sending: sendingSchema,
    links: z.array(linkRowSchema),
    tenants: z.array(tenantRowSchema),
    traffic: trafficSchema,
    problems: names,
    problemDetails: z.array(problemDetailSchema).describe('The same problems, with their codes and cures'),
  })
  .meta({ id: 'Overview' });
export type Overview = z.infer<typeof overviewSchema>;
