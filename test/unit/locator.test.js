// What a host tells the allocator of where its VMs are.
import test from 'ava';
import { mkdirSync } from 'node:fs';
import { Locator } from '../../dist/agent/steering/locator.js';
import { obstacleOf } from '../../dist/agent/sources/unenforceable.js';
import { scratch } from '../support/cli.js';

const [OWN, OTHER, HOSTS] = ['01', '02', '03'].map((last) => `02:00:00:00:00:${last}`);
const AROUND = { macs: [HOSTS], localMacs: [], routerMacs: [] };
const attachmentsOf = (details) => new Map([['tap0', { tenant: 'db', ...details }]]);

function vmsOf(macs, { ips = [], packets = 1, rxBytes = 0 } = {}) {
  const sighted = (addresses) => addresses.map((address) => ({ address, packets }));
  const sightings = { macs: sighted(macs), ips: sighted(ips) };
  return [{ ifindex: 5, tenant: 'db', label: 'tap0', counters: { rxBytes }, sightings }];
}

test('a guest adds nothing to what is declared, and never a MAC of its host', (t) => {
  const vms = vmsOf([OWN, OTHER, HOSTS, 'ff:ff:ff:ff:ff:ff'], { ips: ['10.0.0.9', 'fd00::9'] });
  const locate = (details) => new Locator().locate(vms, attachmentsOf(details), [], AROUND);
  t.deepEqual(locate().known[0].learned, [OWN, OTHER, '10.0.0.9', 'fd00::9']);
  const { known, undeclared } = locate({ macs: [OWN], addresses: ['10.0.0.1'] });
  t.like(known[0], { macs: [OWN], addresses: ['10.0.0.1'], learned: ['fd00::9'] });
  t.deepEqual(undeclared.get('db'), [OTHER]);
});

test('a MAC that switches have forgotten is withdrawn if it is streamed to, until it speaks', (t) => {
  const [locator, attachments] = [new Locator(), attachmentsOf({ macs: [OWN] })];
  function macsAt(seconds, counts) {
    const vms = vmsOf([OWN], counts);
    locator.sample(vms, attachments, 1000 * seconds);
    return locator.locate(vms, attachments, [], AROUND).known[0].macs;
  }
  t.deepEqual([macsAt(0), macsAt(100, { rxBytes: 1e9 }), macsAt(600, { rxBytes: 1e9 })], [[OWN], [OWN], [OWN]]);
  t.deepEqual([macsAt(601, { rxBytes: 2e9 }), macsAt(602, { rxBytes: 2e9 })], [[], []]);
  t.deepEqual(macsAt(603, { rxBytes: 3e9, packets: 2 }), [OWN]);
});

test('an SR-IOV function is known by its physical function', (t) => {
  const sysfs = scratch(t)('sys');
  mkdirSync(`${sysfs}/class/net/eth0v1/device/physfn`, { recursive: true });
  t.regex(obstacleOf('eth0v1', sysfs), /SR-IOV/);
  t.is(obstacleOf('tap0', sysfs), undefined);
});

test('a MAC that is not declared counts only while the guest uses it', (t) => {
  const [locator, attachments] = [new Locator(), attachmentsOf({ macs: [OWN] })];
  function changedAt(seconds, packets) {
    const vms = vmsOf([OTHER], { packets });
    locator.sample(vms, attachments, 1000 * seconds);
    return locator.locate(vms, attachments, [], AROUND).changed.flatMap(({ macs }) => macs);
  }
  t.deepEqual([changedAt(0, 1), changedAt(20, 1), changedAt(40, 1), changedAt(44, 2)], [[OTHER], [OTHER], [], [OTHER]]);
});
