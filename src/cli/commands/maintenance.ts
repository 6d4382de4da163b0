/** The commands that move VMs and change the fabric under running tenants. */
import { InputError, Refusal } from '../../model/errors.js';
import type { Drain, Impact, Relocation } from '../../protocol/api/answers.js';
import { migrationSchema } from '../../protocol/api/requests.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { parseFlags, withNumbers } from '../flags.js';
import { print, sections, table } from '../render/output.js';
import { describeTenant, formatDegraded, formatOutages } from '../render/tables.js';

function describeRelocations(relocations: Relocation[]): string {
  const rows = relocations.flatMap(({ tenant, moves, pending }) =>
    moves.map(({ from, to, vms, vm }) => [
      tenant,
      vm ?? String(vms),
      from,
      to,
      pending ? 'both hosts' : 'the new host',
    ]),
  );
  return sections(
    rows.length ? table(['TENANT', 'VMS', 'FROM', 'TO', 'RESERVED ON'], rows) : 'No VM moves.',
    relocations.some(({ pending }) => pending) &&
      `When a tenant's VMs have moved, run "qshare tenant migrate NAME --finish".`,
  );
}

export async function migrate(name: string, flags: ApiFlags & { finish?: boolean; cancel?: boolean }): Promise<void> {
  const client = clientOf(flags);
  const outcome = flags.finish ? 'finish' : flags.cancel && 'cancel';
  if (!outcome) {
    const request = parseFlags(migrationSchema, withNumbers(flags, ['from', 'to', 'vm']));
    return print(flags, await client.migrate(name, request), (relocation) => describeRelocations([relocation]));
  }
  if (['finish', 'cancel', ...Object.keys(migrationSchema.shape)].some((key) => key !== outcome && key in flags)) {
    throw new InputError(`--${outcome} ends the migration that is under way, so give nothing beside it`);
  }
  print(flags, await client.endMigration(name, outcome), describeTenant);
}

export async function drain(names: string[], flags: ApiFlags & { now?: boolean }): Promise<void> {
  const result = await clientOf(flags).drain(names, flags.now);
  print(flags, result, ({ relocations }: Drain) => describeRelocations(relocations));
  if (!result.stuck.length) return;
  const reasons = result.stuck.map(({ tenant, reason }) => `\n  tenant "${tenant}" ${reason}`);
  throw new Refusal(`no more VMs are placed on ${names.join(', ')}, but some cannot leave:${reasons.join('')}`);
}

function describeImpact({ rerouted, degraded, ...outages }: Impact): string {
  return sections(
    formatOutages(outages) || 'Everything is in service.',
    rerouted.length > 0 && `Given a whole tree: ${rerouted.join(' ')}`,
    degraded.map(({ tenant, reason }) => formatDegraded(tenant, reason)).join('\n'),
  );
}

export async function undrain(names: string[], flags: ApiFlags): Promise<void> {
  print(flags, await clientOf(flags).undrain(names), describeImpact);
}

export const mark = (state: 'down' | 'up') => async (names: string[], flags: ApiFlags) =>
  print(flags, await clientOf(flags).mark(state, names), describeImpact);

export async function reload(flags: ApiFlags & { force?: boolean }): Promise<void> {
  print(flags, await clientOf(flags).reload(flags.force), describeImpact);
}
