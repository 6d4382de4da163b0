/**
 * simulator/ runs the real placement and binding on fabrics too large for a lab.
 *
 * Runs an experiment: each algorithm at each survivability, over several seeds.
 */
import { max, mean, min, range } from 'd3-array';
import { randomExponential } from 'd3-random';
import { present } from '../model/errors.js';
import type { Fabric } from '../model/fabric.js';
import type { Tenant, TenantSpec } from '../model/tenant.js';
import { Datacenter, type Algorithm } from './datacenter.js';
import { measureScarcity, type Scarcity } from './scarcity.js';
import { measureThroughput, type Throughput } from './throughput.js';
import { randomOf, tenantsOf, type Workload } from './workload.js';

export interface Experiment extends Omit<Workload, 'survivability'> {
  algorithms: Algorithm[];
  survivabilities: number[];
  idleShares: number[];
  seeds: number[];
  /** Filling stops at so many. */
  refusals: number;
  /** With it, tenants come and go instead, and would on average take this share of the slots if none were refused. */
  load?: number | undefined;
}

/** Over the seeds. */
export interface Spread {
  mean: number;
  low: number;
  high: number;
}

export interface IdleOutcome extends Pick<Throughput, 'utilisation' | 'staticUtilisation'> {
  idle: number;
  dedicated: Spread;
  meanGain: Spread;
  medianGain: Spread;
  fairGain: Spread;
}

export interface Outcome {
  algorithm: Algorithm;
  survivability: number;
  scarcity: Record<keyof Scarcity, Spread>;
  /** Seed by seed, to set beside another algorithm's. */
  vmsBySeed: number[];
  throughput: IdleOutcome[];
}

export interface Simulation {
  fabric: { hosts: number; switches: number; links: number };
  experiment: Experiment;
  outcomes: Outcome[];
}

export interface Progress {
  run: number;
  runs: number;
  algorithm: Algorithm;
  survivability: number;
  seed: number;
  tenants: number;
}

/** How often each run is measured. Each time, other tenants are idle. */
const SAMPLES = 5;
/** In lifetimes. The fabric takes the first to fill. */
const SAMPLE_TIMES = range(1, SAMPLES + 1).map((i) => 1 + (2 * i) / SAMPLES);

type Requests = Iterator<TenantSpec, never>;
type Moment = 'admission' | 'sample';

function* fill(datacenter: Datacenter, requests: Requests, refusals: number): Generator<Moment> {
  while (datacenter.refusals < refusals) {
    datacenter.admit(requests.next().value);
    yield 'admission';
  }
  for (let i = 0; i < SAMPLES; i++) yield 'sample';
}

/** Poisson arrivals, and one lifetime for all, as in the paper. So tenants leave in the order that they came. */
function* churn(datacenter: Datacenter, requests: Requests, gap: () => number): Generator<Moment> {
  const staying: { tenant: Tenant; until: number }[] = [];
  const depart = (now: number) => {
    while (staying[0] && staying[0].until <= now) datacenter.remove(present(staying.shift()).tenant);
  };
  let arrival = gap();
  for (const sampleTime of SAMPLE_TIMES) {
    for (; arrival < sampleTime; arrival += gap()) {
      depart(arrival);
      const tenant = datacenter.admit(requests.next().value);
      if (tenant) staying.push({ tenant, until: arrival + 1 });
      yield 'admission';
    }
    depart(sampleTime);
    yield 'sample';
  }
}

interface Sample {
  scarcity: Scarcity;
  throughput: Throughput[];
}

function runOnce(
  fabric: Fabric,
  experiment: Experiment,
  run: Omit<Progress, 'tenants'>,
  tell: (progress: Progress) => void,
) {
  const { load, meanVms, refusals, idleShares } = experiment;
  const datacenter = new Datacenter(fabric, run.algorithm);
  const requests = tenantsOf({ ...experiment, survivability: run.survivability }, run.seed);
  const gaps = randomExponential.source(randomOf(run.seed, 'arrivals'));
  const random = randomOf(run.seed, 'idleness');
  const busyOf = (idle: number) => new Set([...datacenter.tenants].filter(() => random() >= idle));

  const samples: Sample[] = [];
  const moments = load
    ? churn(datacenter, requests, gaps((load * datacenter.slots) / meanVms))
    : fill(datacenter, requests, refusals);
  for (const moment of moments) {
    tell({ ...run, tenants: datacenter.tenants.size });
    if (moment !== 'sample') continue;
    const scarcity = measureScarcity(datacenter);
    samples.push({ scarcity, throughput: idleShares.map((idle) => measureThroughput(datacenter, busyOf(idle))) });
  }
  return samples;
}

/** A figure that no sample has, such as the gain where no tenant uses a link, is NaN. */
function summarise(runs: Sample[][], idleShares: number[]): Omit<Outcome, 'algorithm' | 'survivability'> {
  const bySeed = (figure: (sample: Sample) => number | undefined) =>
    runs.map((samples) => mean(samples, figure) ?? NaN);
  const spread = (figure: (sample: Sample) => number | undefined): Spread => {
    const values = bySeed(figure);
    return { mean: mean(values) ?? NaN, low: min(values) ?? NaN, high: max(values) ?? NaN };
  };
  const keys = Object.keys(present(runs[0]?.[0]).scarcity) as (keyof Scarcity)[];
  const scarcity = Object.fromEntries(keys.map((key) => [key, spread((sample) => sample.scarcity[key])]));
  return {
    scarcity: scarcity as Outcome['scarcity'],
    vmsBySeed: bySeed((sample) => sample.scarcity.vms),
    throughput: idleShares.map((idle, i) => {
      const percentiles = (key: 'utilisation' | 'staticUtilisation') =>
        range(101).map((percent) => spread(({ throughput }) => throughput[i]?.[key][percent]).mean);
      return {
        idle,
        dedicated: spread(({ throughput }) => throughput[i]?.dedicated),
        meanGain: spread(({ throughput }) => throughput[i]?.meanGain),
        medianGain: spread(({ throughput }) => throughput[i]?.medianGain),
        fairGain: spread(({ throughput }) => throughput[i]?.fairGain),
        utilisation: percentiles('utilisation'),
        staticUtilisation: percentiles('staticUtilisation'),
      };
    }),
  };
}

export function simulate(fabric: Fabric, experiment: Experiment, tell: (progress: Progress) => void): Simulation {
  const { algorithms, survivabilities, seeds, idleShares } = experiment;
  const runs = algorithms.length * survivabilities.length * seeds.length;
  let run = 0;
  const outcomes = survivabilities.flatMap((survivability) =>
    algorithms.map((algorithm): Outcome => {
      const samples = seeds.map((seed) =>
        runOnce(fabric, experiment, { run: ++run, runs, algorithm, survivability, seed }, tell),
      );
      return { algorithm, survivability, ...summarise(samples, idleShares) };
    }),
  );
  const { hosts, switches, links } = fabric;
  return { fabric: { hosts: hosts.size, switches: switches.size, links: links.length }, experiment, outcomes };
}
