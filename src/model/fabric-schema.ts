import * as z from 'zod';
import { parseMac } from './addresses.js';
import { parsePrefix } from './ip.js';
import { DRIVERS, HARDWARE_QUEUES, MAX_WEIGHT, QUEUE_CHOICES } from './capabilities.js';
import { DEFAULT_DSCPS, parseDscps } from './dscp.js';
import { InputError, quote } from './errors.js';
import {
  bufferField,
  countField,
  formatField,
  fractionField,
  listField,
  nameField,
  parsedBy,
  rateField,
} from './input/fields.js';
import { serviceSchema } from './service.js';

/** A port's name has no space, quote or "#", so it is safe in a batch for tc or ip. */
export const PORT_NAME = /^[A-Za-z0-9][\w./:-]{0,62}$/;

/** Where a tenant reserves: on one tree, in full on every path, or divided among the paths. */
export const PATHS = ['pinned', 'all', 'spread'] as const;
export type Paths = (typeof PATHS)[number];

export const MAX_LAYER = 16;

export const socketField = z.string().regex(/^(unix:)?\/[^\0\ufffd]+$|^(tcp:)?(127\.[\d.]+|localhost):\d{1,5}$/, {
  error: 'must be the path of a Unix socket, or 127.0.0.1:PORT; reach another machine with remote: true, or a tunnel',
});

function parseEnd(text: string): { node: string; port: string } {
  const [, node, port] = /^([^:\s]+)\s*:\s*(\S+)$/.exec(text) ?? [];
  if (!node || !port || !PORT_NAME.test(port))
    throw new InputError(`${quote(text)} is not a port; write node:port, like tor1:swp1`);
  return { node, port };
}

/** The name that a running allocator knows a node by. What the node has under that name stays its own. */
const formerly = nameField.optional();

const switchSchema = z.strictObject({
  formerly,
  driver: z.enum(DRIVERS).default('linux'),
  layer: countField(1, MAX_LAYER).optional(),
  queues: countField(1, 63).optional(),
  maxWeight: countField(1, MAX_WEIGHT).optional(),
  queueChoice: z.enum(QUEUE_CHOICES).optional(),
  reservedQueues: z.array(countField(0, HARDWARE_QUEUES - 1)).optional(),
  reservedWeight: countField(0, MAX_WEIGHT).optional(),
  reservedDscps: z.array(countField(0, 63)).optional(),
  netns: nameField.optional(),
  local: z.boolean().default(false),
  remote: z.boolean().default(false),
  redis: socketField.optional(),
  ovsdb: socketField.optional(),
  replaceQdisc: z.boolean().default(false),
  forwardsInSoftware: z.boolean().optional(),
  /** The bytes that each port can queue, where Linux makes the queues. */
  buffer: bufferField.optional(),
});

/** The device that joins a host's links. Without one, a host with several links routes over them. */
const bondField = z.string().regex(PORT_NAME, { error: 'must be the name of an interface, like bond0' }).optional();

const gatewaySchema = z.strictObject({
  formerly,
  agent: z.boolean().default(false),
  bond: bondField,
  mac: listField(parseMac).optional(),
  routes: listField(parsePrefix).optional(),
});
export type GatewaySpec = z.output<typeof gatewaySchema>;

const linkSchema = z.strictObject({
  ends: z.array(z.string().transform(parsedBy(parseEnd))).length(2, { error: 'a link has two ends' }),
  speed: rateField,
  /** Nobody has confirmed that the link is there, or its speed. No traffic is held back for it. */
  guessed: z.boolean().optional(),
});

export const fabricSchema = z.strictObject({
  version: formatField,
  systemShare: fractionField(0.001, 0.5).default(0.05),
  expressShare: fractionField(0, 0.5).optional(),
  paths: z.enum(PATHS).optional(),
  dscpPool: z
    .union([z.string(), z.array(z.union([z.string(), z.number()]))])
    .transform(parsedBy((value) => parseDscps(String(value))))
    .default(DEFAULT_DSCPS),
  hosts: z.record(nameField, z.strictObject({ slots: countField(0, 4096), bond: bondField, formerly })),
  gateways: z.record(nameField, gatewaySchema).optional(),
  inside: listField(parsePrefix).optional(),
  switches: z.record(nameField, switchSchema),
  services: z.record(nameField, serviceSchema).optional(),
  links: z.array(linkSchema),
});

export type FabricFile = z.input<typeof fabricSchema>;
export type FabricSpec = z.output<typeof fabricSchema>;
export type SwitchSpec = z.output<typeof switchSchema>;

/** The file that would read back as `spec`. */
export function fabricFileOf({ services, ...spec }: FabricSpec): FabricFile {
  const links = spec.links.map(({ ends, speed, guessed }) => ({
    ends: ends.map(({ node, port }) => `${node}:${port}`),
    speed: `${speed}bit`,
    ...(guessed && { guessed }),
  }));
  const written = Object.entries(services ?? {}).map(
    ([name, service]) => [name, { ...service, guarantee: `${service.guarantee}bit` }] as const,
  );
  return { ...spec, ...(services && { services: Object.fromEntries(written) }), version: 1, links };
}
