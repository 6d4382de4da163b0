// The paper's testbed, the schemes that are compared on it, and how their figures are shown.
import { setTimeout as sleep } from 'node:timers/promises';
import { CpuWatch } from '../../dist/lab/cpu-watch.js';
import { barChart } from '../../dist/plot/bars.js';
import { racksFile, tenantOf } from '../../test/support/fabrics.js';
import { hostMinimums, noIsolation, trinity } from './baselines.js';
import { chosen } from './options.js';
import { randomFrom } from '../../test/support/sizes.js';
import { formatSpread, summarise, table } from './summary.js';

/** An emulated CPU is too slow for four busy agents in real time, so the guest's clock follows its instructions. */
export const sandbox = { steady: true };

const SHARED = { queues: 1, promotion: 'periodic' };

export const SCHEMES = {
  none: { label: 'No isolation', replace: noIsolation },
  hosts: { label: 'Host minimums', replace: hostMinimums },
  static: { label: 'Static reservation', ...SHARED, probing: 'off' },
  conservative: { label: 'Shared queue only', ...SHARED, probing: 'conservative' },
  aggressive: { label: 'Shared queue only, aggressive', ...SHARED, probing: 'aggressive' },
  trinity: { label: 'Trinity', replace: trinity },
  published: { label: 'QShare as published', promotion: 'periodic', probing: 'off' },
  qshare: { label: 'QShare' },
  ceiling: { label: 'A queue for everyone', queues: 11 },
  classes: { label: 'QShare on static switches', driver: 'static' },
  fifo: { label: 'QShare on fifo switches', driver: 'fifo' },
  mixed: { label: 'QShare on all three levels', drivers: ['fifo', 'static', 'linux'] },
  four: { label: 'QShare on live switches with four queues', queues: 2 },
};

export const BASELINES = Object.keys(SCHEMES).slice(0, Object.keys(SCHEMES).indexOf('ceiling'));

export const LEVELS = ['four', 'classes', 'fifo', 'mixed'];

/** The guest gets two hosts a rack and a tenth of the speed. --small is for a machine that ten agents would fill. */
const SIZES = { paper: [5, 1e9], small: [2, 500e6], guest: [2, 100e6] };
const SIZE = process.env.QSHARE_GUEST ? 'guest' : process.argv.includes('--small') ? 'small' : 'paper';
export const [RACK, SPEED_BPS] = SIZES[SIZE];
const hostNames = (first) => Array.from({ length: RACK }, (_, i) => `h${first + i}`);
export const [SENDERS, RECEIVERS] = [hostNames(1), hostNames(RACK + 1)];

/** One VM on each host, with that share of the core link. */
export function spreadTenant(name, share) {
  return tenantOf(
    name,
    Math.round((share * SPEED_BPS) / RACK),
    Object.fromEntries([...SENDERS, ...RECEIVERS].map((host) => [host, 1])),
  );
}

export const tenTenants = (share = 0.094) => Array.from({ length: 10 }, (_, i) => spreadTenant(`t${i + 1}`, share));

/** A client on each of the tenant's VMs in the second rack, with an endless flow from its opposite in the first. */
export function backlog(lab, group, more = {}) {
  return RECEIVERS.map((host, i) => ({ group, at: lab.vm(group, host), from: [lab.vm(group, SENDERS[i])], ...more }));
}

/** The paper's clients: after each flow, an even chance of the next at once, or of a sleep of up to a second. */
export function onOff(lab, group, clientsPerVm, sizeAt, random) {
  const from = SENDERS.map((host) => lab.vm(group, host));
  const flow = () => ({
    server: Math.floor(random() * RACK),
    bytes: sizeAt(random()),
    sleepMs: random() < 0.5 ? 0 : 1000 * random(),
  });
  return RECEIVERS.flatMap((host) =>
    Array.from({ length: clientsPerVm }, () => ({
      group,
      at: lab.vm(group, host),
      from,
      startMs: 500 * random(),
      flows: Array.from({ length: 120 }, flow),
    })),
  );
}

/**
 * Gives each scheme a lab, and calls `measure(lab, random, scheme)` for each run, with the same random numbers for every
 * scheme. Resolves with each scheme's figures as medians and ranges.
 */
export async function compare(
  { only, runs, seed, say },
  { schemes = BASELINES, tenants, queues = 7, intervalMs = 4000 },
  measure,
) {
  const { startLab } = await import('../../test/support/labs.js');
  const picked = chosen('only', only, Object.keys(SCHEMES));
  const results = {};
  for (const name of schemes.filter((scheme) => picked.includes(scheme))) {
    const { label, replace, promotion, probing, drivers = [], ...device } = SCHEMES[name];
    const file = racksFile([RACK, RACK], {
      speed: `${SPEED_BPS}bit`,
      spines: Number(drivers.length > 2),
      device: { queues, ...device },
    });
    Object.values(file.switches).forEach((each, i) => (each.driver = drivers[i] ?? each.driver));
    const lab = await startLab(file, tenants, { intervalMs, promotion, probing });
    const cpuWatch = new CpuWatch();
    try {
      await replace?.(lab);
      const figures = [];
      for (let run = 0; run < runs; run++) {
        figures.push(await measure(lab, randomFrom(1000 * seed + run), name));
        await sleep(200);
      }
      results[name] = summarise(figures);
      say(
        `${label}: ${Object.entries(results[name])
          .map(([key, spread]) => `${key} ${formatSpread(spread, 1, 3)}`)
          .join(', ')}`,
      );
    } finally {
      const warning = cpuWatch.stop();
      if (warning) say(`${label}: ${warning}`);
      await lab.stop();
    }
  }
  return results;
}

/** `columns` maps a figure to its heading. */
export function schemeTable(results, columns, scale = 100, digits = 1) {
  const row = ([name, figures]) => [
    SCHEMES[name].label,
    ...Object.keys(columns).map((key) => formatSpread(figures[key], scale, digits)),
  ];
  return table(['Scheme', ...Object.values(columns)], Object.entries(results).map(row));
}

/** `groups` maps a group's name to [results, figure]. */
export function schemeChart(title, y, groups, scale = 100) {
  const bar = (spread) => spread && { value: scale * spread.median, low: scale * spread.min, high: scale * spread.max };
  // QShare comes first, and so has the same colour in every plot.
  const order = new Set(['qshare', ...Object.keys(SCHEMES)]);
  const names = [...order].filter((name) => Object.values(groups).some(([results]) => results[name]));
  return barChart({
    title,
    y,
    groups: Object.keys(groups),
    series: names.map((name) => ({
      name: SCHEMES[name].label,
      bars: Object.values(groups).map(([results, key]) => bar(results[name]?.[key])),
    })),
  });
}
