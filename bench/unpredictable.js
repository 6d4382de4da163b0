// The same ten tenants with the paper's on/off clients, at several intervals.
import { sizesFrom } from './support/sizes.js';
import { compare, onOff, schemeChart, schemeTable, SPEED_BPS, tenTenants } from './support/testbed.js';
import { play } from './support/traffic.js';

export { sandbox } from './support/testbed.js';

/** One client a VM would ask for a quarter of the link at most, whatever the scheme. These ask for about three times it. */
const CLIENTS_PER_VM = SPEED_BPS < 1e9 ? 4 : 12;

export default async function measure(options) {
  const tenants = tenTenants();
  const sizeAt = sizesFrom(options.sizes);
  const intervals = {};
  for (const seconds of [1, 2, 4, 8]) {
    const schemes = seconds === 4 ? undefined : ['qshare'];
    intervals[seconds] = await compare(
      options,
      { tenants, schemes, intervalMs: 1000 * seconds },
      async (lab, random) => {
        const { bps } = await play(
          tenants.flatMap(({ name }) => onOff(lab, name, CLIENTS_PER_VM, sizeAt, random)),
          5,
        );
        return { use: bps(undefined, 1500) / SPEED_BPS };
      },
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
