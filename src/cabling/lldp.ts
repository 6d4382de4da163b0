/** What `lldpctl -f json0` prints on one machine. It names the neighbours, and not the machine itself. */
import * as z from 'zod';
import { FieldError } from '../model/errors.js';
import { parseDocument } from '../model/input/document.js';
import type { Cabling, Role } from './cabling.js';

const list = <S extends z.ZodRawShape>(shape: S) => z.array(z.looseObject(shape)).default([]);
const values = list({ type: z.string().optional(), value: z.string().optional() });

const neighbours = list({
  name: z.string(),
  chassis: list({ name: values, capability: list({ type: z.string(), enabled: z.boolean() }) }),
  port: list({ id: values, descr: values, 'auto-negotiation': list({ current: values }) }),
});
const fileSchema = z.looseObject({ lldp: z.unknown() });
const json0Schema = z.looseObject({ lldp: list({ interface: neighbours }) });

/** From a MAU type such as 10GigBaseSR or 1000BaseTFD. */
function speedOf(mau = ''): number | undefined {
  const [, number, giga] = /^(\d+(?:p\d)?)(G(?:ig)?)?Base/i.exec(mau) ?? [];
  return number ? Number(number.replace('p', '.')) * (giga ? 1e9 : 1e6) : undefined;
}

/** A name's domain is dropped, since each machine may report it differently. */
export const shortName = (name: string) => (/^[\d.]+$/.test(name) ? name : name.replace(/\..*/, ''));

export function readLldp(file: string, bytes: Uint8Array, self: string): Cabling {
  parseDocument(file, bytes, fileSchema, ({ lldp }) => {
    if (!Array.isArray(lldp))
      throw new FieldError(['lldp'], 'is not the output of "lldpctl -f json0"; plain json changes its shape');
  });
  const cabling: Cabling = { nodes: new Map([[self, undefined]]), cables: [], leftOut: [] };
  for (const {
    name,
    chassis: [chassis],
    port: [port],
  } of parseDocument(file, bytes, json0Schema, ({ lldp }) => lldp[0]?.interface ?? []).value) {
    const [node, [id] = []] = [chassis?.name[0]?.value, port?.id];
    const far =
      id?.type === 'ifname' ? id.value : (port?.descr[0]?.value ?? (id?.type === 'mac' ? undefined : id?.value));
    if (!node || !far) {
      cabling.leftOut.push({
        what: `${self}:${name}`,
        why: 'its neighbour does not give the names of itself and its port',
      });
      continue;
    }
    // A hypervisor is a bridge too, so only the lack of that says anything.
    const forwards = chassis?.capability.some(({ type, enabled }) => enabled && /^(bridge|router)$/i.test(type));
    const role: Role | undefined = chassis?.capability.length && !forwards ? 'host' : undefined;
    cabling.nodes.set(shortName(node), role);
    const speedBps = speedOf(port?.['auto-negotiation'][0]?.current[0]?.value);
    cabling.cables.push({
      ends: [
        { node: self, port: name },
        { node: shortName(node), port: far },
      ],
      speedBps,
    });
  }
  return cabling;
}
