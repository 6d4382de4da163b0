// `qshare mode` against a real allocator, with its store in lmdb and in etcd.
import test from 'ava';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { scratch } from '../support/cli.js';
import { startEtcd } from '../support/etcd.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const FABRIC = racksFile([2], { device: { driver: 'fifo' } });

for (const store of ['lmdb', 'etcd']) {
  test(`in ${store}, a mode that was answered outlasts a kill and another first mode`, async (t) => {
    const place = store === 'etcd' ? ['--etcd', (await startEtcd(t)).urls.join()] : [];
    const file = scratch(t);
    async function start(firstMode) {
      const allocator = await startAllocator(t, FABRIC, { file, flags: [...place, '--first-mode', firstMode] });
      await until('it leads', () => allocator.client.mode().catch(() => undefined));
      return allocator;
    }
    const first = await start('observe');
    t.like(await first.client.setMode({ mode: 'off', host: 'h2' }), { mode: 'observe' });
    await first.kill();
    const agent = scriptedAgent(t, await start('enforce'), 'h2');
    t.like(await until('h2 has its state', () => agent.state), { mode: 'off' });
  });
}

test('it shows the mode and who has followed, and refuses bad input', async (t) => {
  const allocator = await startAllocator(t, {
    ...FABRIC,
    gateways: { gw: {} },
    links: [...FABRIC.links, { ends: ['gw:eth0', 'tor1:swp9'], speed: '1Gbit' }],
  });
  const agent = scriptedAgent(t, allocator, 'h1');
  await until('h1 has followed', async () => (await allocator.client.mode()).hosts[0].followed);
  t.regex(
    (await allocator.cli('mode', 'Observe')).stdout,
    /^The fabric's mode is observe.*\n\nFollowed: h1\n\nYet to follow.*: h2\n/,
  );
  t.is(agent.state.mode, 'observe');
  t.regex(
    (await allocator.cli('mode', 'off', '--host', 'h1')).stdout,
    /^The mode of h1 is off, and the fabric's is observe/,
  );

  const mistakes = [
    [['enforcing'], 2, /"enforcing" is not a mode; give one of observe, enforce, off/],
    [['--force'], 2, /--force goes with a mode/],
    [['off', '--host', 'h9'], 1, /there is no host "h9"/],
    [['--host', 'h9'], 1, /there is no host "h9"/],
    [['off', '--host', 'gw'], 1, /gw has no agent/],
    [['enforce'], 1, /h2 does not answer.*\n +Start its agent/],
  ];
  const outcomes = await Promise.all(mistakes.map(([words]) => allocator.cli('mode', ...words)));
  for (const [i, [words, status, message]] of mistakes.entries()) {
    t.is(outcomes[i].status, status, words.join(' '));
    t.regex(outcomes[i].stderr, message);
  }
  t.like(JSON.parse((await allocator.cli('mode', '--json')).stdout), {
    mode: 'observe',
    hosts: [
      { name: 'h1', mode: 'off', own: true, followed: true },
      { name: 'h2', mode: 'observe', own: false, followed: false },
    ],
  });
});
