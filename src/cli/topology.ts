import { stringify } from 'yaml';
import * as z from 'zod';
import { InputError, quote } from '../model/errors.js';
import type { FabricFile } from '../model/fabric-schema.js';
import { generateFile, TOPOLOGIES, type Topology } from '../simulator/topologies.js';
import { flagName, parseFlags, withNumbers } from './flags.js';
import { print } from './render/output.js';

export const TOPOLOGY_KEYS = [...new Set(Object.values(TOPOLOGIES).flatMap(({ shape }) => Object.keys(shape)))];

/** A flag of another kind of fabric is refused, unless the command has `own` uses for it. */
export function parseTopology(name: string, flags: object, own: string[] = []): Topology {
  const kinds = Object.keys(TOPOLOGIES) as Topology['kind'][];
  const kind = z.enum(kinds).safeParse(name).data;
  if (!kind) throw new InputError(`${quote(name)} is not a kind of fabric; the kinds are ${kinds.join(', ')}`);
  const schema = TOPOLOGIES[kind];
  const misplaced = TOPOLOGY_KEYS.find((key) => key in flags && !(key in schema.shape) && !own.includes(key));
  if (misplaced) throw new InputError(`${flagName([misplaced])} does not apply to a ${kind} fabric`);
  return { kind, ...parseFlags(schema, withNumbers(flags, ['hostSpeed', 'speed'])) } as Topology;
}

export function formatFabric({ paths, hosts, switches, links }: FabricFile): string {
  const oneLine = (value: object) => stringify(value, { collectionStyle: 'flow', lineWidth: 0 }).trim();
  const named = (entries: Record<string, object>) =>
    Object.entries(entries).map(([name, value]) => `  ${name}: ${oneLine(value)}`);
  return [
    ...(paths ? [`paths: ${paths}`] : []),
    'hosts:',
    ...named(hosts),
    'switches:',
    ...named(switches),
    'links:',
    ...links.map((link) => `  - ${oneLine(link)}`),
  ].join('\n');
}

export function generate(kind: string, flags: { json?: boolean }): void {
  print(flags, generateFile(parseTopology(kind, flags)), formatFabric);
}
