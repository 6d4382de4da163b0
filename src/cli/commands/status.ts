/**
 * cli/commands/ has the commands that ask a daemon or work offline. This one is `qshare status`.
 */
import { formatRate } from '../../model/rate.js';
import type { HostStatus, NodeStatus, Status } from '../../protocol/api/answers.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { paint, plain, print, sections, table } from '../render/output.js';
import { formatDegraded, formatUncovered, formatUnpinned, formatOutages, tenantTable } from '../render/tables.js';

function stateOf({ responsive, current, problems }: NodeStatus): string {
  if (!responsive) return paint('red', problems.length ? 'failing' : 'silent');
  return current ? 'ok' : 'updating';
}

const SENDING_COLUMNS = ['RESERVED', 'CONTROL', 'BEST EFFORT'];

function sendingCells({ sending }: HostStatus): string[] {
  return [sending?.reserved, sending?.control, sending?.bestEffort].map((bps) =>
    bps === undefined ? '' : formatRate(bps, 3),
  );
}

function describe({
  tenants: bought,
  services,
  hosts,
  gateways,
  switches,
  problems,
  down,
  draining,
  failed,
}: Status): string {
  const tenants = [...bought, ...services];
  const nodeProblems = [...hosts, ...gateways, ...switches].flatMap(({ name, problems }) =>
    problems.map((problem) => `${name}: ${problem}`),
  );
  return sections(
    tenantTable(tenants),
    table(
      ['HOST', 'STATE', 'DATAPATH', 'FREE SLOTS', ...SENDING_COLUMNS, 'UNMANAGED'],
      hosts.map((host) => [
        host.name,
        stateOf(host),
        plain(host.datapath ?? ''),
        `${host.freeSlots} of ${host.slots}`,
        ...sendingCells(host),
        plain(host.unmanaged.join(' ')),
      ]),
    ),
    gateways.length > 0 &&
      table(
        ['GATEWAY', 'STATE', 'DATAPATH', ...SENDING_COLUMNS],
        gateways.map((gateway) => [
          gateway.name,
          gateway.agent ? stateOf(gateway) : 'no agent',
          plain(gateway.datapath ?? ''),
          ...sendingCells(gateway),
        ]),
      ),
    table(
      ['SWITCH', 'STATE'],
      switches.map((device) => [device.name, stateOf(device)]),
    ),
    formatOutages({ down, draining, failed }),
    tenants.flatMap(({ name, degraded }) => (degraded ? [formatDegraded(name, degraded)] : [])).join('\n'),
    tenants.flatMap(({ name, unpinned }) => (unpinned ? [formatUnpinned(name, unpinned)] : [])).join('\n'),
    tenants.map(formatUncovered).filter(Boolean).join('\n'),
    [...problems, ...nodeProblems].map((problem) => paint('red', plain(problem))).join('\n'),
  );
}

export async function status(flags: ApiFlags): Promise<void> {
  print(flags, await clientOf(flags).status(), describe);
}
