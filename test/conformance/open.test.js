// Traffic that leaves its tenant, and the hosts' own. test/support/open-cloud.js draws the lab.
import test from 'ava';
import { parseDomain } from '../../dist/agent/sources/libvirt-xml.js';
import { attempt } from '../../dist/system/programs.js';
import { decode, ipv4 } from '../support/frames.js';
import { blaster, ping, startFlows, stopFlows } from '../support/labs.js';
import { domainXml, ownedBy, uuidOf } from '../support/libvirt.js';
import { longOnModuleTest } from '../support/long.js';
import { OpenCloud } from '../support/open-cloud.js';
import { capture, inside, macOf, wire } from '../support/sandbox.js';
import { until } from '../support/until.js';

const SPEED_BPS = process.env.QSHARE_GUEST ? 20e6 : 200e6;
const BEST_EFFORT_DSCP = 61;
const SECONDS = 3;
/** A guest's links are ten times slower, and each of three hops may be busy with a packet of 2 ms. */
const QUICK_MS = process.env.QSHARE_GUEST ? 15 : 5;
let cloud, lab;

test.before(async () => {
  cloud = await OpenCloud.start(SPEED_BPS);
  ({ lab } = cloud);
});
test.after.always(() => lab?.stop());

/** A machine that is short of CPU delays a ping now and then, so the benchmark has the p99. */
function assertQuick(t, timesMs, count) {
  t.is(timesMs.length, count);
  t.true(timesMs[Math.floor(0.9 * count)] < QUICK_MS, String(timesMs));
}

function assertAllKept(t, { pingsMs, ...shares }) {
  t.log(shares);
  t.true(Object.values(shares).every((share) => share >= 0.97));
  assertQuick(t, pingsMs, 40);
}

longOnModuleTest(
  'traffic that leaves its tenant gets about half of a link that a small tenant fills, and explain says why',
  async (t) => {
    const { share, pingsMs, explanation } = await cloud.leavingTheTenant(SECONDS);
    t.log({ share, pingsMs: pingsMs[5] });
    t.true(share > 0.44 && share < 0.6);
    t.true(pingsMs[5] < (process.env.QSHARE_GUEST ? 250 : 100));
    t.regex(explanation.heldBackBy.join(), /It sends [\d.]+ Mbit\/s to addresses that its reservation does not cover/);
  },
);

longOnModuleTest(
  'tenants share best effort equally whatever their flows, and it has 40% of a link that is 10% reserved',
  async (t) => {
    const { one, many } = await cloud.sharingBestEffort(SECONDS);
    t.log({ one, many });
    t.true(one + many >= 0.4 && Math.abs(one / many - 1) < 0.15);
  },
);

for (const queueChoice of ['port', 'class']) {
  longOnModuleTest(
    `by ${queueChoice}: a tag does not follow its tenant into the queue of a stranger with the same DSCP`,
    async (t) => {
      const { dscps, ofGuarantee } = await cloud.strayingTag(SECONDS, queueChoice);
      t.deepEqual(dscps, [9, 9]);
      t.true(ofGuarantee >= 0.97, `the stranger got ${ofGuarantee} of its guarantee`);
    },
  );
}

longOnModuleTest("a host's bulk gets half of what is unreserved, and its pings pass it", async (t) => {
  const { share, neighbourMs, ownMs } = await cloud.hostsOwnBulk(SECONDS, 50);
  t.true(share >= 0.97 * 0.35, `it got ${share} of the link`);
  assertQuick(t, neighbourMs, 50);
  assertQuick(t, ownMs, 50);
});

longOnModuleTest('a best-effort connection completes on links that are wholly reserved and flooded', async (t) => {
  await cloud.cast({ all: [0.95, ['h1', 'h4']], small: [0.001, ['h1']] });
  t.teardown((await blaster(cloud.vm('all', 'h1'), cloud.vm('all', 'h4'), 1.2 * SPEED_BPS))());
  const [flow] = await startFlows({ from: cloud.vm('small', 'h1'), to: cloud.hosts.h4, seconds: 2 });
  t.teardown(() => flow.stop());
  await until('the connection has ended by itself', () => flow.hasEnded);
  t.true(flow.meanBps(0) > 0.005 * SPEED_BPS, `it got ${flow.meanBps(0)} bit/s`);
});

