/** `qshare tenant report`. */
import type { TenantReport } from '../../protocol/api/health.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { print, printable, sections, table } from '../render/output.js';

const UNITS = [
  { unit: 'd', unitMs: 86_400_000 },
  { unit: 'h', unitMs: 3_600_000 },
  { unit: 'min', unitMs: 60_000 },
];

function formatDuration(ms: number): string {
  const { unit, unitMs } = UNITS.find(({ unitMs }) => ms >= 2 * unitMs) ?? { unit: 's', unitMs: 1000 };
  return `${Number((ms / unitMs).toFixed(1))} ${unit}`;
}

const formatTime = (iso: string) => iso.slice(0, 19).replace('T', ' ');

function describe({ name, from, to, kept, brokenMs, unknownMs, shortfalls, notCovered, days }: TenantReport): string {
  if (kept === null) return `Whether ${name} had its guarantee then is not known: its record has none of that period.`;
  const period = `from ${formatTime(from)} to ${formatTime(to)} UTC`;
  const [only, ...others] = notCovered;
  if (only?.code === 'unreserved' && !only.to && only.from <= from && !others.length && kept === 1)
    return `Nothing was reserved for ${name} ${period}. ${printable(only.reason)}`;
  // Rounding up could turn a shortfall into 100%.
  const percent = Math.floor(kept * 1e5) / 1e3;
  return sections(
    `${name} had its guarantee for ${percent}% of the time ${period}.`,
    notCovered.length > 0 &&
      [
        'That says nothing of what was not covered:',
        ...notCovered.map(
          (each) => `- ${each.to ? `Until ${formatTime(each.to)}: ` : ''}${printable(each.reason)} [${each.code}]`,
        ),
      ].join('\n'),
    brokenMs + unknownMs > 0 &&
      `It lacked it for ${formatDuration(brokenMs)}, and for ${formatDuration(unknownMs)} that is not known.`,
    days.length > 0 &&
      table(
        ['DAY', 'BROKEN', 'UNKNOWN'],
        days.map((day) => [day.day, formatDuration(day.brokenMs), formatDuration(day.unknownMs)]),
      ),
    shortfalls.length > 0 &&
      table(
        ['FROM', 'FOR', 'STATE', 'CAUSE'],
        shortfalls.map((each) => [
          formatTime(each.from),
          `${formatDuration(each.ms)}${each.to ? '' : ' so far'}`,
          each.state,
          `${printable(each.reason)} [${each.code ?? each.cause}]`,
        ]),
      ),
  );
}

export async function report(name: string, flags: ApiFlags & { since?: string; until?: string }): Promise<void> {
  print(flags, await clientOf(flags).report(name, flags), describe);
}
