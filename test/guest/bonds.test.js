// Hosts with an 802.3ad bond to two leaves.
import test from 'ava';
import { assertSurvivesLoss, SPEED_BPS } from '../support/contest.js';
import { pairsFile, tenantOf } from '../support/fabrics.js';
import { decode } from '../support/frames.js';
import { ping, startLab } from '../support/labs.js';
import { capture, ip } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { run } from '../../dist/system/programs.js';

const fileOf = (racks, more) => pairsFile(racks, { speed: `${SPEED_BPS}bit`, bond: 'bond0', peerLinks: 1, ...more });

for (const what of ['member', 'leaf']) {
  test(`one flow keeps its guarantee on either member, and a second after its ${what} dies`, (t) =>
    assertSurvivesLoss(t, fileOf([1, 1]), what));
}

test('the queues follow the members as they go and come, and LACP is control traffic', async (t) => {
  const lab = await startLab(fileOf([2], { spines: 0, expressShare: 0 }), [tenantOf('db', 1e6, { h1: 1, h2: 1 })]);
  t.teardown(lab.stop);
  const { netns } = lab.hosts.h1;
  const queued = async () =>
    (await run('tc', ['-n', netns, 'qdisc', 'show'])).match(/(?<=5153: dev )\w+(?= root)/g).sort();
  const problems = async () => (await lab.agent('h1').list()).problems;
  t.deepEqual([await queued(), await problems()], [['eth0', 'eth1'], []]);

  await ip(netns, 'link set dev eth1 nomaster');
  await until('the queue goes', async () => (await queued()).join() === 'eth0');
  t.deepEqual(await problems(), ['eth1 is not a member of the uplink bond0']);
  await ip(netns, 'link set dev eth1 down', 'link set dev eth1 master bond0');
  await until('the queue is back', async () => (await queued()).join() === 'eth0,eth1' && !(await problems()).length);

  const unidentified = async () =>
    (await lab.agent('h1').list()).classes.find(({ kind }) => kind === 'unidentified').counters.txBytes;
  const [to, before] = [lab.vm('db', 'h2'), await unidentified()];
  const stopLacp = await capture(netns, 'eth1', { filter: 'ether proto 0x8809', direction: 'out' });
  const stop = await capture(to.netns, 'eth0', { filter: 'icmp and greater 500' });
  await ping(lab.vm('db', 'h1'), to.ip, '-c', '4', '-s', '500');
  t.deepEqual(new Set((await stop()).map((frame) => decode(frame).dscp)), new Set([(await lab.tenant('db')).dscp]));
  t.true((await stopLacp()).length > 1);
  t.true((await unidentified()) - before < 124, 'an LACP frame has 124 bytes');
});
