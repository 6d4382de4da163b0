import { formatSpread, quantile, summarise, table } from './support/summary.js';

export const about = {
  title: 'Traffic that leaves its tenant',
  runs: 3,
  method:
    'There are two racks of two hosts, and a gateway on the second. Under every flood, a tenant, a service and an ' +
    '`outside` guarantee have 28% of the core link and one flow each. They meet 16 flows of best effort, another ' +
    "tenant's UDP at 80% of a link, and UDP from outside at 90%. Both floods carry their DSCPs, and the gateway then " +
    'has no agent.',
};

export const sandbox = { slowdown: 2 };

const IN_GUEST = process.env.QSHARE_GUEST !== undefined;
const [SECONDS, PINGS] = [4, 500];

const SHARES = {
  leaving: 'traffic that leaves its tenant, beside a busy tenant of 5%, of the link',
  bestEffort: 'best effort on a link that is 10% reserved, of the link',
  oneToTwelve: 'one best-effort flow, of what a neighbour gets with twelve',
  hostBulk: "a host's bulk beside a busy tenant of 30%, of the link",
  stranger: "a tenant with a stray sender's DSCP, of its guarantee",
  comingIn: "one flow from the outside against 16, through a gateway's agent, of its guarantee",
  tenant: 'under every flood: a tenant, of its guarantee',
  service: 'under every flood: a service, of its guarantee',
  outside: 'under every flood: outside, of its guarantee',
  leastShared: 'the least of those three, all in the shared queue',
  pingsLost: "pings lost beside their host's bulk and a busy tenant",
};
const DELAYS = { ownP99: 'p99 of those pings, ms', neighbourP99: "p99 of a neighbour's pings, ms" };

async function playAll(cloud) {
  const { share: leaving } = await cloud.leavingTheTenant(SECONDS);
  const { one, many } = await cloud.sharingBestEffort(SECONDS);
  const { share: hostBulk, ownMs, neighbourMs } = await cloud.hostsOwnBulk(SECONDS, PINGS);
  const { ofGuarantee: stranger } = await cloud.strayingTag(SECONDS, 'class');
  const comingIn = await cloud.comingIn(SECONDS);
  await cloud.removeGatewayAgent();
  const { tenant, service, outside } = await cloud.underSiege(SECONDS);
  const shared = await cloud.underSiege(SECONDS, { queues: 1 });
  return {
    ...{ leaving, hostBulk, stranger, comingIn, tenant, service, outside },
    bestEffort: one + many,
    oneToTwelve: one / many,
    leastShared: Math.min(shared.tenant, shared.service, shared.outside),
    pingsLost: 1 - (ownMs.length + neighbourMs.length) / (2 * PINGS),
    ownP99: quantile(ownMs, 0.99),
    neighbourP99: quantile(neighbourMs, 0.99),
  };
}

export default async function measure({ runs, say }) {
  const { OpenCloud } = await import('../test/support/open-cloud.js');
  const speed = IN_GUEST ? 50e6 : 1e9;
  const results = [];
  for (let run = 1; run <= runs; run++) {
    say(`run ${run} of ${runs}`);
    const cloud = await OpenCloud.start(speed);
    results.push(await playAll(cloud).finally(cloud.lab.stop));
  }
  return { speed, figures: summarise(results) };
}

export function describe({ speed, figures }) {
  return table(
    [`At ${speed / 1e6} Mbit/s`, 'Median (range)'],
    [
      ...Object.entries(SHARES).map(([key, label]) => [`${label}, %`, formatSpread(figures[key])]),
      ...Object.entries(DELAYS).map(([key, label]) => [label, formatSpread(figures[key], 1, 2)]),
    ],
  );
}
