import type { ProblemDetail } from '../../protocol/api/health.js';
import type { PortView, Explanation, Overview, TenantRow } from '../../protocol/api/views.js';
import { COVERAGE_STATES, MODE_SENTENCES, MODE_STATES, SENDER_KINDS } from '../../protocol/api/wording.js';
import { gauge, historyChart, sparkline } from './charts.js';
import { html, linkTo, rate, table, type Child } from './dom.js';

const MOST_NAMED = 4;
const MOST_SENDERS = 8;
const TROUBLES = ['starved', 'degraded', 'broken', 'unknown'] as const;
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

type Standing = Pick<TenantRow, 'verdict' | 'health' | 'code' | 'uncovered' | 'notCovered'>;

function badge({ verdict, health, code = '', uncovered = 0, notCovered: [omitted = ''] }: Standing): HTMLElement {
  const lack =
    health === 'unknown' ? health : health === 'broken' && (code === 'uncovered' ? `${uncovered} uncovered` : code);
  const aside = MODE_STATES[code] ?? (lack ? undefined : COVERAGE_STATES[omitted]);
  const [kind, text] = aside ? ['faint', aside] : lack ? ['bad', lack] : VERDICTS[verdict];
  return html('span', { class: kind }, text);
}

const problemItem = ({ code, message, cure }: Pick<ProblemDetail, 'code' | 'message' | 'cure'>) =>
  html('li', {}, message, ' ', html('code', {}, code), html('span', { class: 'cure' }, cure));

export function drawCounts({ mode, counts, sending }: Overview): Child[] {
  const count = (name: keyof typeof counts, alarming = false) =>
    html(
      'span',
      { class: alarming && counts[name] ? 'bad' : '' },
      html('b', {}, counts[name].toLocaleString('en')),
      ` ${name}`,
    );
  const sent = (bps: number, kind: string) => html('span', {}, html('b', {}, rate(bps)), ` ${kind}`);
  return [
    html('span', { title: MODE_SENTENCES[mode] }, 'Mode: ', html('b', {}, mode)),
    count('tenants'),
    counts.services > 0 && count('services'),
    ...(mode === 'enforce' ? [count('dedicated'), ...TROUBLES.map((name) => count(name, true))] : []),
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
  const rows = tenants.map(({ name, kind, description, queue, peak, bestEffort, history, ...standing }) => [
    html(
      'span',
      {},
      linkTo('tenant', name),
      kind === 'service' && html('small', {}, 'service'),
      description && html('small', { title: description }, description),
    ),
    badge(standing),
    peak.reserved ? queue : 'none',
    html('span', {}, rate(peak.rate), html('small', {}, peak.reserved ? `of ${rate(peak.reserved)}` : 'on one host')),
    rate(bestEffort),
    sparkline(history),
  ]);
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
  const { health, gaps, uncovered, notCovered } = tenant;
  const standing = {
    verdict,
    health,
    code: gaps[0]?.code,
    uncovered: uncovered?.length,
    notCovered: notCovered.map(({ code }) => code),
  };
  const item = (message: string) => {
    const gap = gaps.find(({ reason }) => reason === message);
    return gap ? problemItem({ ...gap, message }) : html('li', {}, message);
  };
  return [
    html('h2', {}, tenant.name, badge(standing)),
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
      ...heldBackBy.map(item),
      ...notCovered.map(problemItem),
      item(binding.reason),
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

export function drawTraffic({ mode, traffic: { senders, fullPorts } }: Overview): Child[] {
  const mostBps = Math.max(...senders.map(({ tx, rx }) => Math.max(tx, rx)), 1);
  return [
    html('h2', {}, 'Who sends what'),
    mode !== 'enforce' && html('p', {}, MODE_SENTENCES[mode]),
    senders.length
      ? table(
          ['Sender', '', 'Sending', 'Receiving'],
          senders
            .slice(0, MOST_SENDERS)
            .map(({ name, kind, tx, rx }) => [
              html(
                'span',
                {},
                kind === 'tenant' || kind === 'service' ? linkTo('tenant', name) : name,
                html('small', {}, SENDER_KINDS[kind]),
              ),
              gauge(0, Math.max(tx, rx) / mostBps),
              rate(tx),
              rate(rx),
            ]),
        )
      : html('p', { class: 'faint' }, 'No host has counted any traffic.'),
    ...fullPorts.map(({ port, to, used, speed, measured }) =>
      html(
        'p',
        {},
        linkTo('port', port),
        ` to ${to} `,
        html('span', { class: 'bad' }, 'is full'),
        `: ${measured ? '' : 'about '}${rate(used)} of ${rate(speed)}.`,
      ),
    ),
  ];
}

export function drawProblems({ problemDetails, counts }: Overview): Child[] {
  return problemDetails.length
    ? [html('h2', { class: 'bad' }, `Problems: ${counts.problems}`), html('ul', {}, ...problemDetails.map(problemItem))]
    : [];
}
