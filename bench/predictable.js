// Ten tenants are each owed 9.4% of the core link. Five are backlogged throughout, with ten flows from each VM. The
// other five join one by one, with one flow from each VM.
import { backlog, compare, schemeChart, schemeTable, SPEED_BPS, tenTenants } from './support/testbed.js';
import { play } from './support/traffic.js';

export { sandbox } from './support/testbed.js';

export default async function measure(options) {
  const tenants = tenTenants();
  const schemes = await compare(options, { tenants }, async (lab, random) => {
    const names = tenants
      .map(({ name }) => [random(), name])
      .sort(([a], [b]) => a - b)
      .map(([, name]) => name);
    const startMs = (i) => (i < 5 ? 0 : 1000 + 400 * (i - 5));
    const clients = names.flatMap((name, i) =>
      Array(i < 5 ? 10 : 1)
        .fill(backlog(lab, name, { startMs: startMs(i) }))
        .flat(),
    );
    const { bps } = await play(clients, 5);
    return {
      guarantee: Math.min(...names.map((name, i) => bps(name, startMs(i) + 1000))) / (0.094 * SPEED_BPS),
      use: bps(undefined, 1000) / SPEED_BPS,
    };
  });
  return { speed: SPEED_BPS, schemes };
}

export const describe = ({ schemes }) =>
  schemeTable(schemes, { guarantee: 'WORST TENANT, % OF GUARANTEE', use: 'CORE LINK, %' });

export const plots = ({ schemes }) => ({
  shares: schemeChart(
    'Predictable demand',
    { label: '%' },
    { 'Worst tenant, of its guarantee': [schemes, 'guarantee'], 'Core link in use': [schemes, 'use'] },
  ),
});
