/**
 * cli/observe/ has the commands that look at a running fabric. This one is `qshare status`.
 */
import { formatRate } from '../../model/rate.js';
import type { HostStatus, NodeStatus, Status } from '../../protocol/api/answers.js';
import { COVERAGE_STATES } from '../../protocol/api/wording.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { paint, print, printable, sections, table } from '../render/output.js';
import { formatCures, formatProblem, gapLinesOf, lastingGapsOf } from '../render/problems.js';
import { formatOutages, tenantTable } from '../render/tables.js';
import { formatMode, fullPortTable, senderTable } from '../render/traffic.js';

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

function describe(status: Status): string {
  const { mode, hosts, gateways, switches, traffic, problemDetails } = status;
  const tenants = [...status.tenants, ...status.services];
  const stateWithMode = (host: HostStatus) => `${stateOf(host)}${host.mode === mode ? '' : `, ${host.mode}`}`;
  // Most tenants have bought no `outside`, which a list of all of them need not repeat.
  const notCovered = tenants.flatMap(({ name, notCovered }) =>
    notCovered
      .filter(({ code }) => COVERAGE_STATES[code])
      .map((each) => ({ ...each, message: `${name}: ${each.message}` })),
  );
  const lines = [...tenants.flatMap(gapLinesOf), ...[...problemDetails, ...notCovered].map(formatProblem)];
  return sections(
    formatMode(mode),
    tenantTable(tenants),
    senderTable(traffic.senders),
    fullPortTable(traffic.fullPorts) || (traffic.senders.length > 0 && 'No port that QShare can see is full.'),
    table(
      ['HOST', 'STATE', 'DATAPATH', 'FREE SLOTS', ...SENDING_COLUMNS, 'UNMANAGED'],
      hosts.map((host) => [
        host.name,
        stateWithMode(host),
        printable(host.datapath ?? ''),
        `${host.freeSlots} of ${host.slots}`,
        ...sendingCells(host),
        printable(host.unmanaged.join(' ')),
      ]),
    ),
    gateways.length > 0 &&
      table(
        ['GATEWAY', 'STATE', 'DATAPATH', ...SENDING_COLUMNS],
        gateways.map((gateway) => [
          gateway.name,
          gateway.agent ? stateWithMode(gateway) : 'no agent',
          printable(gateway.datapath ?? ''),
          ...sendingCells(gateway),
        ]),
      ),
    table(
      ['SWITCH', 'STATE'],
      switches.map((device) => [device.name, stateOf(device)]),
    ),
    formatOutages(status),
    [...new Set(lines)].join('\n'),
    formatCures([...tenants.flatMap(lastingGapsOf), ...problemDetails, ...notCovered]),
  );
}

export async function status(flags: ApiFlags & { check?: boolean }): Promise<void> {
  const answer = await clientOf(flags).status();
  print(flags, answer, describe);
  if (flags.check && !answer.ok) process.exitCode = 1;
}
