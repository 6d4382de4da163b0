import { floodTenants, hose } from './support/scenarios.js';
import { compare, schemeChart, schemeTable, SPEED_BPS } from './support/testbed.js';

export const about = {
  title: 'Only the shared queue',
  runs: 5,
  method:
    "It runs on [the paper's testbed](lab.md#the-papers-testbed). Four VMs flood a fifth with UDP, on the host " +
    "of a neighbour's one TCP flow. Then a tenant that is owed 5% has the network to itself.",
};

export { sandbox } from './support/testbed.js';

export default async function measure(options) {
  const tenants = floodTenants(0.3, 0.6);
  const setup = { tenants, queues: 1, schemes: ['none', 'hosts', 'static', 'aggressive', 'trinity', 'qshare'] };
  return { speed: SPEED_BPS, schemes: await compare(options, setup, (lab) => hose(lab, tenants)) };
}

export const describe = ({ schemes }) =>
  schemeTable(schemes, { neighbour: 'Neighbour, % of guarantee', alone: 'Alone, % of link' });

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
