/** The commands that take or give a whole tenants file. */
import { stringify } from 'yaml';
import type { StatedTenant } from '../../model/tenant.js';
import type { Applied } from '../../protocol/api/answers.js';
import { readTenantsFile } from '../../system/documents.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { print } from '../render/output.js';

/** A refusal gets the file and line of the tenant that it names. */
export async function sendFile<T>(file: string, send: (tenants: StatedTenant[]) => Promise<T>, outcome: string) {
  const { value, locate } = await readTenantsFile(file, (tenants) => tenants);
  return send(value).catch((error: unknown) => {
    if (!(error instanceof Error)) throw error;
    const index = value.findLastIndex(({ name }) => error.message.startsWith(`tenant "${name}" `));
    if (index >= 0) error.message = `${locate(['tenants', index])}: ${error.message}; ${outcome}`;
    throw error;
  });
}

function describe({ added, changed, removed, unchanged, kept }: Applied, isDryRun: boolean): string {
  const [add, change, remove] = isDryRun
    ? ['Would add', 'Would change', 'Would remove']
    : ['Added', 'Changed', 'Removed'];
  const lines = [
    ...added.map((name) => `${add} ${name}.`),
    ...changed.map(({ name, keys }) => `${change} ${name}: ${keys.join(', ')}.`),
    ...removed.map((name) => `${remove} ${name}.`),
  ];
  if (!lines.length) lines.push('Nothing to change.');
  else if (unchanged.length) lines.push(`Unchanged: ${unchanged.length}.`);
  if (kept.length) lines.push(`Not in the file, and kept without --prune: ${kept.join(', ')}.`);
  return lines.join('\n');
}

export async function apply(flags: ApiFlags & { tenants: string; prune?: boolean; dryRun?: boolean }): Promise<void> {
  const { prune = false, dryRun = false } = flags;
  const send = (tenants: StatedTenant[]) => clientOf(flags).apply(tenants, { prune, dryRun });
  print(flags, await sendFile(flags.tenants, send, 'nothing was changed'), (applied) => describe(applied, dryRun));
}

export async function exportTenants(flags: ApiFlags & { hosts?: boolean }): Promise<void> {
  const file = await clientOf(flags).export({ hosts: flags.hosts ?? false });
  print(flags, file, () => stringify(file, { lineWidth: 0 }).trimEnd());
}
