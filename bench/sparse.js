import { compare, RECEIVERS, schemeChart, schemeTable, SENDERS, SPEED_BPS, tenTenants } from './support/testbed.js';
import { play } from '../test/support/traffic.js';

export const about = {
  title: 'Sparse demand',
  runs: 5,
  method:
    "It runs on [the paper's testbed](lab.md#the-papers-testbed). There are two queues to lend. Each tenant " +
    'now and then fetches what the link carries in a fifth of a second.',
};

export { sandbox } from './support/testbed.js';

export default async function measure(options) {
  const tenants = tenTenants();
  const setup = { tenants, queues: 3, schemes: ['conservative', 'published', 'qshare', 'ceiling'] };
  const schemes = await compare(options, setup, async (lab, random) => {
    const clients = tenants.map(({ name }, i) => ({
      group: name,
      at: lab.vm(name, RECEIVERS[i % RECEIVERS.length]),
      from: [lab.vm(name, SENDERS[i % SENDERS.length])],
      startMs: 3000 * random(),
      flows: Array.from({ length: 10 }, () => ({ bytes: SPEED_BPS / 40, sleepMs: 1000 + 4000 * random() })),
    }));
    return { use: (await play(clients, 7)).bps() / SPEED_BPS };
  });
  return { speed: SPEED_BPS, schemes };
}

export const describe = ({ schemes }) => schemeTable(schemes, { use: 'Core link, %' });
export const plots = ({ schemes }) => ({
  use: schemeChart('Sparse demand', { label: '%' }, { 'Core link in use': [schemes, 'use'] }),
});
