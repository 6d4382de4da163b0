/**
 * cli/observe/ has the commands that look at a running fabric. This one is `qshare status`.
 */
import { formatRate } from '../../model/rate.js';
import type { HostStatus, NodeStatus, Status, TenantStatus } from '../../protocol/api/answers.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { paint, plain, print, sections, table } from '../render/output.js';
import { formatGaps, formatOutages, tenantTable } from '../render/tables.js';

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
  strays,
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
    [...new Set(tenants.flatMap((tenant) => formatGaps(tenant).split('\n')))].filter(Boolean).join('\n'),
    strays
      .map(({ tenant, host, vm }) =>
        paint('red', `${plain(vm)} on ${host} is not covered: there is no tenant ${tenant}`),
      )
      .join('\n'),
    [...problems, ...nodeProblems].map((problem) => paint('red', plain(problem))).join('\n'),
  );
}

/** An older allocator has no word for a change that is on its way. */
const isKept = ({ enforced, health, degraded, verdict }: TenantStatus) =>
  (enforced || health === 'pending') && degraded === undefined && verdict !== 'starved';

export async function status(flags: ApiFlags & { check?: boolean }): Promise<void> {
  const answer = await clientOf(flags).status();
  print(flags, answer, describe);
  const isWell = [...answer.tenants, ...answer.services].every(isKept) && !answer.strays.length;
  if (flags.check && !isWell) process.exitCode = 1;
}
