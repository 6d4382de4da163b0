import type { HealthState } from '../../protocol/api/health.js';
import type { Verdict } from '../../protocol/api/answers.js';
import type { PortView, Explanation, Overview } from '../../protocol/api/views.js';
import { gauge, historyChart, sparkline } from './charts.js';
import { html, linkTo, rate, table, type Child } from './dom.js';

const MOST_NAMED = 4;
const QUEUE_NAMES = {
  system: 'control',
  shared: 'shared',
  dedicated: 'dedicated',
  'best-effort': 'best effort',
  excess: 'excess',
};
const VERDICTS = {
  starved: ['bad', 'starved'],
  met: ['good', 'has it'],
  'wanted-less': ['faint', 'wants less'],
} as const;

function badge(verdict: Verdict, health: HealthState, cause: string | undefined, uncovered = 0): HTMLElement {
  const trouble = cause === 'uncovered' ? `${uncovered} uncovered` : cause;
  const lack = health === 'unknown' ? health : health === 'broken' && cause !== 'starved' && trouble;
  const [kind, text] = lack ? ['bad', lack] : VERDICTS[verdict];
  return html('span', { class: kind }, text);
}

export function drawCounts({ counts, sending }: Overview): Child[] {
  const count = (name: keyof typeof counts, alarming = false) =>
    html(
      'span',
      { class: alarming && counts[name] ? 'bad' : '' },
      html('b', {}, counts[name].toLocaleString('en')),
      ` ${name}`,
    );
  const sent = (bps: number, kind: string) => html('span', {}, html('b', {}, rate(bps)), ` ${kind}`);
  return [
    count('tenants'),
    counts.services > 0 && count('services'),
    count('dedicated'),
    count('starved', true),
    count('degraded', true),
    count('broken', true),
    count('unknown', true),
    count('hosts'),
    counts.gateways > 0 && count('gateways'),
    count('switches'),
    count('silent', true),
    sent(sending.reserved, 'reserved'),
    sent(sending.control, 'control'),
    sent(sending.bestEffort, 'best effort'),
  ];
}

export function drawTenants({ tenants, counts }: Overview): Child[] {
  const rows = tenants.map(
    ({ name, kind, description, queue, verdict, health, cause, uncovered, peak, bestEffort, history }) => [
      html(
        'span',
        {},
        linkTo('tenant', name),
        kind === 'service' && html('small', {}, 'service'),
        description && html('small', { title: description }, description),
      ),
      badge(verdict, health, cause, uncovered),
      queue,
      html('span', {}, rate(peak.rate), html('small', {}, peak.reserved ? `of ${rate(peak.reserved)}` : 'on one host')),
      rate(bestEffort),
      sparkline(history),
    ],
  );
  return [
    rows.length
      ? table(['Tenant', 'Guarantee', 'Queue', 'Busiest host', 'Best effort', 'Lately'], rows)
      : html('p', { class: 'faint' }, 'No tenants.'),
    counts.matching > rows.length &&
      html(
        'p',
        { class: 'faint' },
        `Those in trouble and the busiest come first. Search for the other ${counts.matching - rows.length}.`,
      ),
  ];
}

export function drawTenant({
  tenant,
  verdict,
  peak,
  history,
  intervalMs,
  shortfalls,
  heldBackBy,
  binding,
  tightest,
}: Explanation): Child[] {
  return [
    html('h2', {}, tenant.name, badge(verdict, tenant.health, tenant.gaps[0]?.cause, tenant.uncovered?.length)),
    tenant.description && html('p', { class: 'faint' }, tenant.description),
    html(
      'p',
      {},
      `${tenant.vms} ${tenant.service ? 'hosts' : 'VMs'} of ${rate(tenant.guarantee)}${tenant.outside ? `, and ${rate(tenant.outside)} to the outside` : ''}. Its busiest host is at ${rate(peak.rate)} of ${rate(peak.reserved)}. Intervals in which it fell short: ${shortfalls}.`,
    ),
    historyChart(history, Math.max(1000, intervalMs)),
    html(
      'ul',
      {},
      ...[...heldBackBy, ...(tenant.warnings ?? []), binding.reason].map((sentence) => html('li', {}, sentence)),
      tightest && html('li', {}, 'Its tightest port is ', linkTo('port', tightest.port), '.'),
    ),
  ];
}

export function drawPort({ port, to, speed, reserved, used, queues, tenants }: PortView): Child[] {
  const named = (names: string[]) =>
    html(
      'span',
      {},
      ...names.slice(0, MOST_NAMED).flatMap((name) => [linkTo('tenant', name), ' ']),
      names.length > MOST_NAMED && `and ${names.length - MOST_NAMED} more`,
    );
  return [
    html('h2', {}, `Queues of ${port}`, html('small', {}, 'to ', linkTo('port', to))),
    html('p', {}, `In use: ${rate(used)}. Reserved: ${rate(reserved)} of ${rate(speed)}.`),
    queues.length
      ? table(
          ['Queue', 'Tenants', 'Weight', '', 'Sending', 'Reserved'],
          queues.map((queue) => [
            QUEUE_NAMES[queue.kind],
            named(queue.tenants),
            String(queue.weight),
            gauge((queue.floor ?? queue.reserved) / speed, (queue.sent ?? 0) / speed, 90),
            rate(queue.sent),
            queue.floor === undefined ? rate(queue.reserved) : `at least ${rate(queue.floor)}`,
          ]),
        )
      : table(
          ['Tenant', 'Queue', 'Reserved'],
          tenants.map((tenant) => [linkTo('tenant', tenant.name), tenant.queue, rate(tenant.reserved)]),
        ),
  ];
}

export function drawProblems({ problems, counts }: Overview): Child[] {
  return problems.length
    ? [
        html('h2', { class: 'bad' }, `Problems: ${counts.problems}`),
        html('ul', {}, ...problems.map((problem) => html('li', {}, problem))),
      ]
    : [];
}
