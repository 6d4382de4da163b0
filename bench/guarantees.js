import { formatSpread, summarise, table } from './support/summary.js';

export const about = {
  title: 'Three tenants',
  runs: 3,
  method:
    "The paper's three tenants are each owed 30% of a link with two queues. One flow meets 16, or a UDP flood with a " +
    'forged DSCP. Then two tenants split a link. iperf3 measures the rates.',
};

export const sandbox = { slowdown: 2 };

const FIGURES = {
  lone: 'a lone tenant, of the link',
  flowsFirst: 'against 16 flows, of the guarantee, from 0.5 to 1 s',
  flowsAfter: 'against 16 flows, of the guarantee, after 1 s',
  floodFirst: 'against a forged UDP flood, from 0.5 to 1 s',
  floodAfter: 'against a forged UDP flood, after 1 s',
  atSwitch: '7:2 at a switch, of the split that is owed',
  atHost: '7:1 at a host, of the split that is owed',
};

const IN_GUEST = process.env.QSHARE_GUEST !== undefined;

export default async function measure({ runs, say }) {
  const { sevenToTwo, threeTenants } = await import('../test/support/shares.js');
  const speed = IN_GUEST ? 100e6 : 1e9;
  const controls = {};
  for (const congestion of IN_GUEST ? ['cubic'] : ['cubic', 'bbr']) {
    const results = [];
    for (let run = 1; run <= runs; run++) {
      say(`${congestion}, run ${run} of ${runs}`);
      const { lone, againstFlows, againstFlood } = await threeTenants(speed, 3, congestion);
      const { atSwitch, atHost } = await sevenToTwo(speed, 4, congestion);
      results.push({
        lone,
        flowsFirst: Math.min(...againstFlows.firstSecond),
        flowsAfter: Math.min(...againstFlows.afterwards),
        floodFirst: Math.min(...againstFlood.firstSecond),
        floodAfter: Math.min(...againstFlood.afterwards),
        atSwitch: atSwitch.ratio,
        atHost: atHost.ratio,
      });
    }
    controls[congestion] = summarise(results);
  }
  const faster = [];
  for (const bps of IN_GUEST ? [] : [2e9, 5e9, 10e9, 20e9])
    faster.push({ speed: bps, ...(await sevenToTwo(bps, 3)).atSwitch });
  return { speed, controls, faster };
}

export function describe({ speed, controls, faster }) {
  const rows = Object.entries(FIGURES).map(([key, label]) => [
    label,
    ...Object.values(controls).map((figures) => formatSpread(figures[key])),
  ]);
  const percent = (share) => `${(100 * share).toFixed(1)}%`;
  return [
    table([`Median % (range) at ${speed / 1e6} Mbit/s`, ...Object.keys(controls)], rows),
    ...faster.map(
      (at) => `At ${at.speed / 1e9} Gbit/s: ${percent(at.ratio)} of 7:2, on ${percent(at.used)} of the link`,
    ),
  ].join('\n\n');
}
