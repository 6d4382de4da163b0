// Agents find out that they do not hear each other, on  h1 ── tor1 ── h2  with a fifo switch and no traffic.
import test from 'ava';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { startLab } from '../support/labs.js';
import { inside } from '../support/sandbox.js';
import { until } from '../support/until.js';

test('a firewall on either port is reported with its port and its peer, and that clears by itself', async (t) => {
  const fabric = racksFile([2], { speed: '4Mbit', device: { driver: 'fifo' } });
  const lab = await startLab(fabric, [tenantOf('db', 1e6, { h1: 1, h2: 1 })]);
  t.teardown(lab.stop);
  const nft = (rules) => run(...inside(lab.hosts.h2.netns, 'nft', rules));
  const unheard = async () => (await lab.agent('h1').list()).diagnoses.find(({ code }) => code === 'unheard');
  t.is(await unheard(), undefined);
  for (const port of [7472, 7473]) {
    await nft(`table inet wall { chain in { type filter hook input priority 0; udp dport ${port} drop; }; }`);
    t.like(await until('it is reported', unheard), {
      message: `no agent answers from h2 on UDP ${port}`,
      peers: ['h2'],
    });
    await nft('delete table inet wall');
    await until('it clears', async () => !(await unheard()));
  }
});
