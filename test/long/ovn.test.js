// Real OVN, with a Geneve network for each project. Both projects use the same addresses.   h1, h2 ── tor1 ── h3
import test from 'ava';
import { dirname, join } from 'node:path';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ratesOf, startFlows, startLab, stopFlows } from '../support/labs.js';
import { capture, inside, ip, kernelComplaints } from '../support/sandbox.js';
import { startServer, useOvn } from '../support/servers.js';
import { until } from '../support/until.js';

const SCHEMAS = useOvn();

const SPEED_BPS = 20e6;
const MTU = 1442;
/** A guarantee is for frames on the wire, and 58 bytes of each are the tunnel's. */
const INNER_SHARE = (MTU + 14) / (MTU + 14 + 58);

async function startOvn(t, lab) {
  const folder = dirname(lab.env.QSHARE_LAB);
  const [north, south] = ['nb', 'sb'].map((name) => `unix:${folder}/${name}.sock`);
  const envOf = (rundir) => ({ ...lab.env, OVS_RUNDIR: rundir, OVN_RUNDIR: rundir });
  const central = { env: envOf(folder) };
  for (const name of ['nb', 'sb']) {
    await run('ovsdb-tool', ['create', `${folder}/${name}.db`, `${SCHEMAS}/ovn-${name}.ovsschema`], central);
    startServer(t, 'ovsdb-server', [`${folder}/${name}.db`, `--remote=punix:${folder}/${name}.sock`], central);
  }
  const nbctl = (...words) => run('ovn-nbctl', [`--db=${north}`, ...words], central);
  await until('the database answers', () =>
    nbctl('init').then(
      () => true,
      () => false,
    ),
  );
  startServer(t, 'ovn-northd', [`--ovnnb-db=${north}`, `--ovnsb-db=${south}`], central);

  for (const [name, host] of Object.entries(lab.hosts)) {
    const options = { env: envOf(join(folder, `ovs-${name}`)) };
    const vsctl = (...words) => run('ovs-vsctl', words, options);
    const ids = { 'system-id': name, 'ovn-remote': south, 'ovn-encap-type': 'geneve', 'ovn-encap-ip': host.ip };
    await vsctl(
      'set',
      'Open_vSwitch',
      '.',
      ...Object.entries(ids).map(([key, value]) => `external_ids:${key}="${value}"`),
    );
    await vsctl('add-br', 'br-int', '--', 'set-fail-mode', 'br-int', 'secure');
    startServer(t, ...inside(host.netns, 'ovn-controller'), options);
    for (const vm of lab.vms.filter((each) => each.host === name)) {
      vm.ip = `192.0.2.${lab.vms.filter(({ tenant }) => tenant === vm.tenant).indexOf(vm) + 1}`;
      await ip(vm.netns, 'address flush dev eth0', `link set dev eth0 mtu ${MTU}`, `address add ${vm.ip}/24 dev eth0`);
      await vsctl('del-port', vm.interface);
      await vsctl(
        'add-port',
        'br-int',
        vm.interface,
        '--',
        'set',
        'Interface',
        vm.interface,
        `external_ids:iface-id=${vm.interface}`,
      );
      await nbctl('--may-exist', 'ls-add', vm.tenant, '--', 'lsp-add', vm.tenant, vm.interface);
      await nbctl('lsp-set-addresses', vm.interface, `${vm.mac} ${vm.ip}`);
    }
  }
  await until(
    'every port is up',
    async () => !/false|\[\]/.test(await nbctl('--columns=up', 'list', 'Logical_Switch_Port')),
    120_000,
  );
  await nbctl('--wait=hv', 'sync');
}

test('guarantees hold on Geneve networks, at a host and at a switch', async (t) => {
  t.timeout(20 * 60_000);
  const tenants = [
    tenantOf('big', 0.6 * SPEED_BPS, { h1: 1, h3: 1 }),
    tenantOf('small', 0.15 * SPEED_BPS, { h1: 1, h2: 1, h3: 2 }),
  ];
  const lab = await startLab(racksFile([3], { speed: `${SPEED_BPS}bit` }), tenants, {
    network: 'ovs',
    intervalMs: 4000,
  });
  t.teardown(lab.stop);
  await startOvn(t, lab);
  for (const { name } of tenants) await lab.allocator.resize(name, { vms: 'auto' });

  for (const [host, owed] of Object.entries({ h2: 0.3, h1: 0.15 })) {
    const flows = await startFlows(
      { from: lab.vm('big', 'h1'), to: lab.vm('big', 'h3') },
      { from: lab.vm('small', host), to: lab.vm('small', 'h3'), streams: 16 },
    );
    const [big, small] = (await ratesOf(flows, 4, 2)).map((bps) => bps / INNER_SHARE / SPEED_BPS);
    const stopCapture = await capture(lab.switches.tor1.netns, 'swp3', {
      filter: 'udp port 6081',
      bytes: 64,
      direction: 'out',
    });
    await ratesOf(flows, 0, 0);
    t.true((await stopCapture()).length > 100);
    stopFlows(...flows);
    t.log({ host, big, small });
    t.true(big >= 0.97 * 0.6 && small >= 0.97 * owed && big + small >= 0.95);
  }
  t.deepEqual(await kernelComplaints(), []);
});
