/** What `lldpctl -f json0` or `-f json` prints on one machine. It names the neighbours, and seldom the machine itself. */
import * as z from 'zod';
import { parseDocument } from '../model/input/document.js';
import type { Cabling, Role } from './cabling.js';

const isObject = (value: unknown): value is Record<string, unknown> => typeof value === 'object' && value !== null;

/** Plain json leaves out the list round a single item, and the object round a plain value. */
const asList = (value: unknown): unknown[] =>
  [value ?? []].flat().map((item: unknown) => (typeof item === 'string' ? { value: item } : item));

/** Plain json also turns an item's name into a key round the item. An item with no name has its own keys, such as `id`. */
function withNames(nameOf: (key: string) => unknown) {
  return (value: unknown) =>
    asList(value).flatMap((item) => {
      if (!isObject(item) || 'id' in item || 'name' in item) return [item];
      return Object.entries(item).map(([key, inner]) => (isObject(inner) ? { ...inner, name: nameOf(key) } : inner));
    });
}

const list = <S extends z.ZodRawShape>(shape: S, reshape: (value: unknown) => unknown[] = asList) =>
  z.preprocess(reshape, z.array(z.looseObject(shape))).default([]);
const values = list({ type: z.string().optional(), value: z.string().optional() });

const neighbours = list(
  {
    name: z.string(),
    chassis: list({ name: values, capability: list({ type: z.string(), enabled: z.stringbool() }) }, withNames(asList)),
    port: list({ id: values, descr: values, 'auto-negotiation': list({ current: values }) }),
  },
  withNames((key) => key),
);
const fileSchema = z.looseObject({
  lldp: list({ interface: neighbours }),
  /** SONiC adds the machine's own chassis. */
  lldp_loc_chassis: list({ 'local-chassis': list({ chassis: list({ name: values }, withNames(asList)) }) }),
});

type LldpPort = z.output<typeof neighbours>[number]['port'][number];

/** From a MAU type such as 10GigBaseSR or 1000BaseTFD. */
function speedOfMau(mau = ''): number | undefined {
  const [, number, giga] = /^(\d+(?:p\d)?)(G(?:ig)?)?Base/i.exec(mau) ?? [];
  return number ? Number(number.replace('p', '.')) * (giga ? 1e9 : 1e6) : undefined;
}

/** A name's domain is dropped, since each machine may report it differently. */
export const shortName = (name: string) => (/^[\d.]+$/.test(name) ? name : name.replace(/\..*/, ''));

/** An id that is a MAC or an index names nothing, and the description then has the port's name. */
function portNameOf({ id: [id], descr: [description] }: LldpPort): string | undefined {
  if (id?.type === 'mac') return description?.value;
  return /^\d*$/.test(id?.value ?? '') && id?.type !== 'ifname' ? (description?.value ?? id?.value) : id?.value;
}

export function readLldp(file: string, bytes: Uint8Array, given: string | undefined, fallback: string): Cabling {
  const { lldp, lldp_loc_chassis: own } = parseDocument(file, bytes, fileSchema, (value) => value).value;
  const self = shortName(given ?? own[0]?.['local-chassis'][0]?.chassis[0]?.name[0]?.value ?? fallback);
  const cabling: Cabling = { nodes: new Map([[self, undefined]]), cables: [], leftOut: [] };
  for (const { name, ...neighbour } of lldp[0]?.interface ?? []) {
    const [chassis] = neighbour.chassis;
    const [port] = neighbour.port;
    const node = chassis?.name[0]?.value;
    const far = port && portNameOf(port);
    if (!node || !far) {
      cabling.leftOut.push({
        what: `${self}:${name}`,
        why: 'its neighbour does not give the names of itself and its port',
      });
      continue;
    }
    // A hypervisor is a bridge too, so only the lack of that says anything.
    const forwards = chassis.capability.some(({ type, enabled }) => enabled && /^(bridge|router)$/i.test(type));
    const role: Role | undefined = chassis.capability.length && !forwards ? 'host' : undefined;
    cabling.nodes.set(shortName(node), role);
    cabling.cables.push({
      ends: [
        { node: self, port: name },
        { node: shortName(node), port: far },
      ],
      speedBps: speedOfMau(port['auto-negotiation'][0]?.current[0]?.value),
    });
  }
  return cabling;
}
