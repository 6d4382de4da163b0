// Real Open vSwitch on its kernel datapath: as the switch, and as each host's bridge.   h1, h2 ── tor1 ── h3
import test from 'ava';
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ratesOf, startFlows, startLab, stopFlows } from '../support/labs.js';
import { inside, kernelComplaints } from '../support/sandbox.js';
import { useOvs } from '../support/servers.js';
import { until } from '../support/until.js';

useOvs();

const SPEED_BPS = 30e6;

test('guarantees hold on Open vSwitch, its restarts and changes leave the qdiscs alone, and removal leaves no QoS', async (t) => {
  const tenants = [
    tenantOf('big', 0.6 * SPEED_BPS, { h1: 1, h3: 1 }),
    tenantOf('small', 0.15 * SPEED_BPS, { h1: 1, h2: 1, h3: 2 }),
  ];
  const lab = await startLab(racksFile([3], { speed: `${SPEED_BPS}bit`, device: { driver: 'ovs' } }), tenants, {
    network: 'ovs',
    intervalMs: 4000,
  });
  t.teardown(lab.stop);
  const nodes = { h1: lab.hosts.h1, tor1: lab.switches.tor1 };
  const folderOf = (name) => join(dirname(lab.env.QSHARE_LAB), `ovs-${name}`);
  const ovs = (name, ...words) =>
    run(...inside(nodes[name].netns, ...words), {
      env: { ...lab.env, OVS_RUNDIR: folderOf(name), OVS_LOGDIR: folderOf(name) },
    });

  async function contest(host, owed) {
    const flows = await startFlows(
      { from: lab.vm('big', 'h1'), to: lab.vm('big', 'h3') },
      { from: lab.vm('small', host), to: lab.vm('small', 'h3'), streams: 16 },
    );
    const [big, small] = await ratesOf(flows, 4, 2);
    stopFlows(...flows);
    t.log({ host, big: big / SPEED_BPS, small: small / SPEED_BPS });
    t.true(big >= 0.97 * 0.6 * SPEED_BPS && small >= 0.97 * owed * SPEED_BPS && big + small >= 0.95 * SPEED_BPS);
  }
  await contest('h2', 0.3);

  for (const [name, port] of [
    ['h1', 'eth0'],
    ['tor1', 'swp3'],
  ]) {
    t.regex(await ovs(name, 'ovs-vsctl', '--bare', '--columns=type', 'list', 'QoS'), /^(linux-noop\s+)+$/);
    const pid = readFileSync(join(folderOf(name), 'ovs-vswitchd.pid'), 'utf8');
    process.kill(Number(pid), 'SIGKILL');
    await until('it has restarted', () =>
      ovs(name, 'ovs-vswitchd', '--pidfile', '--log-file', '--detach', '-vconsole:off').then(
        () => true,
        () => false,
      ),
    );
    await ovs(
      name,
      'ovs-vsctl',
      'add-port',
      'qs-bridge',
      'extra',
      '--',
      'set',
      'Interface',
      'extra',
      'type=internal',
      '--',
      'set',
      'Port',
      port,
      'other_config:note=x',
    );
    t.regex(await run('tc', ['-n', nodes[name].netns, 'qdisc', 'show', 'dev', port]), / 5153: root/);
  }
  await contest('h1', 0.15);
  t.notRegex(lab.logOf('h1') + lab.logOf('allocator'), /repaired/);

  for (const name of ['allocator', 'h1']) {
    await lab.kill(name);
    const [program, ...args] = lab.daemons[name].command;
    await run(program, [...args, '--uninstall'], { env: lab.env });
  }
  for (const name of Object.keys(nodes)) t.is(await ovs(name, 'ovs-vsctl', 'list', 'QoS'), '');
  t.deepEqual(await kernelComplaints(), []);
});