longOnModuleTest('a guest cannot widen its reservation by forging or claiming addresses', async (t) => {
  await cloud.cast({ thief: [0.05, ['h1', 'h2']], other: [0.05, ['h3', 'h4']] }, { expressShare: 0 });
  const { dscp } = await lab.tenant('thief');
  const [from, sibling, stranger] = [cloud.vm('thief', 'h1'), cloud.vm('thief', 'h2'), cloud.vm('other', 'h4')];
  const [h1Mac, h4Mac, routerMac] = await Promise.all([
    macOf(cloud.hosts.h1.netns, 'qs-bridge'),
    macOf(cloud.hosts.h4.netns, 'qs-bridge'),
    macOf(lab.gateways.fw1.netns, 'qs-bridge'),
  ]);
  const [nobodysMac, newMac] = ['02:00:00:00:00:77', '02:00:00:00:00:88'];
  const frame = (fromMac, toMac, more) => ipv4({ from: from.ip, to: sibling.ip, fromMac, toMac, dscp, ...more });
  const claim = (...macs) =>
    wire(
      sibling.netns,
      ['send', 'eth0'],
      macs.map((mac) => frame(mac, from.mac, { from: stranger.ip, to: from.ip })),
    );
  async function tagsOf(frames) {
    const stop = await capture(lab.switches.tor1.netns, 'swp1', { filter: 'udp port 9' });
    await wire(from.netns, ['send', 'eth0'], frames);
    return (await stop()).map((each) => decode(each).dscp);
  }
  const astray = [stranger.mac, h4Mac, routerMac].map((toMac) =>
    frame(from.mac, toMac, toMac === routerMac && { to: stranger.ip }),
  );

  await claim(stranger.mac, h4Mac, nobodysMac);
  await until('explain names the claim', async () =>
    (await lab.allocator.explain('thief')).heldBackBy.join().includes(nobodysMac),
  );
  t.deepEqual(await tagsOf([frame(from.mac, sibling.mac)]), [dscp]);
  t.deepEqual(await tagsOf([...astray, frame(from.mac, nobodysMac)]), Array(4).fill(BEST_EFFORT_DSCP));

  // With nothing declared, the host learns an address that is nobody else's.
  await lab.agent('h2').attach(sibling.interface, 'thief');
  await claim(stranger.mac, h4Mac, newMac);
  await until('the new MAC is covered', async () => (await tagsOf([frame(from.mac, newMac)]))[0] === dscp);
  t.deepEqual(await tagsOf(astray), Array(3).fill(BEST_EFFORT_DSCP));
  t.deepEqual(await tagsOf([frame(h1Mac, h4Mac), frame(routerMac, sibling.mac)]), [0, 0]);
  // The switches learn again where the real owners are.
  for (const each of [stranger, cloud.hosts.h4, lab.gateways.fw1, cloud.hosts.h1])
    await attempt(...inside(each.netns, 'ip', 'neighbour', 'flush', 'all')).then(() =>
      ping(each, cloud.hosts.h2.ip, '-c', '1'),
    );
});

longOnModuleTest('vhost-user and SR-IOV are listed as unenforceable, with the reason', async (t) => {
  const devices = `<interface type="vhostuser"><target dev="vhu0"/></interface>
    <interface type="network"><mac address="52:54:00:00:00:01"/><actual type="hostdev"/></interface>`;
  const agent = lab.agent('h3');
  await agent.setDomain(parseDomain(Buffer.from(domainXml(1, [], ownedBy('other'), devices))));
  t.teardown(() => agent.removeDomain(uuidOf(1)));
  const reasons = (await agent.list()).vms.flatMap((vm) =>
    vm.unenforceable ? `${vm.interface}: ${vm.unenforceable}` : [],
  );
  t.regex(reasons.join('\n'), /^vhu0: it is vhost-user.*\n52:54:00:00:00:01: it is an SR-IOV function/);
  await until('status has them', async () => {
    const { problems } = (await lab.allocator.status()).hosts.find(({ name }) => name === 'h3');
    return problems.filter((problem) => problem.includes('cannot be enforced')).length === 2;
  });
});

longOnModuleTest("a gateway's agent gives what comes in its guarantee", async (t) => {
  const ofGuarantee = await cloud.comingIn(SECONDS);
  t.true(ofGuarantee >= 0.97, `it got ${ofGuarantee} of its guarantee`);
});

test('a tenant, a service and an outside guarantee hold against every flood at once, with no agent on the gateway', async (t) => {
  await cloud.removeGatewayAgent();
  assertAllKept(t, await cloud.underSiege(SECONDS));
  const { services, hosts } = await lab.allocator.status();
  t.like(services, [{ name: 'backup', queue: 'dedicated', verdict: 'met' }]);
  t.true(
    Object.values(hosts[0].sending)
      .slice(0, 3)
      .every((bps) => bps > 0),
  );
});

longOnModuleTest('they hold in the shared queue too', async (t) => {
  assertAllKept(t, await cloud.underSiege(SECONDS, { queues: 1 }));
});

longOnModuleTest(
  'with no gateway named, a tenant of one VM is warned that it reserves nothing, and outside holds on its own link',
  async (t) => {
    const { gateways, links } = cloud.file;
    const bare = { gateways: undefined, links: links.filter(({ ends }) => !(ends[0].split(':')[0] in gateways)) };
    const [solo] = await cloud.cast({ solo: [0.3, ['h1']], busy: [0.05, ['h1', 'h2']] }, bare);
    t.regex(String(solo.warnings), /reserves nothing.*"outside"/);
    const path = { from: cloud.vm('solo', 'h1'), to: cloud.hosts.h3 };
    const busy = await startFlows({ from: cloud.vm('busy', 'h1'), to: cloud.vm('busy', 'h2'), streams: 8 });
    t.teardown(() => stopFlows(...busy));
    const [unreserved] = (await cloud.contest([path], [], 2)).shares;

    await lab.allocator.resize('solo', { outside: 0.6 * SPEED_BPS });
    await cloud.settle();
    const [reserved] = (await cloud.contest([path], [{ from: cloud.hosts.h1, to: cloud.hosts.h2, streams: 8 }], 2))
      .shares;
    t.log({ unreserved, reserved });
    t.true(unreserved >= 0.44 && reserved >= 0.97 * 0.6);
  },
);
