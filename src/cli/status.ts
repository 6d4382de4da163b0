import type { NodeStatus, Status } from '../allocator/status.js';
import { clientOf, type ApiFlags } from './connection.js';
import { paint, plain, print, sections, table } from './output.js';
import { formatDegraded, formatOutages, tenantTable } from './tables.js';

function stateOf({ responsive, current, problems }: NodeStatus): string {
  if (!responsive) return paint('red', problems.length ? 'failing' : 'silent');
  return current ? 'ok' : 'updating';
}

function describe({ tenants, hosts, switches, problems, down, draining, failed }: Status): string {
  const nodeProblems = [...hosts, ...switches].flatMap(({ name, problems }) =>
    problems.map((problem) => `${name}: ${problem}`),
  );
  return sections(
    tenantTable(tenants),
    table(
      ['HOST', 'STATE', 'DATAPATH', 'FREE SLOTS', 'UNMANAGED'],
      hosts.map((host) => [
        host.name,
        stateOf(host),
        plain(host.datapath ?? ''),
        `${host.freeSlots} of ${host.slots}`,
        plain(host.unmanaged.join(' ')),
      ]),
    ),
    table(
      ['SWITCH', 'STATE'],
      switches.map((device) => [device.name, stateOf(device)]),
    ),
    formatOutages({ down, draining, failed }),
    tenants.flatMap(({ name, degraded }) => (degraded ? [formatDegraded(name, degraded)] : [])).join('\n'),
    [...problems, ...nodeProblems].map((problem) => paint('red', plain(problem))).join('\n'),
  );
}

export async function status(flags: ApiFlags): Promise<void> {
  print(flags, await clientOf(flags).status(), describe);
}
