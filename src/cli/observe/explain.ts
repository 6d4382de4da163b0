import { formatRate } from '../../model/rate.js';
import { formatMatch } from '../../model/service.js';
import type { Explanation } from '../../protocol/api/views.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { paint, plain, print, sections, table } from '../render/output.js';
import { formatUse, formatWarnings, sparkline } from '../render/tables.js';

const MOST_ROWS = 16;

function headline({ tenant: { name, health }, verdict, peak, starvedAt }: Explanation): string {
  const use = `${formatUse(peak.rate, peak.reserved)} on its busiest host`;
  if (verdict === 'starved')
    return paint(
      'red',
      `${name} wants its guarantee and is not getting it, at ${starvedAt.map(({ port }) => port).join(' and ')}.`,
    );
  if (health === 'broken') return paint('red', `${name} does not have all of its guarantee.`);
  if (health === 'unknown') return paint('red', `Whether ${name} has its guarantee is not known.`);
  if (!peak.reserved) return `${name} reserves no link.`;
  return paint(
    'green',
    verdict === 'met' ? `${name} has its guarantee: ${use}.` : `${name} is asking for less than its guarantee: ${use}.`,
  );
}

function limited(header: string[], rows: string[][]): string {
  return (
    table(header, rows.slice(0, MOST_ROWS)) +
    (rows.length > MOST_ROWS ? `\nand ${rows.length - MOST_ROWS} more; --json has them all` : '')
  );
}

function describe(explanation: Explanation): string {
  const { tenant, hosts, tightest, heldBackBy, binding, rebindings, history, shortfalls } = explanation;
  const section = (title: string, body: string) => body !== '' && `${paint('cyan', title)}\n${body}`;
  const lost = binding.lostTo ? `, against ${binding.lostTo.tenant}'s ${formatRate(binding.lostTo.score, 3)}` : '';
  return sections(
    [
      headline(explanation),
      tenant.description,
      tenant.service && `It is a service, and matches ${formatMatch(tenant.service)}.`,
      `${sparkline(history.slice(-60))}  Intervals in which it fell short: ${shortfalls}`.trim(),
    ]
      .filter(Boolean)
      .join('\n'),
    section('Held back by', heldBackBy.map((sentence) => `- ${plain(sentence)}`).join('\n') || 'Nothing.'),
    formatWarnings([tenant]),
    section(
      `Queue: ${tenant.queue}, DSCP ${tenant.dscp}`,
      `${binding.reason}\nIts score is ${formatRate(binding.score, 3)}${lost}.`,
    ),
    section(
      'Hosts',
      limited(
        ['HOST', 'ATTACHED', 'SENDING', 'OF THAT, OUTSIDE', 'RECEIVING', 'BEST EFFORT'],
        hosts.map(({ name, vms, attached, tx, txReserved, rx, rxReserved, outside, bestEffort }) => [
          name,
          `${attached} of ${vms}`,
          formatUse(tx, txReserved),
          formatRate(outside || 0, 3),
          formatUse(rx, rxReserved),
          formatRate(bestEffort || 0, 3),
        ]),
      ),
    ),
    tenant.links.length > 0 &&
      section(
        'Tree',
        limited(
          ['LINK', 'RESERVED'],
          tenant.links.map(({ ends, reserved }) => [ends.join(' – '), formatRate(reserved)]),
        ),
      ),
    tightest !== undefined &&
      section(
        `Tightest link: ${tightest.port} to ${tightest.to}`,
        `${tightest.used === null ? 'Not measured' : `${formatUse(tightest.used, tightest.speed)} in use`}, and ${formatRate(tightest.reserved)} reserved.\n` +
          limited(
            ['TENANT', 'RESERVED', 'QUEUE'],
            tightest.tenants.map(({ name, reserved, queue }) => [name, formatRate(reserved), queue]),
          ),
      ),
    section('Recent rebindings', rebindings.map(({ at, queue, dscp }) => `${at}  ${queue}, DSCP ${dscp}`).join('\n')),
  );
}

export async function explain(name: string, flags: ApiFlags): Promise<void> {
  print(flags, await clientOf(flags).explain(name), describe);
}
