/**
 * protocol/ has what the daemons say to each other, and is the only place where they meet.
 *
 * What agents and the allocator say to each other: one JSON object in one ZeroMQ frame.
 *
 * Each message is whole, so a lost or repeated one does no harm. A host's state is also stored, in its agent's memory, and
 * one that an earlier release stored must still open.
 */
import * as z from 'zod';
import { addressesField, isAddress, macsField } from '../model/addresses.js';
import { MAX_UPLINKS } from '../model/fabric.js';
import { nameField } from '../model/input/fields.js';
import { isPrefix } from '../model/ip.js';
import { QS_MAX_EXPRESS_BYTES } from '../model/kernel/constants.js';
import { MAX_RATE_BPS, MIN_RATE_BPS } from '../model/rate.js';
import { matchSchema } from '../model/service.js';
import { generationSchema } from './generation.js';
import { modeSchema } from './mode.js';
import { PROBINGS } from './policy.js';
import { problemSchema } from './problems/problem.js';
import { addressSchema, contactsSchema, pageIdsSchema, ratesSchema } from './rates.js';
import { heartbeatSchema, replySchema } from './switch-messages.js';
import { outcomeSchema, trialSchema } from './trials.js';

const rate = z.int().min(MIN_RATE_BPS).max(MAX_RATE_BPS);
const dscp = z.int().min(1).max(63);
const count = z.int().min(0);
const text = z.string().max(1000);
const vmId = z.string().max(100);

export type { Address } from './rates.js';

/** A MAC or an IP address, in its usual spelling. */
const address = z.string().refine(isAddress);
const prefix = z.string().refine(isPrefix);

const allowanceSchema = z.object({ bps: rate, burstBytes: z.int().min(1).max(QS_MAX_EXPRESS_BYTES) });
export type Allowance = z.infer<typeof allowanceSchema>;
/** No frame is shorter. */
const LEAST_BURST_BYTES = 60;

/** Undefined if the result is too little to be of use. */
export function scaleAllowance(allowance: Allowance, times: number): Allowance | undefined {
  const bps = Math.min(MAX_RATE_BPS, Math.floor(times * allowance.bps));
  const burstBytes = Math.min(QS_MAX_EXPRESS_BYTES, Math.floor(times * allowance.burstBytes));
  return bps >= MIN_RATE_BPS && burstBytes >= LEAST_BURST_BYTES ? { bps, burstBytes } : undefined;
}

/** What a host needs to tell the kinds of traffic apart. Without it, it has only tenants and its own traffic. */
const steeringSchema = z.object({
  controlDscp: dscp,
  /** The DSCPs that switches reserve. The host's sparse flows keep them. */
  keptDscps: z.array(count.max(63)),
  isGateway: z.boolean(),
  gatewayMacs: z.array(address),
  /** The longest first. */
  routes: z.array(z.object({ prefix, isOutside: z.boolean() })),
  /** The addresses of every host that a tenant's `covers` names, or that is among the places. */
  hostIps: z.record(nameField, z.array(address)),
});

/** `vms` has the addresses of a tenant's VMs, by host. */
export const coversSchema = z.object({ vms: z.record(nameField, z.array(address)), hosts: z.array(nameField) });

