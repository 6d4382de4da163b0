// What an agent leaves on its host in each mode, and what it reports there.
import test from 'ava';
import { createSocket } from 'node:dgram';
import { run } from '../../dist/system/programs.js';
import { findHooks } from '../../dist/agent/datapath/bpf/hooks.js';
import { scratch } from '../support/cli.js';
import { ipv4 } from '../support/frames.js';
import { kernelDscps, startAgent } from '../support/lone-agent.js';
import { datapath, through } from '../support/one-host.js';
import { flood, ifindexOf, ip, tc } from '../support/sandbox.js';
import { until } from '../support/until.js';

const show = (what, ...more) => run('tc', ['-d', what, 'show', 'dev', 'up0', ...more]);
const codesOf = ({ problems }) => problems.map(({ code }) => code);

/** It has adopted vm1 and tap0, which are of "db". */
async function agentOf(t, options, stateDir = scratch(t)('state')) {
  const started = await startAgent(stateDir, options);
  t.teardown(() => started.agent.stop());
  return { ...started, stateDir, order: started.allocator.order };
}

test('in observe a host has no qdisc, changes no frame, and reports what its tenants and its link carry', async (t) => {
  const { agent, allocator, order } = await agentOf(t);
  t.like(await order({ mode: 'observe', intervalMs: 200 }), { enforced: true, problems: [] });
  t.notRegex(await show('qdisc'), /5153:/);
  t.like(await agent.list(), { mode: 'observe', enforced: false });
  allocator.say({ type: 'trial', id: 1, trial: { kind: 'count' } });
  const { outcome } = await until('it answers', () => allocator.reports.find(({ type }) => type === 'outcome'));
  t.deepEqual(outcome, { error: 'its mode is observe' });

  const frame = ipv4({ dscp: 46, length: 986 });
  t.deepEqual(
    (await through('in1', [frame])).map((each) => each.toString('hex')),
    [frame.toString('hex')],
  );
  t.teardown(flood('', 'in1', 1000, [frame], 20));
  t.teardown(flood('', 'far0', 250, [ipv4({ length: 986, fromMac: '02:00:00:00:00:09' })], 20));
  const isNear = (bps, expected) => Math.abs(bps / expected - 1) < 0.1;
  const report = await until('the rates are those that are sent', () =>
    allocator.reports.find(
      ({ links: [link] = [], tenants }) =>
        isNear(link?.txBps, 8e6) && isNear(link.rxBps, 2e6) && isNear(tenants[0].txBps, 8e6),
    ),
  );
  t.like(report.links, [{ name: 'up0', speedBps: 1e9 }]);

  t.true((await order({})).enforced);
  t.regex(await show('qdisc'), /5153: root/);
  t.falsy((await datapath.read()).host.settings.observes);
});

test('in off nothing is left, attachments are kept and taken, and enforce brings them back', async (t) => {
  const first = await agentOf(t);
  await first.order({});
  const report = await first.order({ mode: 'off' });
  t.like(report, { enforced: true, problems: [], links: undefined, tenants: [{ name: 'db', attached: 2 }] });
  t.deepEqual([report.vms.length, report.absent, report.unmanaged.includes('up0')], [2, undefined, false]);
  t.notRegex(await run('tc', ['qdisc', 'show']), /5153:|clsact/);
  t.deepEqual([await findHooks(), await datapath.read()], [[], { host: undefined, tenants: [], vms: [] }]);
  await first.agent.attacher.attach('vm2', { tenant: 'db' });
  await first.agent.stop();

  const { order } = await agentOf(t, {}, first.stateDir);
  t.is((await datapath.read()).host, undefined);
  await ip('', 'link set dev vm2 down', 'link set dev vm2 name renamed');
  t.true((await order({})).enforced);
  const { host, vms } = await datapath.read();
  await ip('', 'link set dev renamed name vm2');
  t.deepEqual([host.queueing, vms.map(({ label }) => label).sort()], [true, ['tap0', 'vm1', 'vm2']]);
  t.deepEqual(await kernelDscps(), { db: 9 });
});

