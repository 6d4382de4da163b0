/**
 * What agents and the allocator say to each other: one JSON object in one ZeroMQ frame.
 *
 * Each message is whole, so a lost or repeated one does no harm. Unknown keys are ignored, which lets a later
 * release add some within the same version.
 */
import * as z from 'zod';
import { nameField } from '../model/fields.js';
import { MAX_RATE_BPS, MIN_RATE_BPS } from '../model/rate.js';

export const PROTOCOL_VERSION = 1;

const rate = z.int().min(MIN_RATE_BPS).max(MAX_RATE_BPS);
const dscp = z.int().min(1).max(63);
const count = z.int().min(0);
const text = z.string().max(1000);

/** The epoch grows with each start of the allocator, and the serial with each change. */
const generationSchema = z.object({ epoch: count, serial: count });
export type Generation = z.infer<typeof generationSchema>;

export function compareGenerations(a: Generation, b: Generation): number {
  return a.epoch - b.epoch || a.serial - b.serial;
}

export const hostStateSchema = z.object({
  generation: generationSchema,
  intervalMs: z.int().min(100).max(3_600_000),
  uplink: z.object({ name: text, speedBps: rate, systemBps: rate }),
  dscpPool: z.array(dscp),
  unreservedDscp: dscp,
  tenants: z.array(
    z.object({
      name: nameField,
      vms: count,
      dscp,
      /** 0 for a tenant that is all on this host. */
      reservationBps: z.union([z.literal(0), rate]),
      guaranteeBps: rate,
      limited: z.boolean(),
    }),
  ),
});
export type HostState = z.infer<typeof hostStateSchema>;

const reportSchema = z.object({
  /** The newest state that the agent has, and whether the kernel enforces it. */
  generation: generationSchema.optional(),
  enforced: z.boolean(),
  datapath: text,
  /** Rates are over the last whole interval. */
  tenants: z.array(z.object({ name: nameField, attached: count, txBps: count, rxBps: count })),
  unmanaged: z.array(text),
  problems: z.array(text),
});
export type Report = z.infer<typeof reportSchema>;

export const toAllocatorSchema = reportSchema.extend({ type: z.literal('report') });

export const toAgentSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('state'), state: hostStateSchema }),
  z.object({ type: z.literal('refusal'), reason: text }),
]);
export type ToAgent = z.infer<typeof toAgentSchema>;