export const hostStateSchema = z.object({
  generation: generationSchema,
  mode: modeSchema.default('enforce'),
  intervalMs: z.int().min(100).max(3_600_000),
  /**
   * The host's links taken as one. `name` is their bond, or else the first of them. Reservations are parts of `speedBps`:
   * the slowest link's speed, times their number under `spread`. With `isGuess`, nobody has confirmed that speed.
   */
  uplink: z.object({ name: text, speedBps: rate, systemBps: rate, isGuess: z.boolean().optional() }),
  /** Each link, for a host that has several or names a bond. */
  links: z
    .array(z.object({ name: text, speedBps: rate }))
    .max(MAX_UPLINKS)
    .optional(),
  dscpPool: z.array(dscp),
  unreservedDscp: dscp,
  steering: steeringSchema.optional(),
  probing: z.enum(PROBINGS).optional(),
  /** Whether to say at once that a limited tenant is busy. */
  onDemand: z.boolean().optional(),
  /** `key` is for those of `addresses` that have none of their own. */
  feedback: z.object({ key: z.hex(), probeToken: z.hex().optional(), addresses: contactsSchema }).optional(),
  rates: ratesSchema.optional(),
  /** Tenants with `vms: auto` that this host has VMs of, or has asked about, whether or not they have a place here. */
  following: z.array(nameField).optional(),
  /** From each other name that this host's VMs may use, to their tenant's. */
  aliases: z.record(nameField, nameField).optional(),
  /** By tenant: the most that each of its VMs may send, whether or not it has a place. */
  limits: z.record(nameField, rate).optional(),
  tenants: z.array(
    z.object({
      name: nameField,
      vms: count,
      /** Under `vms: auto`: the ids of its VMs that have a place here. Its others have only best effort. */
      covered: z.array(vmId).optional(),
      dscp,
      /** For traffic between its VMs, and so 0 for a tenant that is all on this host. */
      reservationBps: z.union([z.literal(0), rate]),
      guaranteeBps: rate,
      /** This host's VMs that have guarantees of their own. Under `vms: auto`, the name is an id. */
      namedVms: z.array(z.object({ name: vmId, guaranteeBps: rate, outsideBps: rate.optional() })).optional(),
      limited: z.boolean(),
      /** What the small flows of its VMs on this host may together send in the switches' system queue. */
      express: allowanceSchema.optional(),
      /** Every link of its tree has a queue that could be lent to it. */
      isPromotable: z.boolean().optional(),
      /** The DSCP for what the tenant borrows, if it crosses a static or fifo switch. */
      excessDscp: dscp.optional(),
      crossesFifo: z.boolean().optional(),
      /** A switch on its way has no counters that QShare can read, so its hosts probe its queue. */
      probed: z.boolean().optional(),
      /**
       * Where its tag may go. Absent while one of its hosts has not said where its VMs are, and then the tag goes
       * anywhere.
       */
      covers: coversSchema.optional(),
      /**
       * A large tenant has a roster in place of `covers`. Its tag may go to the VMs that it lists, or to their hosts
       * too.
       */
      roster: z.object({ pages: pageIdsSchema, covers: z.enum(['vms', 'hosts']).optional() }).optional(),
      /** Unless it is `tagged`, no gateway is on its tree, and it holds only on this host's link. */
      outside: z.object({ guaranteeBps: rate, reservationBps: rate, tagged: z.boolean() }).optional(),
      service: matchSchema.optional(),
      /** A service's place in the fabric file. Of two that match a packet, the earlier has it. */
      precedence: count.optional(),
      /** On a gateway: its VMs, host by host. */
      inbound: z.array(z.object({ host: nameField, guaranteeBps: rate, addresses: z.array(address) })).optional(),
    }),
  ),
});
export type HostState = z.infer<typeof hostStateSchema>;
export type PlacedTenant = HostState['tenants'][number];

/** An attached interface. `sinceMs` is when its guest came to this host. */
export const knownVmSchema = z.object({
  tenant: nameField,
  /** As model/tenants/auto.ts has it. Stored records may lack it. */
  id: vmId.optional(),
  vm: nameField.optional(),
  /** `addresses` and `macs` are what the operator has declared. */
  addresses: addressesField.optional(),
  macs: macsField.optional(),
  /** What the host has seen, of the kinds that are not declared. */
  learned: z.array(address).max(16).optional(),
  /** With `isImplied`, its tenant is its pool or its project, which need not be a tenant of QShare's. */
  domain: z.object({ id: z.guid(), sinceMs: count, isImplied: z.literal(true).optional() }).optional(),
});
export type KnownVm = z.infer<typeof knownVmSchema>;

export const MOST_OWN_ADDRESSES = 64;
const ownList = (item: z.ZodString) => z.array(item).max(MOST_OWN_ADDRESSES);

/** A host's own addresses. Only a host that tells the kinds of traffic apart reports them. */
export const ownAddressesSchema = z.object({
  macs: ownList(address),
  ips: ownList(address),
  subnets: ownList(prefix),
  /** The next hops of its default routes. */
  routerMacs: ownList(address),
});
export type OwnAddresses = z.infer<typeof ownAddressesSchema>;

