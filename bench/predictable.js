import { predictable } from './support/scenarios.js';
import { BASELINES, compare, LEVELS, schemeChart, schemeTable, SPEED_BPS, tenTenants } from './support/testbed.js';

export const about = {
  title: 'Predictable demand',
  runs: 5,
  method:
    "It runs on [the paper's testbed](lab.md#the-papers-testbed). Five tenants are backlogged with ten flows " +
    'from each VM, and five join with one. A tenant is measured from a second after it joins. The paper reports every ' +
    'guarantee met on a full link.',
};

/** Ten busy tenants fill a CPU of one instruction a nanosecond, and then some fall short of their guarantees. */
export const sandbox = { steady: true, instructionsPerNs: 3 };

export default async function measure(options) {
  const tenants = tenTenants();
  const schemes = await compare(options, { tenants, schemes: [...BASELINES, ...LEVELS] }, (lab, random) =>
    predictable(lab, tenants, random),
  );
  return { speed: SPEED_BPS, schemes };
}

export const describe = ({ schemes }) =>
  schemeTable(schemes, { guarantee: 'Worst tenant, % of guarantee', use: 'Core link, %' });

export const plots = ({ schemes }) => ({
  shares: schemeChart(
    'Predictable demand',
    { label: '%' },
    { 'Worst tenant, of its guarantee': [schemes, 'guarantee'], 'Core link in use': [schemes, 'use'] },
  ),
});
