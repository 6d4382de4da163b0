import * as z from 'zod';
import { DEFAULT_DSCPS, parseDscps } from './dscp.js';
import { InputError, quote } from './errors.js';
import { countField, formatField, fractionField, nameField, parsedBy, rateField } from './fields.js';

export const MAX_WEIGHT = 1000;

function parseEnd(text: string): { node: string; port: string } {
  const [, node, port] = /^([^:\s]+)\s*:\s*([A-Za-z0-9][\w./:-]{0,62})$/.exec(text) ?? [];
  if (!node || !port) throw new InputError(`${quote(text)} is not a port; write node:port, like tor1:swp1`);
  return { node, port };
}

const switchSchema = z.strictObject({
  driver: z.enum(['linux', 'none']).default('linux'),
  queues: countField(1, 63).default(7),
  maxWeight: countField(1, MAX_WEIGHT).default(MAX_WEIGHT),
  netns: nameField.optional(),
  local: z.boolean().default(false),
  replaceQdisc: z.boolean().default(false),
});

const linkSchema = z.strictObject({
  ends: z.array(z.string().transform(parsedBy(parseEnd))).length(2, { error: 'a link has two ends' }),
  speed: rateField,
});

export const fabricSchema = z.strictObject({
  version: formatField,
  systemShare: fractionField(0.001, 0.5).default(0.05),
  dscpPool: z
    .union([z.string(), z.array(z.union([z.string(), z.number()]))])
    .transform(parsedBy((value) => parseDscps(String(value))))
    .default(DEFAULT_DSCPS),
  hosts: z.record(nameField, z.strictObject({ slots: countField(0, 4096) })),
  switches: z.record(nameField, switchSchema),
  links: z.array(linkSchema),
});

export type FabricFile = z.input<typeof fabricSchema>;
export type FabricSpec = z.output<typeof fabricSchema>;
export type SwitchSpec = z.output<typeof switchSchema>;

/** The file that would read back as `spec`. */
export function fabricFileOf(spec: FabricSpec): FabricFile {
  const links = spec.links.map(({ ends, speed }) => ({
    ends: ends.map(({ node, port }) => `${node}:${port}`),
    speed: `${speed}bit`,
  }));
  return { ...spec, version: 1, links };
}
