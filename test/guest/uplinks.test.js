// Uplinks that are stacked on other devices, which only the guest's kernel has.
import test from 'ava';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ratesOf, startFlows, startLab } from '../support/labs.js';
import { ip } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { assertTagged, remakeUplink } from '../support/uplinks.js';

let lab;
test.before(async () => {
  lab = await startLab(racksFile([2], { speed: '10Mbit' }), [tenantOf('db', 1e6, { h1: 1, h2: 1 })]);
});
test.after.always(() => lab?.stop());

async function assertShapedOnce(t) {
  await assertTagged(t, lab);
  const qdiscs = await run('tc', ['-n', lab.hosts.h1.netns, 'qdisc', 'show']);
  t.deepEqual(qdiscs.match(/5153: dev \w+ root/g), ['5153: dev eth0 root']);
  const [flow] = await startFlows({ from: lab.vm('db', 'h1'), to: lab.vm('db', 'h2') });
  const [bps] = await ratesOf([flow], 2);
  flow.stop();
  t.true(bps > 9e6 && bps < 10.5e6, `${bps} bit/s`);
}

test('a bond is shaped once, and a member that fails is reported', async (t) => {
  const { netns } = lab.hosts.h1;
  await remakeUplink(lab, (peer) => [
    'link add eth0 type bond mode active-backup miimon 100',
    `link add one master eth0 type veth ${peer}`,
    'link add two master eth0 type veth peer name nowhere',
    'link set dev nowhere up',
  ]);
  await ip(netns, 'link set dev eth0 type bond primary one primary_reselect always');
  await assertShapedOnce(t);
  await ip(netns, 'link set dev nowhere down');
  const reported = async () => (await lab.allocator.status()).hosts[0].problems;
  t.true(
    await until('it is reported', async () => (await reported()).includes('two, a member of the uplink eth0, is down')),
  );
  await ip(netns, 'link del eth0', 'link del two');
});

test('a VLAN device is shaped once', async (t) => {
  await remakeUplink(lab, (peer) => [`link add trunk up type veth ${peer}`, 'link add eth0 link trunk type vlan id 7']);
  await ip(
    lab.switches.tor1.netns,
    'link set dev swp1 nomaster',
    'link add untagged link swp1 up master qs-bridge type vlan id 7',
  );
  await assertShapedOnce(t);
});
