// The same ten tenants with the paper's on/off clients, at several intervals.
import { unpredictable } from './support/scenarios.js';
import { sizesFrom } from './support/sizes.js';
import { compare, schemeChart, schemeTable, SPEED_BPS, tenTenants } from './support/testbed.js';

export { sandbox } from './support/testbed.js';

export default async function measure(options) {
  const tenants = tenTenants();
  const sizeAt = sizesFrom(options.sizes);
  const intervals = {};
  for (const seconds of [1, 2, 4, 8]) {
    const schemes = seconds === 4 ? undefined : ['qshare'];
    intervals[seconds] = await compare(options, { tenants, schemes, intervalMs: 1000 * seconds }, (lab, random) =>
      unpredictable(lab, tenants, sizeAt, random),
    );
  }
  return { speed: SPEED_BPS, intervals };
}

export function describe({ intervals }) {
  return Object.entries(intervals)
    .map(([seconds, schemes]) => schemeTable(schemes, { use: `CORE LINK, %, AT ${seconds} S` }))
    .join('\n\n');
}

export function plots({ intervals }) {
  const groups = Object.entries(intervals).map(([seconds, schemes]) => [`${seconds} s interval`, [schemes, 'use']]);
  return { use: schemeChart('Unpredictable demand', { label: 'Core link in use (%)' }, Object.fromEntries(groups)) };
}
