import { unpredictable } from './support/scenarios.js';
import { sizesFrom } from '../test/support/sizes.js';
import { BASELINES, compare, LEVELS, schemeChart, schemeTable, SPEED_BPS, tenTenants } from './support/testbed.js';

export const about = {
  title: 'Unpredictable demand',
  runs: 5,
  method:
    "It runs on [the paper's testbed](lab.md#the-papers-testbed). Each VM has twelve of the paper's on/off " +
    'clients, since one would ask for only a quarter of the link. The paper reports 91% of the link.',
};

export { sandbox } from './support/testbed.js';

export default async function measure(options) {
  const tenants = tenTenants();
  const sizeAt = sizesFrom(options.sizes);
  const intervals = {};
  for (const seconds of [1, 2, 4, 8]) {
    const schemes = seconds === 4 ? [...BASELINES, ...LEVELS] : ['qshare'];
    intervals[seconds] = await compare(options, { tenants, schemes, intervalMs: 1000 * seconds }, (lab, random) =>
      unpredictable(lab, tenants, sizeAt, random),
    );
  }
  return { speed: SPEED_BPS, intervals };
}

export function describe({ intervals }) {
  return Object.entries(intervals)
    .map(([seconds, schemes]) => schemeTable(schemes, { use: `Core link, %, at ${seconds} s` }))
    .join('\n\n');
}

export function plots({ intervals }) {
  const groups = Object.entries(intervals).map(([seconds, schemes]) => [`${seconds} s interval`, [schemes, 'use']]);
  return { use: schemeChart('Unpredictable demand', { label: 'Core link in use (%)' }, Object.fromEntries(groups)) };
}
