// Lending, guarantees and the 7:2 split, at iperf3's receivers.
import { table } from '../dist/cli/output.js';
import { formatSpread, summarise } from './support/summary.js';

export const sandbox = {};

const FIGURES = {
  lone: 'a lone tenant, of the link',
  flowsFirst: 'against 16 flows, of the guarantee, from 0.5 to 1 s',
  flowsAfter: 'against 16 flows, of the guarantee, after 1 s',
  floodFirst: 'against a forged UDP flood, from 0.5 to 1 s',
  floodAfter: 'against a forged UDP flood, after 1 s',
  atSwitch: '7:2 at a switch, of the split that is owed',
  atHost: '7:1 at a host, of the split that is owed',
};

export default async function measure({ runs = 3, say }) {
  const { sevenToTwo, threeTenants } = await import('../test/support/shares.js');
  const speed = 100e6;
  const results = [];
  for (let run = 1; run <= runs; run++) {
    say(`run ${run} of ${runs}`);
    const { lone, againstFlows, againstFlood } = await threeTenants(speed, 4);
    const { atSwitch, atHost } = await sevenToTwo(speed, 4);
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
  return { speed, figures: summarise(results) };
}

export function describe({ speed, figures }) {
  const rows = Object.entries(FIGURES).map(([key, label]) => [label, formatSpread(figures[key])]);
  return table([`AT ${speed / 1e6} MBIT/S`, 'MEDIAN % (RANGE)'], rows);
}
