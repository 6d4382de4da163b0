import { formatRate } from '../../model/rate.js';
import { formatMatch } from '../../model/service.js';
import type { Explanation } from '../../protocol/api/views.js';
import { COVERAGE_STATES, MODE_STATES } from '../../protocol/api/wording.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { paint, print, printable, sections, table } from '../render/output.js';
import { formatCures, formatProblem, lastingGapsOf } from '../render/problems.js';
import { formatUse, sparkline } from '../render/tables.js';

const MOST_ROWS = 16;

function headline({ tenant: { name, health, gaps, notCovered }, verdict, peak, starvedAt }: Explanation): string {
  const use = `${formatUse(peak.rate, peak.reserved)} on its busiest host`;
  if (MODE_STATES[gaps[0]?.code ?? '']) return `${name}'s guarantee is not being enforced.`;
  if (verdict === 'starved')
    return paint(
      'red',
      `${name} wants its guarantee and is not getting it, at ${starvedAt.map(({ port }) => port).join(' and ')}.`,
    );
  if (health === 'broken') return paint('red', `${name} does not have all of its guarantee.`);
  if (health === 'unknown') return paint('red', `Whether ${name} has its guarantee is not known.`);
  if (!peak.reserved) return `Nothing is reserved for ${name}.`;
  if (COVERAGE_STATES[notCovered[0]?.code ?? ''])
    return `Part of what ${name} has bought is not covered. It uses ${use}.`;
  return paint(
    'green',
    verdict === 'met' ? `${name} has its guarantee: ${use}.` : `${name} is asking for less than its guarantee: ${use}.`,
  );
}

function shortTable(header: string[], rows: string[][]): string {
  return (
    table(header, rows.slice(0, MOST_ROWS)) +
    (rows.length > MOST_ROWS ? `\nand ${rows.length - MOST_ROWS} more; --json has them all` : '')
  );
}

function describe(explanation: Explanation): string {
  const { tenant, hosts, tightest, heldBackBy, binding, rebindings, history, shortfalls } = explanation;
  const section = (title: string, body: string) => body !== '' && `${paint('cyan', title)}\n${body}`;
  const lost = binding.lostTo ? `, against ${binding.lostTo.tenant}'s ${formatRate(binding.lostTo.score, 3)}` : '';
  const codeOf = (sentence: string) => tenant.gaps.find(({ reason }) => reason === sentence)?.code;
  const obstacles = heldBackBy.map(
    (sentence) => `- ${printable(sentence)}${codeOf(sentence) ? ` [${codeOf(sentence) ?? ''}]` : ''}`,
  );
  return sections(
    [
      headline(explanation),
      tenant.description,
      tenant.service && `It is a service, and matches ${formatMatch(tenant.service)}.`,
      `${sparkline(history.slice(-60))}  Intervals in which it fell short: ${shortfalls}`.trim(),
    ]
      .filter(Boolean)
      .join('\n'),
    section('Held back by', obstacles.join('\n') || 'Nothing.'),
    section('Not covered', tenant.notCovered.map((problem) => `- ${formatProblem(problem)}`).join('\n')),
    formatCures([...lastingGapsOf(tenant), ...tenant.notCovered]),
    section(
      `Queue: ${tenant.links.length ? tenant.queue : 'none'}, DSCP ${tenant.dscp}`,
      `${binding.reason}\nIts score is ${formatRate(binding.score, 3)}${lost}.`,
    ),
    section(
      'Hosts',
      shortTable(
        ['HOST', 'ATTACHED', 'SENDING', 'OF THAT, OUTSIDE', 'RECEIVING', 'BEST EFFORT'],
        hosts.map(({ name, vms, attached, tx, txReserved, rx, rxReserved, outside, bestEffort }) => [
          name,
          `${attached} of ${vms}`,
          formatUse(tx, txReserved),
          formatRate(outside, 3),
          formatUse(rx, rxReserved),
          formatRate(bestEffort, 3),
        ]),
      ),
    ),
    tenant.links.length > 0 &&
      section(
        'Tree',
        shortTable(
          ['LINK', 'RESERVED'],
          tenant.links.map(({ ends, reserved }) => [ends.join(' – '), formatRate(reserved)]),
        ),
      ),
    tightest !== undefined &&
      section(
        `Tightest link: ${tightest.port} to ${tightest.to}`,
        `${tightest.used === null ? 'Not measured' : `${formatUse(tightest.used, tightest.speed)} in use`}, and ${formatRate(tightest.reserved)} reserved.\n` +
          shortTable(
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
