// Three Proxmox nodes, from their packages' settings to guests that are covered. Proxmox itself is a stand-in.
import test from 'ava';
import { readFileSync, renameSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { run } from '../../dist/system/programs.js';
import { invite, keep, startCluster } from '../support/cluster.js';
import { decode } from '../support/frames.js';
import { ping } from '../support/labs.js';
import { ipOf, Proxmox } from '../support/proxmox.js';
import { capture, inside } from '../support/sandbox.js';
import { until } from '../support/until.js';

const NODES = ['pve1', 'pve2', 'pve3'];
const CONTROL_DSCP = 48;
const PATIENCE_MS = 90_000;
const flagsFor = (name) => ['--host', name, '--speed', '100Mbit'];

async function start(t) {
  const { hosts, proxmoxDir } = await startCluster(t, NODES);
  const proxmox = new Proxmox(t, proxmoxDir, NODES);
  const { pve1, pve2, pve3 } = hosts;
  const { token } = await invite(t, pve1, 'init', ...flagsFor('pve1'));
  pve1.start('allocator');
  pve1.start('agent');
  await until('the allocator answers', () => pve1.ask('status').catch(() => false), PATIENCE_MS);
  const join = async (host) => {
    t.like(await host.setUp('join', token, ...flagsFor(host.name)), { status: 0 });
    host.start('agent');
  };
  const joinAll = async () => {
    await Promise.all([pve2, pve3].map(join));
    const isReady = ({ hosts }) => hosts.every(({ responsive }) => responsive);
    await until('every host answers', async () => isReady(await pve1.ask('status')), PATIENCE_MS);
    t.like(await pve1.ask('mode'), { mode: 'observe' });
    for (const name of NODES) t.notRegex(await run(...inside(name, 'tc', 'qdisc', 'show')), /5153:/);
    await pve1.enforce();
  };
  return { ...hosts, proxmox, token, joinAll };
}

test('init and join protect a cluster with no file written by hand, and let nobody else in', async (t) => {
  const { pve1, pve2, pve3, token, joinAll } = await start(t);
  const fabric = () => readFileSync(`${pve1.folder}/fabric.yaml`, 'utf8');
  t.regex(fabric(), /pve3: .* # guessed/);
  t.regex(fabric(), /pve3:eno1.*guessed: true/);
  const wrong = await pve2.setUp(
    'join',
    token.replace(/.$/, (last) => (last === '0' ? '1' : '0')),
    ...flagsFor('pve2'),
  );
  t.regex(wrong.stderr, /the token has expired or is wrong/);
  t.regex((await pve2.setUp('join', token, ...flagsFor('pve1'))).stderr, /pve1 has another key/);

  keep(t, 'pve3', process.execPath, '-e', "require('dgram').createSocket('udp4').bind(5405, '192.0.2.3')");
  await until('corosync listens', async () => (await pve1.ask('status')).hosts.length === 3);
  await joinAll();
  t.notRegex(fabric(), /guessed/);
  const isEnforced = ({ services }) => services.length === 2 && services.every(({ enforced }) => enforced);
  await until('the services are enforced', async () => isEnforced(await pve1.ask('status')), PATIENCE_MS);
  t.like(await pve1.ask('tenant', 'show', 'corosync'), { guarantee: 1e6, hosts: { pve1: 1, pve2: 1, pve3: 1 } });
  t.like(await pve3.vms(), { uplink: { name: 'eno1', speed: 100e6 }, problems: { length: 0 } });

  t.regex((await pve1.setUp('init', ...flagsFor('pve1'))).stderr, /fabric.yaml exists/);
  const brief = await invite(t, pve1, 'invite', '--for', '1s');
  await until('it expires', async () => {
    const { stderr } = await pve2.setUp('join', brief.token, '--force', ...flagsFor('pve2'));
    return /has expired/.test(stderr);
  });
});

test("a pool's reservation follows start, hot-plug, rate=, a change of pool, a migration and stop", async (t) => {
  const { pve1, pve2, proxmox, joinAll } = await start(t);
  await joinAll();
  for (const name of ['shop', 'acme.web'])
    await pve1.ask('tenant', 'add', name, '--vms', 'auto', '--guarantee', '10Mbit');
  const reach = (name, hosts) =>
    until(
      `${name} is on ${JSON.stringify(hosts)}`,
      async () => {
        const tenant = await pve1.ask('tenant', 'show', name);
        return isDeepStrictEqual(tenant.hosts, hosts) && tenant.enforced && tenant;
      },
      PATIENCE_MS,
    );
  const { dscp } = await pve1.ask('tenant', 'show', 'migration');
  /** Whether its pings reach the switch in the queue of reserved traffic. They are too long to go express whole. */
  async function isReserved(from, to) {
    const port = `port${NODES.indexOf(proxmox.guests.get(from).node) + 1}`;
    const isPing = `icmp and src ${ipOf(from)}`;
    const stop = await capture('switch', port, { filter: `(${isPing}) or (vlan and ${isPing})` });
    const answers = await ping({ netns: proxmox.netnsOf(from) }, ipOf(to), '-c', '2', '-i', '0.2', '-s', '40000');
    const frames = (await stop()).map(decode);
    const ordinary = frames.filter((frame) => frame.dscp !== CONTROL_DSCP);
    return answers.length && ordinary.length ? ordinary.every((frame) => frame.dscp === dscp) : undefined;
  }
  const expect = (wanted, from, to) =>
    until(
      `${from} to ${to} is ${wanted ? '' : 'not '}reserved`,
      async () => (await isReserved(from, to)) === wanted,
      PATIENCE_MS,
    );

  await proxmox.start(101, 'pve1', { pool: 'shop', firewall: true });
  await proxmox.start(102, 'pve2', { pool: 'shop', type: 'lxc', rate: 50 });
  await proxmox.start(103, 'pve2', { tags: 'shop' });
  await reach('shop', { pve1: 1, pve2: 1 });
  await expect(true, 101, 102);
  await expect(true, 102, 101);
  t.deepEqual([await isReserved(101, 103), await isReserved(103, 101)], [false, false]);
  t.like(await pve2.vms(), { unmanaged: ['tap103i0'], vms: [{ macs: ['bc:24:11:00:66:00'] }] });

  for (const rate of [20, 30, undefined]) {
    await proxmox.setRate(101, 0, rate);
    t.true(await isReserved(101, 102), `with a rate of ${rate}`);
  }
  // Only the guest's kernel has VLAN devices.
  if (process.env.QSHARE_GUEST) {
    await proxmox.start(104, 'pve1', { pool: 'shop', tag: 7 });
    await proxmox.start(105, 'pve3', { pool: 'shop', tag: 7, firewall: true });
    await expect(true, 104, 105);
    await expect(true, 105, 104);
    for (const id of [104, 105]) await proxmox.stop(id);
  }
  await proxmox.hotPlug(102);
  await reach('shop', { pve1: 1, pve2: 2 });

  const finish = await proxmox.beginMigration(102, 'pve3');
  t.like(await reach('shop', { pve1: 1, pve2: 2, pve3: 2 }), { vms: 3 });
  await finish();
  await reach('shop', { pve1: 1, pve3: 2 });
  await expect(true, 102, 101);

  renameSync(`${proxmox.folder}/.version`, `${proxmox.folder}/gone`);
  await until('it is noticed', async () => /cannot read Proxmox's pools/.test((await pve1.vms()).problems.join()));
  t.true(await isReserved(101, 102));

  proxmox.moveToPool(101, 'acme/web');
  await reach('acme.web', { pve1: 1 });
  await expect(false, 101, 102);
  await proxmox.stop(102);
  await reach('shop', {});
});
