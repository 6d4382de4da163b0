import { barChart } from '../plot/bars.js';
import { cdfChart, lineChart } from '../plot/lines.js';
import type { Outcome, Simulation } from './simulate.js';
import { ALGORITHM_NAMES, nearestHalfIdle } from './tables.js';

/** A simulation's results as SVG, by the name of the plot. A survivability keeps its colour from one to the next. */
export function plotsOf({ experiment, outcomes }: Simulation): Record<string, string> {
  const { algorithms, survivabilities } = experiment;
  const styleOf = ({ algorithm, survivability }: Outcome) => ({
    name: `${ALGORITHM_NAMES[algorithm]}, ${survivability}`,
    colour: survivabilities.indexOf(survivability),
    dashed: algorithm === 'literal',
  });
  const utilisation = (survivability: number) => {
    const chosen = outcomes.filter((outcome) => outcome.survivability === survivability);
    const idle = Math.round(100 * Math.max(...chosen.map((outcome) => nearestHalfIdle(outcome).idle)));
    return cdfChart({
      title: `Link utilisation at survivability ${survivability}, with ${idle}% of tenants idle`,
      x: { label: 'Utilisation (%)', max: 100 },
      of: 'links',
      series: chosen.flatMap((outcome, colour) => {
        const name = ALGORITHM_NAMES[outcome.algorithm];
        const { utilisation, staticUtilisation } = nearestHalfIdle(outcome);
        return [
          { name, colour, values: utilisation.map((used) => 100 * used) },
          { name: `${name}, static`, colour, dashed: true, values: staticUtilisation.map((used) => 100 * used) },
        ];
      }),
    });
  };
  return {
    dedicated: barChart({
      title: 'Tenants in a dedicated queue, with every tenant busy',
      xLabel: 'Survivability',
      y: { label: 'Share of tenants that use a link (%)', max: 100 },
      groups: survivabilities.map(String),
      series: algorithms.map((algorithm) => ({
        name: ALGORITHM_NAMES[algorithm],
        bars: outcomes
          .filter((outcome) => outcome.algorithm === algorithm)
          .map(({ scarcity: { dedicated } }) => dedicated)
          .map(({ mean, low, high }) => ({ value: 100 * mean, low: 100 * low, high: 100 * high })),
      })),
    }),
    gain: lineChart({
      title: 'Mean throughput gain of busy tenants, by placement and survivability',
      x: { label: 'Idle tenants (%)', max: 100 },
      y: { label: 'Throughput over reservation', log: true, min: 1 },
      series: outcomes.map((outcome) => ({
        ...styleOf(outcome),
        points: outcome.throughput.map(({ idle, meanGain: { mean, low, high } }) => ({
          x: 100 * idle,
          y: mean,
          low,
          high,
        })),
      })),
    }),
    ...Object.fromEntries(survivabilities.map((each) => [`utilisation-${each}`, utilisation(each)])),
  };
}
