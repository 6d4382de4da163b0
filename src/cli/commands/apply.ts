/** The commands that take or give a whole tenants file. */
import { isDeepStrictEqual } from 'node:util';
import { stringify } from 'yaml';
import { MAX_DOCUMENT_BYTES } from '../../model/input/limits.js';
import type { StatedTenant } from '../../model/tenant.js';
import type { Applied } from '../../protocol/api/answers.js';
import { readTenantsFile } from '../../system/documents.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { print, say, sections } from '../render/output.js';
import { formatWarnings } from '../render/tables.js';

/** A refusal gets the file and line of the tenant that it names. */
export async function sendFile<T>(file: string, send: (tenants: StatedTenant[]) => Promise<T>, outcome: string) {
  const { value, locate, notes } = await readTenantsFile(file, (tenants) => tenants);
  notes?.forEach((note) => say(note));
  return send(value).catch((error: unknown) => {
    if (!(error instanceof Error)) throw error;
    const index = value.findLastIndex(({ name }) => error.message.startsWith(`tenant "${name}" `));
    if (index >= 0) error.message = `${locate(['tenants', index])}: ${error.message}; ${outcome}`;
    throw error;
  });
}

const isMap = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

const formatValue = (value: unknown) =>
  value === undefined
    ? 'none'
    : stringify(value, { collectionStyle: 'flow', flowCollectionPadding: false, lineWidth: 0 }).trimEnd();

/** Of two maps, only the entries that differ are shown. */
function formatChange(key: string, from: unknown, to: unknown): string[] {
  if (isDeepStrictEqual(from, to)) return [];
  if (!isMap(from) || !isMap(to)) return [`  ${key}: ${formatValue(from)} → ${formatValue(to)}`];
  const before = new Map(Object.entries(from));
  const after = new Map(Object.entries(to));
  const names = new Set([...before.keys(), ...after.keys()]);
  return [...names].flatMap((name) => formatChange(`${key}.${name}`, before.get(name), after.get(name)));
}

function describe({ added, changed, removed, unchanged, kept, fromNeutron }: Applied, isDryRun: boolean): string {
  const { add, change, remove } = isDryRun
    ? { add: 'Would add', change: 'Would change', remove: 'Would remove' }
    : { add: 'Added', change: 'Changed', remove: 'Removed' };
  const lines = [
    ...added.map((name) => `${add} ${name}.`),
    ...changed.flatMap(({ name, keys, from, to }) => [
      `${change} ${name}: ${keys.join(', ')}.`,
      ...keys.flatMap((key) => formatChange(key, from?.[key], to?.[key])),
    ]),
    ...removed.map((name) => `${remove} ${name}.`),
  ];
  if (!lines.length) lines.push('Nothing to change.');
  else if (unchanged.length) lines.push(`Unchanged: ${unchanged.length}.`);
  if (kept.length) lines.push(`Not in the file, and kept without --prune: ${kept.join(', ')}.`);
  if (fromNeutron) lines.push(`Not in the file, and left to the Neutron reconciler: ${fromNeutron.length}.`);
  return lines.join('\n');
}

export async function apply(flags: ApiFlags & { tenants: string; prune?: boolean; dryRun?: boolean }): Promise<void> {
  const { prune = false, dryRun = false } = flags;
  const send = (tenants: StatedTenant[]) => clientOf(flags).apply(tenants, { prune, dryRun });
  const applied = await sendFile(flags.tenants, send, 'nothing was changed');
  print(flags, applied, () => sections(describe(applied, dryRun), formatWarnings(applied.warnings ?? [])));
}

export async function exportTenants(flags: ApiFlags & { hosts?: boolean }): Promise<void> {
  const file = await clientOf(flags).export({ hosts: flags.hosts ?? false });
  const text = flags.json ? JSON.stringify(file, undefined, 2) : stringify(file, { lineWidth: 0 }).trimEnd();
  console.log(text);
  if (Buffer.byteLength(text) >= MAX_DOCUMENT_BYTES)
    say(
      `"apply" reads ${MAX_DOCUMENT_BYTES >> 20} MiB, and this is more; apply it in parts and without --prune, or use "qshare store export" to copy every tenant`,
    );
}
