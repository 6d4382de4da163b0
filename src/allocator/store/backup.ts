/** A store's records as one JSON file, which either kind of store can take. */
import * as z from 'zod';
import { InputError, messageOf, Refusal } from '../../model/errors.js';
import { validate } from '../../model/input/validate.js';
import type { Backend } from './backend.js';
import { contentsOf, Store } from './store.js';

const backupSchema = z.object({
  format: z.literal('qshare-store'),
  version: z.literal(1),
  records: z.record(
    z.string().regex(/^(modes|outages|(tenant|lease|inventory|request|remnant|history)\/[\w.-]{1,64})$/),
    z.unknown(),
  ),
});

export function exportStore(backend: Backend): z.output<typeof backupSchema> {
  const records = backend.read();
  new Store({ ...backend, read: () => new Map(records) }); // a damaged store must not pass for a backup
  if (!records.delete('meta')) throw new InputError(`there is no store in ${backend.place}`);
  for (const secret of ['secret', 'sharedKey']) records.delete(secret);
  const parsed = [...records].map(([key, text]) => [key, JSON.parse(text) as unknown] as const);
  return { format: 'qshare-store', version: 1, records: Object.fromEntries(parsed) };
}

export function parseBackup(file: string, text: string): Map<string, string> {
  try {
    const { records } = validate(backupSchema, JSON.parse(text));
    const texts = new Map(Object.entries(records).map(([key, record]) => [key, JSON.stringify(record)]));
    const seen = new Set<string>();
    const stray = contentsOf(texts).tenants.find(
      ({ spec: { name } }) => !texts.has(`tenant/${name}`) || seen.has(name) || !seen.add(name),
    );
    if (stray) throw new Error(`tenant "${stray.spec.name}" is not under its own key`);
    return texts;
  } catch (error) {
    throw new InputError(`${file} is not what "qshare store export" wrote: ${messageOf(error)}`);
  }
}

/** Returns how many tenants it now has. */
export function importStore(backend: Backend, records: Map<string, string>, force: boolean): number {
  const store = new Store(backend);
  const { length } = store.contents.tenants;
  if (length && !force)
    throw new Refusal(`the store in ${backend.place} has ${length} tenants; add --force to replace them`);
  store.replace(records);
  return contentsOf(records).tenants.length;
}
