/** What the allocator tells a host for its rate controller: the other hosts, the ports on the way to them, and weights. */
import * as z from 'zod';
import { isAddress } from '../model/addresses.js';
import { nameField } from '../model/input/fields.js';

const bps = z.int().min(0);
const port = z.int().min(1).max(65535);
const ip = z.union([z.ipv4(), z.ipv6()]);

export const MOST_CHOICES = 16;
/**
 * Where a host takes other hosts' feedback, and their probes. An agent that could listen at several addresses lists them as
 * `choices`, the best first, so that all can agree on a network.
 */
export const addressSchema = z.object({
  ip,
  port,
  probePort: port.optional(),
  choices: z.array(ip).max(MOST_CHOICES).optional(),
});
export type Address = z.infer<typeof addressSchema>;

/** By host. Where hosts have credentials, a `key` is the two hosts' own. */
export const contactsSchema = z.record(nameField, addressSchema.extend({ key: z.hex().optional() }));
export type Contacts = z.infer<typeof contactsSchema>;

/** MACs and IP addresses, in their usual spelling. */
export const addressListSchema = z.array(z.string().refine(isAddress));
export const pageIdsSchema = z.array(z.string().max(64));

/** A host or a gateway, as somewhere that packets leave the fabric. */
export const placeSchema = z.object({
  /** Hosts that are cabled to the same switches have the same number. */
  site: z.int().min(0),
  /** The speed of all the place's links, if it has an agent to meter them and their speed is known. */
  downlinkBps: bps.optional(),
  isGateway: z.literal(true).optional(),
  macs: addressListSchema,
  vms: addressListSchema.optional(),
});
export type Place = z.infer<typeof placeSchema>;

/** A trunk, or the port of a gateway with no agent. kmod/uapi/rates.h explains the rates. */
const unmeteredPortSchema = z.object({
  /** A gateway's port has the gateway's name, as a host's downlink has the host's. */
  name: z.string(),
  speedBps: bps,
  safeBps: bps,
  quietBps: bps,
  hasClasses: z.boolean(),
  arbiters: z.array(nameField),
});
export type UnmeteredPort = z.infer<typeof unmeteredPortSchema>;

export const chartSchema = z.object({
  ports: z.array(unmeteredPortSchema),
  /** By the number of a site: the names of the trunks on the way there. */
  routes: z.record(z.string(), z.array(z.string())),
  /** Hosts that share only an arbiter's port with this one. */
  contacts: contactsSchema,
});
export type Chart = z.infer<typeof chartSchema>;

const weightsSchema = z.object({
  bestEffortBps: bps,
  /** Each tenant's and service's reservation. A tenant never gets more than one that `isCap`. */
  tenants: z.array(z.object({ name: nameField, bps, isCap: z.literal(true).optional() })),
});
export type Weights = z.infer<typeof weightsSchema>;

export const ratesSchema = chartSchema.extend({
  /** Some switch has one queue for all, or fixed weights, and so cannot give best effort what it is owed. */
  holdsBestEffort: z.boolean(),
  /** This host is among them. Their IPs are in `steering.hostIps`, and more of their VMs in the tenants' `covers`. */
  places: z.record(nameField, placeSchema),
  /** The host's own downlink, unless its speed is a guess. With `isSilent`, nobody who sends there can be held back. */
  downlink: weightsSchema.extend({ hasClasses: z.boolean(), quietBps: bps, isSilent: z.boolean() }).optional(),
  /** By the name of each of `ports` that has this host among its arbiters. */
  arbitrated: z.record(z.string(), weightsSchema),
  /** These pages have more of the places and of the chart, as rosters.ts describes. */
  pages: pageIdsSchema.optional(),
});
export type Rates = z.infer<typeof ratesSchema>;
