/** Which record goes under which key. */
import * as z from 'zod';
import { messageOf } from '../../model/errors.js';
import { validate } from '../../model/input/validate.js';
import { mapInSlices } from '../../system/time.js';
import * as records from './records.js';

/** Checks every record. */
export async function contentsOf(texts: ReadonlyMap<string, string>) {
  const keys = [...texts.keys()];
  function one<S extends z.ZodType>(key: string, schema: S) {
    try {
      const text = texts.get(key);
      return validate(schema, text === undefined ? undefined : JSON.parse(text));
    } catch (error) {
      throw new Error(`record ${key} is damaged (${messageOf(error)})`, { cause: error });
    }
  }
  function all<S extends z.ZodType>(kind: string, schema: S) {
    const ofKind = keys.filter((key) => key.startsWith(`${kind}/`));
    return mapInSlices(ofKind, (key) => one(key, schema));
  }
  return {
    tenants: (await all('tenant', records.tenantRecordSchema)).sort((a, b) => a.order - b.order),
    leases: await all('lease', records.leaseRecordSchema),
    inventories: await all('inventory', records.inventoryRecordSchema),
    requests: (await all('request', records.requestRecordSchema)).sort((a, b) => a.atMs - b.atMs),
    remnants: await all('remnant', records.remnantRecordSchema),
    histories: await all('history', records.historyRecordSchema),
    /** Hosts' keys for their feedback are derived from this secret. */
    secret: one('secret', z.hex().nullish()) ?? undefined,
    sharedKey: one('sharedKey', records.sharedKeyRecordSchema.nullish()) ?? undefined,
    modes: one('modes', records.modesRecordSchema.nullish()) ?? undefined,
    outages: one('outages', records.outagesRecordSchema.optional()) ?? { down: [], draining: [] },
  };
}

export type Contents = Awaited<ReturnType<typeof contentsOf>>;

/** The start of the keys of each list's records. */
const KINDS = {
  tenants: 'tenant',
  leases: 'lease',
  inventories: 'inventory',
  requests: 'request',
  remnants: 'remnant',
  histories: 'history',
};

type List = keyof typeof KINDS;

/** Each list has the entries of a map. A name with no record is deleted. */
export type Changes = {
  [L in List]?: Iterable<readonly [name: string | number, record: Contents[L][number] | undefined]>;
} & { [Single in Exclude<keyof Contents, List>]?: Contents[Single] | undefined };

/** Makes each text only when it is asked for, so that a large change can be worked through in slices. */
export function* entriesOf(changes: Changes): Generator<[key: string, text: string | undefined]> {
  for (const list of Object.keys(KINDS) as List[])
    for (const [name, record] of changes[list] ?? [])
      yield [`${KINDS[list]}/${name}`, record && JSON.stringify(record)];
  for (const [key, record] of Object.entries(changes))
    if (record && !(key in KINDS)) yield [key, JSON.stringify(record)];
}
