/** A store's records as one JSON file, which either kind of store can take. */
import * as z from 'zod';
import { InputError, messageOf, Refusal } from '../../model/errors.js';
import { validate } from '../../model/input/validate.js';
import type { Backend } from './backend.js';
import { contentsOf } from './contents.js';
import { Store } from './store.js';

const backupSchema = z.object({
  format: z.literal('qshare-store'),
  version: z.literal(1),
  records: z.record(
    z.string().regex(/^(modes|outages|(tenant|lease|inventory|request|remnant|history)\/[\w.-]{1,64})$/),
    z.unknown(),
  ),
});

export async function exportStore(backend: Backend): Promise<z.output<typeof backupSchema>> {
  const records = await backend.read();
  await Store.open({ ...backend, read: () => Promise.resolve(new Map(records)) }); // a damaged store must not pass for a backup
  if (!records.delete('meta')) throw new InputError(`there is no store in ${backend.place}`);
  for (const secret of ['secret', 'sharedKey']) records.delete(secret);
  const parsed = [...records].map(([key, text]) => [key, JSON.parse(text) as unknown] as const);
  return { format: 'qshare-store', version: 1, records: Object.fromEntries(parsed) };
}

export async function parseBackup(file: string, text: string): Promise<Map<string, string>> {
  try {
    const { records } = validate(backupSchema, JSON.parse(text));
    const texts = new Map(Object.entries(records).map(([key, record]) => [key, JSON.stringify(record)]));
    const seen = new Set<string>();
    const misplaced = (await contentsOf(texts)).tenants.find(
      ({ spec: { name } }) => !texts.has(`tenant/${name}`) || seen.has(name) || !seen.add(name),
    );
    if (misplaced) throw new Error(`tenant "${misplaced.spec.name}" is not under its own key`);
    return texts;
  } catch (error) {
    throw new InputError(`${file} is not what "qshare store export" wrote: ${messageOf(error)}`);
  }
}

/** Resolves with how many tenants the store now has. */
export async function importStore(backend: Backend, records: Map<string, string>, force: boolean): Promise<number> {
  const store = await Store.open(backend);
  const { length } = store.contents.tenants;
  if (length && !force)
    throw new Refusal(`the store in ${backend.place} has ${length} tenants; add --force to replace them`);
  await store.replace(records);
  return (await contentsOf(records)).tenants.length;
}
