import { sizesFrom } from '../test/support/sizes.js';
import { backlog, compare, onOff, schemeChart, schemeTable, SPEED_BPS, spreadTenant } from './support/testbed.js';
import { play } from '../test/support/traffic.js';

export const about = {
  title: 'Guarantees against lending',
  runs: 5,
  method:
    "It runs on [the paper's testbed](lab.md#the-papers-testbed). As in the paper's appendix, two tenants are " +
    'owed 250:250 and have on/off clients. Then they are owed 700:200, and the smaller has ten flows for each of the ' +
    "larger's.",
};

export { sandbox } from './support/testbed.js';

export default async function measure(options) {
  const sizeAt = sizesFrom(options.sizes);
  const setup = (a, b) => ({
    schemes: ['conservative', 'aggressive', 'qshare'],
    tenants: [spreadTenant('A', a), spreadTenant('B', b)],
  });
  const even = await compare(options, setup(0.25, 0.25), async (lab, random) => {
    const { bps } = await play(
      ['A', 'B'].flatMap((name) => onOff(lab, name, 30, sizeAt, random)),
      5,
    );
    return { use: bps(undefined, 1500) / SPEED_BPS };
  });
  const uneven = await compare(options, setup(0.7, 0.2), async (lab) => {
    const { bps } = await play([...backlog(lab, 'A'), ...Array(10).fill(backlog(lab, 'B')).flat()], 4);
    return { guarantee: bps('A', 1000) / (0.7 * SPEED_BPS), use: bps(undefined, 1000) / SPEED_BPS };
  });
  return { speed: SPEED_BPS, even, uneven };
}

export function describe({ even, uneven }) {
  return `${schemeTable(even, { use: 'Core link at 250:250, %' })}\n\n${schemeTable(uneven, { guarantee: 'A at 700:200, % of guarantee', use: 'Core link, %' })}`;
}

export const plots = ({ even, uneven }) => ({
  shares: schemeChart(
    'Guarantees against lending',
    { label: '%' },
    {
      '250:250, link in use': [even, 'use'],
      '700:200, link in use': [uneven, 'use'],
      '700:200, A of its guarantee': [uneven, 'guarantee'],
    },
  ),
});
