/**
 * What agents and the allocator say to each other: one JSON object in one ZeroMQ frame.
 *
 * Each message is whole, so a lost or repeated one does no harm. Unknown keys are ignored, which lets a later
 * release add some within the same version.
 */
import * as z from 'zod';
import { PROBINGS } from '../datapath/lanes.js';
import { nameField } from '../model/fields.js';
import { addressesField } from '../model/ip.js';
import { MAX_RATE_BPS, MIN_RATE_BPS } from '../model/rate.js';
import { generationSchema } from './generation.js';
import { heartbeatSchema, replySchema } from './switch-messages.js';

export const PROTOCOL_VERSION = 1;

const rate = z.int().min(MIN_RATE_BPS).max(MAX_RATE_BPS);
const dscp = z.int().min(1).max(63);
const count = z.int().min(0);
const text = z.string().max(1000);

/** Where an agent takes other agents' feedback. */
const addressSchema = z.object({ ip: z.union([z.ipv4(), z.ipv6()]), port: z.int().min(1).max(65535) });
export type Address = z.infer<typeof addressSchema>;

export const hostStateSchema = z.object({
  generation: generationSchema,
  intervalMs: z.int().min(100).max(3_600_000),
  uplink: z.object({ name: text, speedBps: rate, systemBps: rate }),
  dscpPool: z.array(dscp),
  unreservedDscp: dscp,
  probing: z.enum(PROBINGS).optional(),
  /** Whether to report at once that a tenant is held back. */
  onDemand: z.boolean().optional(),
  /** Where hosts have credentials, each two of them have a key of their own. */
  feedback: z
    .object({ key: z.hex(), addresses: z.record(nameField, addressSchema.extend({ key: z.hex().optional() })) })
    .optional(),
  tenants: z.array(
    z.object({
      name: nameField,
      vms: count,
      dscp,
      /** 0 for a tenant that is all on this host. */
      reservationBps: z.union([z.literal(0), rate]),
      guaranteeBps: rate,
      /** What a VM may receive, if that is not its guarantee. */
      inboundBps: rate.optional(),
      /** The least that any of its VMs may receive, if they differ. */
      leastInboundBps: rate.optional(),
      /** This host's VMs that have guarantees of their own. */
      namedVms: z.array(z.object({ name: nameField, guaranteeBps: rate, inboundBps: rate })).optional(),
      limited: z.boolean(),
      /** Of a limited tenant: its VMs in the whole fabric, and its other hosts. */
      totalVms: count.optional(),
      peers: z.array(nameField).optional(),
      /** The most that its pairs may probe to, as a multiple of their guarantees. */
      ceiling: z.number().min(1).optional(),
    }),
  ),
});
export type HostState = z.infer<typeof hostStateSchema>;

/** An attached interface of which more is known than its tenant. `sinceMs` is when libvirt's domain came to this host. */
export const knownVmSchema = z.object({
  tenant: nameField,
  vm: nameField.optional(),
  addresses: addressesField.optional(),
  domain: z.object({ id: z.guid(), sinceMs: count }).optional(),
});
export type KnownVm = z.infer<typeof knownVmSchema>;

const reportSchema = z.object({
  /** The newest state that the agent has, and whether the kernel enforces it. */
  generation: generationSchema.optional(),
  enforced: z.boolean(),
  datapath: text,
  /** Rates are over the last whole interval. */
  tenants: z.array(z.object({ name: nameField, attached: count, txBps: count, rxBps: count, drops: count.optional() })),
  vms: z.array(knownVmSchema).max(4096).optional(),
  /** What the uplink is shaped to, which may be less than the fabric says. */
  speedBps: count.optional(),
  /** Tenants that a limiter is keeping waiting, and, after a "watch", dedicated ones that are sending nothing. */
  heldBack: z.array(nameField).optional(),
  idle: z.array(nameField).optional(),
  /** Under conservative probing: limited tenants that have a VM above its quiet rate. */
  busy: z.array(nameField).optional(),
  address: addressSchema.optional(),
  unmanaged: z.array(text),
  problems: z.array(text),
});
export type Report = z.infer<typeof reportSchema>;

export const toAllocatorSchema = z.discriminatedUnion('type', [
  reportSchema.extend({ type: z.literal('report') }),
  replySchema,
  heartbeatSchema,
]);
export type ToAllocator = z.infer<typeof toAllocatorSchema>;

export const toAgentSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('state'), state: hostStateSchema }),
  z.object({ type: z.literal('refusal'), reason: text }),
  z.object({ type: z.literal('watch') }),
]);
export type ToAgent = z.infer<typeof toAgentSchema>;
