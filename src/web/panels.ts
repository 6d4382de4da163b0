import type { Explanation } from '../observe/explain.js';
import type { Verdict } from '../observe/monitor.js';
import type { Overview } from '../observe/overview.js';
import type { PortView } from '../observe/ports.js';
import { gauge, historyChart, sparkline } from './charts.js';
import { html, linkTo, rate, table, type Child } from './dom.js';

const MOST_NAMED = 4;
const VERDICTS = {
  starved: ['bad', 'starved'],
  met: ['good', 'has it'],
  'wanted-less': ['faint', 'wants less'],
} as const;

function badge(verdict: Verdict, degraded: boolean): HTMLElement {
  const [kind, text] = degraded ? ['bad', 'degraded'] : VERDICTS[verdict];
  return html('span', { class: kind }, text);
}

export function drawCounts({ counts }: Overview): Child[] {
  const count = (name: keyof typeof counts, alarming = false) =>
    html(
      'span',
      { class: alarming && counts[name] ? 'bad' : '' },
      html('b', {}, counts[name].toLocaleString('en')),
      ` ${name}`,
    );
  return [
    count('tenants'),
    count('dedicated'),
    count('starved', true),
    count('degraded', true),
    count('hosts'),
    count('switches'),
    count('silent', true),
  ];
}

export function drawTenants({ tenants, counts }: Overview): Child[] {
  const rows = tenants.map(({ name, description, queue, verdict, degraded, peak, history }) => [
    html('span', {}, linkTo('tenant', name), description && html('small', { title: description }, description)),
    badge(verdict, degraded),
    queue,
    html('span', {}, rate(peak.rate), html('small', {}, peak.reserved ? `of ${rate(peak.reserved)}` : 'on one host')),
    sparkline(history),
  ]);
  return [
    rows.length
      ? table(['Tenant', 'Guarantee', 'Queue', 'Busiest host', 'Lately'], rows)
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
    html('h2', {}, tenant.name, badge(verdict, tenant.degraded !== undefined)),
    tenant.description && html('p', { class: 'faint' }, tenant.description),
    html(
      'p',
      {},
      `${tenant.vms} VMs of ${rate(tenant.guarantee)}. Its busiest host is at ${rate(peak.rate)} of ${rate(peak.reserved)}. Intervals in which it fell short: ${shortfalls}.`,
    ),
    historyChart(history, Math.max(1000, intervalMs)),
    html(
      'ul',
      {},
      ...[...heldBackBy, binding.reason].map((sentence) => html('li', {}, sentence)),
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
            queue.kind,
            named(queue.tenants),
            String(queue.weight),
            gauge(queue.reserved / speed, (queue.sent ?? 0) / speed, 90),
            rate(queue.sent),
            rate(queue.reserved),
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