test('a qdisc that would stop enforce is reported in every mode, and left alone', async (t) => {
  const { order } = await agentOf(t);
  await order({ mode: 'observe' });
  await tc('', 'qdisc replace dev up0 root handle 7: tbf rate 1mbit burst 10k limit 10k');
  for (const mode of ['observe', 'off', 'enforce']) {
    const report = await order({ mode });
    t.deepEqual([codesOf(report), report.enforced], [['foreign-qdisc'], mode !== 'enforce']);
    t.regex(await show('qdisc'), /tbf 7: root/);
  }
});

test('in off an agent asks no peer, until the allocator has it check', async (t) => {
  const { allocator, order } = await agentOf(t, { feedback: { ip: '127.0.0.1', port: 7472 } });
  const peer = createSocket('udp4').bind(7472, '127.0.0.2');
  t.teardown(() => peer.close());
  let asked = 0;
  peer.on('message', () => asked++);
  const addresses = { h2: { ip: '127.0.0.2', port: 7472, probePort: 7473 } };
  await order({ mode: 'off', intervalMs: 100, feedback: { key: 'ab', probeToken: 'ab'.repeat(8), addresses } });
  await until('some intervals have passed', () => allocator.reports.length > 5);
  t.is(asked, 0);
  allocator.say({ type: 'check', id: 7 });
  const { problems } = await until('it has checked', () => allocator.reports.find(({ checked }) => checked === 7));
  t.deepEqual(problems, [{ code: 'unheard', message: 'no agent answers from h2 on UDP 7472 and 7473', peers: ['h2'] }]);
  t.true(asked > 0);
});

const TREES = {
  'a tbf': ['root handle 7: tbf rate 1mbit burst 10k limit 10k'].map((words) => `qdisc add dev up0 ${words}`),
  'an HTB with classes and filters': [
    'qdisc add dev up0 root handle 1: htb default 20',
    'class add dev up0 parent 1: classid 1:1 htb rate 40gbit quantum 60000',
    'class add dev up0 parent 1:1 classid 1:10 htb rate 10mbit ceil 90mbit prio 2 quantum 2000',
    'class add dev up0 parent 1:1 classid 1:20 htb rate 20mbit quantum 3000',
    'qdisc add dev up0 parent 1:10 handle 10: pfifo limit 77',
    'filter add dev up0 parent 1: prio 9 protocol ip u32 match ip dport 22 0xffff flowid 1:10',
    'filter add dev up0 parent 1: prio 9 protocol ip u32 match ip dst 10.1.0.0/16 flowid 1:20',
  ],
  ...(process.env.QSHARE_GUEST && {
    'a prio over fq_codel, fq and cake': [
      'qdisc add dev up0 root handle 1: prio',
      'qdisc add dev up0 parent 1:1 handle 2: fq_codel limit 500 target 3ms',
      'qdisc add dev up0 parent 1:2 handle 3: fq maxrate 5mbit',
      'qdisc add dev up0 parent 1:3 handle 4: cake bandwidth 50mbit',
      'filter add dev up0 parent 1: prio 3 protocol ip flower ip_proto udp classid 1:2',
    ],
  }),
};

for (const [name, commands] of Object.entries(TREES)) {
  test(`${name} that was replaced is put back, by a later agent too`, async (t) => {
    const picture = async () =>
      [await show('qdisc', 'root'), await show('qdisc'), await show('class'), await show('filter')]
        .flatMap((text) => text.split('\n'))
        .filter((line) => !line.includes('clsact'))
        .sort();
    await datapath.stopQueueing(ifindexOf('up0'));
    await tc('', ...commands);
    const before = await picture();
    const first = await agentOf(t, { replaceQdisc: true });
    t.like(await first.order({ mode: 'observe' }), { enforced: true, problems: [] });
    t.deepEqual(await picture(), before);
    await first.order({});
    t.regex(await show('qdisc'), /5153: root/);
    await first.agent.stop();

    const { order } = await agentOf(t, { replaceQdisc: true }, first.stateDir);
    t.deepEqual((await order({ mode: 'off' })).problems, []);
    t.deepEqual(await picture(), before);
    t.true((await order({})).enforced);
  });
}
