import { max, mean, median, quantile, range } from 'd3-array';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { generate } from '../dist/simulator/topologies.js';
import { randomOf } from '../dist/simulator/workload.js';
import { cpuMs, filled, paperTopology } from '../test/support/datacenter.js';
import { table } from './support/summary.js';

export const about = {
  title: 'The speed of placement',
  runs: 3,
  method:
    "Every request of each fill is timed, refusals included, beside the paper's greedy as it reads. Then ten times " +
    'the pods are filled. Rounds cover Algorithm 2 without the messages.',
};

const SURVIVABILITIES = [0, 0.5, 0.75];

function heapBytes() {
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

const summary = (timesMs) => ({ meanMs: mean(timesMs), p99Ms: quantile(timesMs, 0.99), maxMs: max(timesMs) });

function compare(oversubscription, survivability, seeds) {
  const fabric = generate(paperTopology({ oversubscription }));
  const runs = seeds.map((seed) =>
    ['qshare', 'literal'].map((name) => filled(fabric, name, survivability, seed).timesMs),
  );
  const [qshare, literal] = [0, 1].map((i) => summary(runs.flatMap((run) => run[i])));
  return { oversubscription, survivability, qshare, literal };
}

/**
 * A cold round binds every tenant from nothing. In a warm one, half the tenants have changed between busy and idle.
 * The two sizes take turns, and each finds the processor's caches full of the other, as a round in a busy allocator
 * finds them full of messages. A hot round is a warm one straight after another, which only the small size can gain by.
 */
function scale(seed) {
  const random = randomOf(seed, 'idleness');
  const sizes = [10, 1].map((times) => {
    const before = heapBytes();
    const { datacenter, timesMs } = filled(generate(paperTopology({ times })), 'qshare', 0.75, seed);
    datacenter.bind(datacenter.tenants);
    return { times, datacenter, placementMs: mean(timesMs), bytes: heapBytes() - before, cold: [], warm: [], hot: [] };
  });
  const warmRound = (datacenter) => {
    const busy = new Set([...datacenter.tenants].filter(() => random() < 0.5));
    return cpuMs(() => datacenter.bind(busy));
  };
  for (let turn = 0; turn < 21; turn++) {
    for (const { datacenter, cold } of sizes) {
      datacenter.bindings.clear();
      cold.push(cpuMs(() => datacenter.bind(datacenter.tenants)));
    }
    for (const { datacenter, warm, hot } of sizes) {
      warm.push(warmRound(datacenter));
      hot.push(warmRound(datacenter));
    }
  }
  return sizes.toReversed().map(({ datacenter: { ledger, tenants }, placementMs, bytes, cold, warm, hot }) => ({
    hosts: ledger.fabric.hosts.size,
    tenants: tenants.size,
    placementMs,
    bytes,
    coldMs: median(cold),
    warmMs: median(warm),
    hotMs: median(hot),
  }));
}

export default function measure({ seed, runs, say }) {
  const seeds = range(seed, seed + runs);
  say('warming up');
  compare(1, 0.5, [0]);
  const placements = [1, 4, 16].flatMap((oversubscription) => {
    say(`filling the fabric at ${oversubscription}:1`);
    return SURVIVABILITIES.map((survivability) => compare(oversubscription, survivability, seeds));
  });
  say('filling 1,024 and 10,240 servers');
  return { seeds, placements, scale: scale(seed) };
}

export function describe({ placements, scale: [small, large] }) {
  const ms = (value) => `${value.toFixed(2)} ms`;
  const growth = (name, key, format) => [
    name,
    format(small[key]),
    format(large[key]),
    `${(large[key] / small[key]).toFixed(1)}×`,
  ];
  return [
    table(
      ['Fabric', 'Survivability', 'Mean', 'p99', 'Max', 'Literal mean', 'Literal p99', 'Ratio of means'],
      placements.map(({ oversubscription, survivability, qshare, literal }) => [
        `${oversubscription}:1`,
        String(survivability),
        ...[qshare.meanMs, qshare.p99Ms, qshare.maxMs, literal.meanMs, literal.p99Ms].map(ms),
        (qshare.meanMs / literal.meanMs).toFixed(2),
      ]),
    ),
    table(
      ['At 0.75', `${small.hosts} hosts`, `${large.hosts} hosts`, 'Growth'],
      [
        growth('tenants', 'tenants', String),
        growth('placement', 'placementMs', ms),
        growth('cold round', 'coldMs', ms),
        growth('warm round', 'warmMs', ms),
        growth('hot round', 'hotMs', ms),
        growth('heap', 'bytes', (bytes) => `${(bytes / 1e6).toFixed(1)} MB`),
      ],
    ),
  ].join('\n\n');
}
