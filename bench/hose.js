// With only the shared queue: all of one tenant's VMs flood one of them, on the host of a neighbour's receiver. Then a
// small tenant has the network to itself.
import { tenantOf } from '../test/support/fabrics.js';
import { compare, RECEIVERS, schemeChart, schemeTable, SENDERS, SPEED_BPS } from './support/testbed.js';
import { play } from './support/traffic.js';

export { sandbox } from './support/testbed.js';

export default async function measure(options) {
  const [[victim, ...others], [sender, ...rest]] = [RECEIVERS, SENDERS];
  const flooders = [...rest, ...others].slice(0, 4);
  const tenants = [
    tenantOf('flood', 0.3 * SPEED_BPS, Object.fromEntries([victim, ...flooders].map((host) => [host, 1]))),
    tenantOf('neighbour', 0.6 * SPEED_BPS, { [sender]: 1, [victim]: 1 }),
    tenantOf('small', 0.05 * SPEED_BPS, { [sender]: 1, [victim]: 1 }),
  ];
  const setup = { tenants, queues: 1, schemes: ['none', 'hosts', 'static', 'aggressive', 'trinity', 'qshare'] };
  const schemes = await compare(options, setup, async (lab) => {
    const flow = (group, from = sender) => ({ group, at: lab.vm(group, victim), from: [lab.vm(group, from)] });
    const floods = flooders.map((host) => ({ ...flow('flood', host), floodBps: 0.4 * SPEED_BPS }));
    const flooded = await play([flow('neighbour'), ...floods], 4);
    const alone = await play([flow('small')], 3);
    return {
      neighbour: flooded.bps('neighbour', 1000) / (0.6 * SPEED_BPS),
      alone: alone.bps('small', 1500) / SPEED_BPS,
    };
  });
  return { speed: SPEED_BPS, schemes };
}

export const describe = ({ schemes }) =>
  schemeTable(schemes, { neighbour: 'NEIGHBOUR, % OF GUARANTEE', alone: 'ALONE, % OF LINK' });

export const plots = ({ schemes }) => ({
  shares: schemeChart(
    'Only the shared queue',
    { label: '%' },
    {
      "A flood's neighbour, of its guarantee": [schemes, 'neighbour'],
      'A lone tenant, of the link': [schemes, 'alone'],
    },
  ),
});
