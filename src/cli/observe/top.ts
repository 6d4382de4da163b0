import { setTimeout as sleep } from 'node:timers/promises';
import * as z from 'zod';
import { messageOf } from '../../model/errors.js';
import { intervalField } from '../../model/input/fields.js';
import { formatRate } from '../../model/rate.js';
import type { Overview, TenantRow } from '../../protocol/api/views.js';
import { COVERAGE_STATES, MODE_STATES } from '../../protocol/api/wording.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { parseFlags } from '../flags.js';
import { paint, print, sections, table } from '../render/output.js';
import { formatProblem } from '../render/problems.js';
import { formatUse, sparkline } from '../render/tables.js';
import { formatMode, senderTable } from '../render/traffic.js';

const PORT_ROWS = 5;
const SENDER_ROWS = 6;
const PROBLEM_ROWS = 3;
/** The summary, the senders, the ports, the problems, and the lines between them. */
const OTHER_ROWS = 11 + SENDER_ROWS + PORT_ROWS + PROBLEM_ROWS;
const SCREEN = { enter: '\x1b[?1049h\x1b[?25l\x1b[?7l', leave: '\x1b[?7h\x1b[?25h\x1b[?1049l', home: '\x1b[H' };

function stateOf({ verdict, degraded, health, code = '', notCovered: [omitted = ''] }: TenantRow): string {
  if (MODE_STATES[code]) return MODE_STATES[code];
  if (verdict === 'starved' || degraded) return paint('red', degraded ? 'degraded' : verdict);
  if (health === 'broken' || health === 'unknown') return paint('red', health === 'broken' ? code : health);
  return COVERAGE_STATES[omitted] ?? (verdict === 'met' ? paint('green', verdict) : 'wants less');
}

function formatSending({ reserved, control, bestEffort }: Overview['sending']): string {
  const rate = (bps: number) => formatRate(bps, 3);
  return `\nHosts are sending ${rate(reserved)} reserved, ${rate(control)} control and ${rate(bestEffort)} best effort.`;
}

function describe({ mode, counts, sending, tenants, traffic, links, problemDetails }: Overview): string {
  const alarm = (count: number, what: string) => (count ? paint('red', `${count} ${what}`) : `0 ${what}`);
  const ports = links.flatMap(({ ends, speed, reserved, used }) =>
    ends.map((id, side) => ({ id, speed, reserved: reserved[side] ?? 0, used: used[side] ?? null })),
  );
  const isFull = (id: string) => traffic.fullPorts.some(({ port }) => port === id);
  ports.sort(
    (a, b) =>
      Number(isFull(b.id)) - Number(isFull(a.id)) ||
      (b.used ?? 0) / b.speed - (a.used ?? 0) / a.speed ||
      b.reserved / b.speed - a.reserved / a.speed,
  );
  return sections(
    `${formatMode(mode)}\n${counts.tenants} tenants: ${counts.dedicated} dedicated, ${alarm(counts.starved, 'starved')}, ${alarm(counts.degraded, 'degraded')}. ${counts.hosts} hosts, ${counts.switches} switches: ${alarm(counts.silent, 'silent')}.${formatSending(sending)}`,
    tenants.length > 0 &&
      table(
        ['TENANT', 'STATE', 'QUEUE', 'BUSIEST HOST', 'BEST EFFORT', 'SHORT', 'LATELY'],
        tenants.map((row) => [
          row.kind === 'service' ? `${row.name} (service)` : row.name,
          stateOf(row),
          row.queue,
          formatUse(row.peak.rate, row.peak.reserved),
          formatRate(row.bestEffort, 3),
          String(row.shortfalls),
          sparkline(row.history.slice(-16)),
        ]),
      ),
    senderTable(traffic.senders.slice(0, SENDER_ROWS)),
    table(
      ['PORT', 'IN USE', 'RESERVED', ''],
      ports
        .slice(0, PORT_ROWS)
        .map(({ id, speed, reserved, used }) => [
          id,
          used === null ? 'not measured' : formatUse(used, speed),
          formatRate(reserved),
          isFull(id) ? paint('red', 'full') : '',
        ]),
    ),
    problemDetails.slice(0, PROBLEM_ROWS).map(formatProblem).join('\n'),
  );
}

/** In a pipe, or with --json, it prints one picture and ends. */
export async function top(flags: ApiFlags & { search?: string; once?: boolean }): Promise<void> {
  const { every } = parseFlags(z.object({ every: intervalField }), flags);
  const { stdin, stdout } = process;
  const client = clientOf(flags);
  const live = stdout.isTTY && !flags.json && !flags.once;
  const look = () => client.overview(flags.search, live ? Math.min(1000, Math.max(1, stdout.rows - OTHER_ROWS)) : 1000);
  const first = await look();
  if (!live) return print(flags, first, describe);

  stdout.write(SCREEN.enter);
  process.on('exit', () => stdout.write(SCREEN.leave));
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => process.exit(0));
  if (stdin.isTTY)
    stdin.setRawMode(true).on('data', (keys) => ['q', '\x03', '\x04'].includes(String(keys)) && process.exit(0));
  for (
    let picture = describe(first);
    ;
    picture = await look().then(describe, (error: unknown) => paint('red', messageOf(error)))
  ) {
    stdout.write(`${SCREEN.home}${`${picture}\n\nq quits`.replaceAll('\n', '\x1b[K\n')}\x1b[J`);
    await sleep(every);
  }
}

export async function metrics(flags: ApiFlags): Promise<void> {
  process.stdout.write(await clientOf(flags).metrics());
}