const tenantReportSchema = z.object({
  name: nameField,
  attached: count,
  /** Reserved traffic, of which `outsideBps` was for a gateway. */
  txBps: count,
  rxBps: count,
  drops: count.optional(),
  /** Packets that were dropped for being over its `limit`. */
  limitDrops: count.optional(),
  outsideBps: count.optional(),
  /** What the tenant sent besides its reserved traffic. */
  bestEffortBps: count.optional(),
  /** MACs that its VMs send from, and that were not declared for them. */
  undeclared: z.array(address).max(16).optional(),
  /** Hosts on the way to which its queue never emptied. */
  stuck: z.array(nameField).optional(),
});

const reportSchema = z.object({
  /** The newest state that the agent has, and whether the kernel follows it, in whichever mode it has. */
  generation: generationSchema.optional(),
  enforced: z.boolean(),
  datapath: text,
  /** Rates are over the last whole interval. */
  tenants: z.array(tenantReportSchema),
  /** What the host sent for no tenant. `hostBps` and `unidentifiedBps` are best effort. */
  others: z.object({ controlBps: count, hostBps: count, unidentifiedBps: count }).optional(),
  /** All that each of its links has carried, over the last whole interval. A bond does not use a link that `isStandby`. */
  links: z
    .array(z.object({ name: text, txBps: count, rxBps: count, speedBps: count, isStandby: z.literal(true).optional() }))
    .max(MAX_UPLINKS)
    .optional(),
  own: ownAddressesSchema.optional(),
  /** A bridge of the host's has a tunnel among its ports. */
  tunnels: z.literal(true).optional(),
  vms: z.array(knownVmSchema).max(4096).optional(),
  /** What the uplink is shaped to, which may be less than the fabric says. */
  speedBps: count.optional(),
  /** Limited tenants that were held back in the last interval, and, after a "watch", dedicated ones that are sending nothing. */
  heldBack: z.array(nameField).optional(),
  idle: z.array(nameField).optional(),
  address: addressSchema.optional(),
  /** The agent could not read the last state, for want of a page of a roster. */
  lacksPages: z.literal(true).optional(),
  /** Tenants that someone is trying to attach an interface to, and that its state does not have. */
  asking: z.array(nameField).max(100).optional(),
  /** Interfaces that were attached by hand and do not exist just now, as while their VM reboots. */
  absent: z.array(vmId).max(4096).optional(),
  /** Tenants' interfaces whose traffic QShare never sees. */
  unenforceable: z
    .array(z.object({ tenant: nameField, vm: vmId, reason: text }))
    .max(100)
    .optional(),
  /** None of the host's links has a carrier. */
  isUnplugged: z.literal(true).optional(),
  /** The id of the last "check" that it has finished. `problems` has what that found. */
  checked: count.optional(),
  unmanaged: z.array(text),
  problems: z.array(problemSchema),
});
export type Report = z.infer<typeof reportSchema>;

export const toAllocatorSchema = z.discriminatedUnion('type', [
  reportSchema.extend({ type: z.literal('report') }),
  /** Limited tenants that have a use for a queue of their own just now. */
  z.object({ type: z.literal('busy'), tenants: z.array(nameField) }),
  z.object({ type: z.literal('outcome'), id: count, outcome: outcomeSchema }),
  replySchema,
  heartbeatSchema,
]);
export type ToAllocator = z.infer<typeof toAllocatorSchema>;

export const toAgentSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('state'), state: hostStateSchema, pages: z.record(z.string(), z.base64()).optional() }),
  z.object({ type: z.literal('refusal'), reason: text }),
  z.object({ type: z.literal('watch') }),
  /** Has the agent look afresh, in any mode, for what would keep it from enforcing. */
  z.object({ type: z.literal('check'), id: count }),
  z.object({ type: z.literal('trial'), id: count, trial: trialSchema }),
]);
export type ToAgent = z.infer<typeof toAgentSchema>;
