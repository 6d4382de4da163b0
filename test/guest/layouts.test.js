// An agent on bonds, VLANs and Open vSwitch, which only the guest's kernel has.
import test from 'ava';
import { mkdirSync } from 'node:fs';
import { attempt, run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';
import { startAgent } from '../support/lone-agent.js';
import { ip } from '../support/sandbox.js';
import { startServer, useOvs } from '../support/servers.js';
import { until } from '../support/until.js';

useOvs();

test('a host whose address is on a VLAN of its bridge listens there, and says which member of its bond is in use', async (t) => {
  await ip(
    '',
    'link add vmbr0 up type bridge vlan_filtering 1',
    'link add bond0 up master vmbr0 type bond mode active-backup miimon 100',
    ...[1, 2].flatMap((n) => [`link add eno${n} master bond0 type veth peer name sw${n}`, `link set dev sw${n} up`]),
    'link add vmbr0.5 link vmbr0 up type vlan id 5',
    'address add 169.254.1.1/16 dev vmbr0',
    'address add 198.51.100.1/24 dev vmbr0.5',
    'link set dev tap0 master vmbr0',
  );
  t.teardown(() => ip('', ...['vmbr0', 'bond0', 'eno1', 'eno2'].map((name) => `link del ${name}`)));
  const { agent, allocator } = await startAgent(scratch(t)('state'));
  t.teardown(() => agent.stop());
  await allocator.order({
    uplink: { name: 'bond0', speedBps: 1e9, systemBps: 5e7 },
    links: [
      { name: 'eno1', speedBps: 25e9 },
      { name: 'eno2', speedBps: 1e9 },
    ],
    feedback: { key: 'ab', probeToken: 'ab'.repeat(8), addresses: {} },
  });
  const last = () => allocator.reports.at(-1);
  const standby = () =>
    last()
      .links.flatMap(({ name, isStandby }) => (isStandby ? name : []))
      .join();
  await until('it listens', () => last().address && standby() === 'eno2' && !last().problems.length);
  t.like(last(), { enforced: true, speedBps: 1e9, address: { ip: '198.51.100.1', port: 7472, probePort: 7473 } });
  await ip('', 'link set dev bond0 type bond active_slave eno2');
  await until('it has seen the failover', () => standby() === 'eno1');
});

test('outside enforce, Open vSwitch has its own QoS and the qdisc of that', async (t) => {
  const folder = scratch(t)('ovs');
  mkdirSync(folder);
  const env = { ...process.env, OVS_RUNDIR: folder, OVS_LOGDIR: folder, OVS_DBDIR: folder };
  const vsctl = (words) => run('ovs-vsctl', words.split(' '), { env });
  await run('/run/guest/modprobe', ['openvswitch']);
  await run('ovsdb-tool', ['create', `${folder}/conf.db`, `${process.env.OVS_PKGDATADIR}/vswitch.ovsschema`], { env });
  startServer(t, 'ovsdb-server', [`${folder}/conf.db`, `--remote=punix:${folder}/db.sock`], { env });
  await until('the database answers', async () => !(await attempt('ovs-vsctl', ['--no-wait', 'init'], { env })).status);
  startServer(t, 'ovs-vswitchd', [], { env });
  await ip('', 'link set dev up0 nomaster');
  await vsctl('add-br ovs0 -- add-port ovs0 up0');
  const { agent, allocator } = await startAgent(scratch(t)('state'), {
    ovsdb: `${folder}/db.sock`,
    replaceQdisc: true,
  });
  t.teardown(() => agent.stop());
  await allocator.order({ mode: 'off' });
  await vsctl('set Port up0 qos=@q -- --id=@q create QoS type=linux-htb other-config:max-rate=5000000');
  const picture = async () => [
    await vsctl('--bare --columns=qos list Port up0 -- --columns=type list QoS'),
    (await run('tc', ['qdisc', 'show', 'dev', 'up0', 'root'])).split(' refcnt')[0],
  ];
  const before = await picture();
  t.regex(before[1], /htb 1:/);
  for (const mode of ['off', 'observe']) {
    t.like(await allocator.order({}), { enforced: true, problems: [] });
    t.regex((await picture()).join(), /linux-noop[^]*5153:/);
    t.like(await allocator.order({ mode }), { enforced: true, problems: [] });
    t.deepEqual(await picture(), before);
  }
});
