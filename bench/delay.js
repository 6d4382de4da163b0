import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../dist/system/programs.js';
import { tenantOf } from '../test/support/fabrics.js';
import { quantile } from './support/summary.js';
import { compare, RECEIVERS, schemeTable, SENDERS, SPEED_BPS } from './support/testbed.js';
import { play } from '../test/support/traffic.js';

export const about = {
  title: "Delay beside a tenant's own bulk",
  runs: 5,
  method:
    "It runs on [the paper's testbed](lab.md#the-papers-testbed). A tenant that is owed 5% of a wholly " +
    'reserved link sends four bulk flows and 200 pings, while two others fill the rest. Then one bulk flow is held to ' +
    '1 Mbit/s.',
};

export { sandbox } from './support/testbed.js';

const PINGS = { count: 200, gapSeconds: 0.02 };
const SETTLE_MS = 1000;
const BULK_FLOWS = 4;
const SLOW_BPS = 1e6;
const SLOW_SECONDS = 8;

const pairOn = (name, bps, i) => tenantOf(name, bps, { [SENDERS[i]]: 1, [RECEIVERS[i]]: 1 });
const flowOf = (lab, group, i) => ({ group, at: lab.vm(group, RECEIVERS[i]), from: [lab.vm(group, SENDERS[i])] });

async function pingBesideBulk(lab) {
  const { ping } = await import('../test/support/labs.js');
  const own = flowOf(lab, 'small', 0);
  const bulk = [own, flowOf(lab, 'near', 0), flowOf(lab, 'far', 1)].flatMap((flow) => Array(BULK_FLOWS).fill(flow));
  const playing = play(bulk, (2 * SETTLE_MS) / 1000 + PINGS.count * PINGS.gapSeconds);
  await sleep(SETTLE_MS);
  const times = await ping(own.from[0], own.at.ip, '-c', String(PINGS.count), '-i', String(PINGS.gapSeconds));
  const { bps } = await playing;
  return {
    p99: quantile(times, 0.99),
    lost: PINGS.count - times.length,
    use: (100 * bps(undefined, SETTLE_MS)) / SPEED_BPS,
  };
}

/** By the sender's smoothed round trip, in the second half of the flow. */
async function standingDelay(lab) {
  const flow = flowOf(lab, 'slow', 0);
  const playing = play([flow], SLOW_SECONDS);
  await sleep(500 * SLOW_SECONDS);
  const samples = [];
  while (samples.length < 4 * SLOW_SECONDS) {
    const sockets = await run('ss', ['--net', flow.from[0].netns, '--tcp', '--info', 'state', 'established']);
    samples.push(Number(/ rtt:([\d.]+)/.exec(sockets)?.[1]));
    await sleep(80);
  }
  const { bps } = await playing;
  return { ms: quantile(samples.filter(Number.isFinite), 0.5), use: (100 * bps('slow', 2000)) / SLOW_BPS };
}

export default async function measure(options) {
  const tenants = [pairOn('small', 0.05 * SPEED_BPS, 0), pairOn('near', 0.45 * SPEED_BPS, 0)];
  tenants.push(pairOn('far', 0.45 * SPEED_BPS, 1));
  const schemes = ['none', 'trinity', 'conservative', 'qshare'];
  return {
    speed: SPEED_BPS,
    pings: await compare(options, { tenants, schemes }, pingBesideBulk),
    slow: await compare(options, { tenants: [pairOn('slow', SLOW_BPS, 0)], schemes: ['static'] }, standingDelay),
  };
}

export const describe = ({ pings, slow }) =>
  [
    schemeTable(pings, { p99: 'p99 of pings, ms', lost: 'Lost', use: 'Core link, %' }, 1, 2),
    schemeTable(slow, { ms: 'Round trip at 1 Mbit/s, ms', use: '% of the limit' }, 1, 1),
  ].join('\n\n');
