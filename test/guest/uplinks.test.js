// Uplinks that are stacked on other devices, which only the guest's kernel has.
import test from 'ava';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ratesOf, startFlows, startLab } from '../support/labs.js';
import { ip } from '../support/sandbox.js';
import { assertTagged, remakeUplink } from '../support/uplinks.js';

let lab;
test.before(async () => {
  lab = await startLab(racksFile([2], { speed: '10Mbit', expressShare: 0 }), [tenantOf('db', 1e6, { h1: 1, h2: 1 })]);
});
test.after.always(() => lab?.stop());

async function assertShapedOnce(t, devices) {
  await assertTagged(t, lab);
  const qdiscs = await run('tc', ['-n', lab.hosts.h1.netns, 'qdisc', 'show']);
  t.deepEqual(qdiscs.match(/(?<=5153: dev )\w+(?= root)/g).sort(), devices);
  const [flow] = await startFlows({ from: lab.vm('db', 'h1'), to: lab.vm('db', 'h2') });
  const [bps] = await ratesOf([flow], 2);
  flow.stop();
  t.true(bps > 9e6 && bps < 10.5e6, `${bps} bit/s`);
}

test('an active-backup bond is shaped on each member, under its VLAN, and fails over with the agent dead', async (t) => {
  const { netns } = lab.hosts.h1;
  const device = lab.switches.tor1.netns;
  await remakeUplink(lab, (peer) => [
    'link add pair up type bond mode active-backup miimon 100',
    `link add one master pair type veth ${peer}`,
    `link add two master pair type veth peer name spare netns ${device}`,
    'link add eth0 link pair type vlan id 7',
  ]);
  await ip(
    device,
    'link set dev swp1 nomaster',
    'link set dev spare up',
    ...['swp1', 'spare'].map((port) => `link add ${port}.7 link ${port} up master qs-bridge type vlan id 7`),
  );
  await ip(netns, 'link set dev pair type bond primary one primary_reselect always');
  await assertShapedOnce(t, ['one', 'two']);

  await lab.kill('h1');
  await ip(device, 'link set dev swp1 down');
  await assertShapedOnce(t, ['one', 'two']);
  await lab.restart('h1');
  t.deepEqual((await lab.agent('h1').list()).problems, ['one, a member of the uplink pair, is down']);
  await ip(netns, 'link del pair', 'link del two');
});

test('a VLAN device is shaped on its trunk', async (t) => {
  await remakeUplink(lab, (peer) => [`link add trunk up type veth ${peer}`, 'link add eth0 link trunk type vlan id 7']);
  await ip(
    lab.switches.tor1.netns,
    'link set dev swp1 nomaster',
    'link add untagged link swp1 up master qs-bridge type vlan id 7',
  );
  await assertShapedOnce(t, ['trunk']);
});
