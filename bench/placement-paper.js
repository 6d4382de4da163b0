import { range } from 'd3-array';
import { plotsOf } from '../dist/simulator/plots.js';
import { simulate } from '../dist/simulator/simulate.js';
import { markdownOf, tablesOf } from '../dist/simulator/tables.js';
import { generate } from '../dist/simulator/topologies.js';
import { PAPER_WORKLOAD } from '../dist/simulator/workload.js';
import { paperTopology, REFUSALS } from '../test/support/datacenter.js';

export const about = {
  title: "The paper's simulation",
  runs: 5,
  method:
    'A run is a seed, and figures are means. [Simulator](lab.md#the-papers-experiment) describes the ' + 'experiment.',
};

const FABRICS = {
  '1:1': { oversubscription: 1 },
  '4:1': { oversubscription: 4 },
  '16:1': { oversubscription: 16 },
  '16:1, 7 queues': { oversubscription: 16, queues: 7 },
};

export default function measure({ seed, runs, say }) {
  const experiment = {
    ...PAPER_WORKLOAD,
    algorithms: ['qshare', 'literal'],
    survivabilities: [0, 0.5, 0.75],
    idleShares: [0.1, 0.3, 0.5, 0.7, 0.9],
    seeds: range(seed, seed + runs),
    refusals: REFUSALS,
  };
  const simulations = Object.entries(FABRICS).map(([name, sizes]) => {
    say(`simulating ${name}`);
    return { name, ...simulate(generate(paperTopology(sizes)), experiment, () => {}) };
  });
  return { simulations };
}

export function describe({ simulations }) {
  const all = simulations.map(tablesOf);
  const rowsOf = (i) => simulations.flatMap(({ name }, s) => all[s][i].rows.map((row) => [name, ...row]));
  return all[0]
    .map(({ title, header }, i) => markdownOf({ title, header: ['Fabric', ...header], rows: rowsOf(i) }))
    .join('\n')
    .replaceAll(/^## /gm, '### ');
}

/** The paper plots its 16:1 fabric. */
export const plots = ({ simulations }) => plotsOf(simulations.find(({ name }) => name === '16:1'));
