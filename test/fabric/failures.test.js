import test from 'ava';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt, run } from '../../dist/system/programs.js';
import { startAllocator } from '../support/allocator.js';
import { scratch } from '../support/cli.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ping, startFlows, startLab, stopFlows } from '../support/labs.js';
import { domainXml, ownedBy } from '../support/libvirt.js';
import { inside, ip } from '../support/sandbox.js';
import { until } from '../support/until.js';

const SPEED_BPS = 100e6;

test('no kill or restart takes a tenant under its guarantee, or loses a packet', async (t) => {
  const owed = { own: 0.35, one: 0.28, two: 0.28, probe: 0.02 };
  const from = { own: 'h1', one: 'h1', two: 'h2', probe: 'h2' };
  const tenants = Object.keys(owed).map((name) =>
    tenantOf(name, Math.round(owed[name] * SPEED_BPS), { [from[name]]: 1, h3: 1 }),
  );
  const lab = await startLab(
    racksFile([3], { speed: `${SPEED_BPS}bit`, device: { queues: 2, remote: true } }),
    tenants,
  );
  t.teardown(lab.stop);
  const names = ['own', 'one', 'two'];
  const flows = await startFlows(
    ...names.map((name) => ({
      from: lab.vm(name, from[name]),
      to: lab.vm(name, 'h3'),
      streams: name === 'own' ? 16 : 2,
      sampleSeconds: 0.25,
    })),
  );
  t.teardown(() => stopFlows(...flows));
  await sleep(1500);
  const all = ['allocator', 'h1', 'h2', 'h3', 'tor1'];
  for (const victims of [...all.map((name) => [name]), all]) {
    const startMs = performance.now();
    const pings = ping(lab.vm('probe', 'h2'), lab.vm('probe', 'h3').ip, '-c', '125', '-i', '0.02');
    await Promise.all(victims.map((name) => lab.kill(name)));
    await sleep(1200);
    await Promise.all(victims.map((name) => lab.restart(name)));
    t.is((await pings).length, 125, victims.join());
    const shares = names.map((name, i) => flows[i].meanBps(startMs) / SPEED_BPS / owed[name]);
    t.log(victims.join(), shares.map((share) => share.toFixed(3)).join(' '));
    t.true(Math.min(...shares) >= 0.97, `without ${victims}: ${shares}`);
  }
});

test('a full disk refuses an admission, and loses nothing', async (t) => {
  const file = scratch(t, '/run');
  mkdirSync(file('state'));
  await run('mount', ['-t', 'tmpfs', '-o', 'size=512k', 'full', file('state')]);
  t.teardown(() => run('umount', ['--lazy', file('state')]));
  const fabric = racksFile([2], { slots: 4000, device: { driver: 'none' } });
  const { client, kill } = await startAllocator(t, fabric, { file });
  const batch = (prefix, length) => Array.from({ length }, (_, i) => ({ name: prefix + i, vms: 1, guarantee: 1e6 }));
  await client.addAll(batch('a', 2));
  t.throws(() => writeFileSync(file('state/filler'), Buffer.alloc(1 << 20)), { code: 'ENOSPC' });
  await t.throwsAsync(client.addAll(batch('b', 500)), {
    message: /cannot write to the store in .*(No space|disk is full)/,
  });
  t.is((await client.status()).hosts[0].freeSlots, 3998);
  rmSync(file('state/filler'));
  await client.addAll(batch('c', 1));
  await kill();
  t.deepEqual(
    (await (await startAllocator(t, fabric, { file })).client.list()).tenants.map(({ name }) => name),
    ['a0', 'a1', 'c0'],
  );
});

test('the hook attaches and detaches, never fails or prints, and the agent finds what it missed', async (t) => {
  const lab = await startLab(racksFile([2]), [tenantOf('db', 1e6, { h1: 1, h2: 1 })]);
  t.teardown(lab.stop);
  const { netns } = lab.hosts.h1;
  await ip(netns, ...[0, 1, 2].map((n) => `tuntap add vnet${n} mode tap`));
  const hook = async (input, ...words) =>
    t.like(
      await attempt(...inside(netns, 'packaging/qshare-agent/hook', 'guest', ...words, '-'), { input, env: lab.env }),
      { status: 0, stdout: '', stderr: '' },
    );
  const taps = async () =>
    (await lab.agent('h1').list()).vms
      .map((vm) => vm.interface)
      .filter((name) => name.startsWith('vnet'))
      .join();
  const first = domainXml(1, ['vnet0'], ownedBy('db'));
  await hook(first, 'migrate', 'begin');
  t.is(await taps(), '');
  await hook(first, 'start', 'begin');
  t.is(await taps(), 'vnet0');
  for (const input of ['', '<', domainXml(2, ['vnet1'], ownedBy('no such')), 'x'.repeat(5 << 20)])
    await hook(input, 'reconnect', 'begin');
  await hook(first, 'release', 'end');
  t.is(await taps(), '');

  await lab.kill('h1');
  await hook(first, 'reconnect', 'begin');
  const folder = join(dirname(lab.env.QSHARE_LAB), 'libvirt-h1');
  mkdirSync(folder);
  const status = (...names) => {
    rmSync(join(folder, 'guest.xml'), { force: true });
    writeFileSync(
      join(folder, 'guest.xml'),
      `<domstatus state="running">${domainXml(1, names, ownedBy('db'))}</domstatus>`,
    );
  };
  status('vnet0');
  await lab.restart('h1');
  t.is(await taps(), 'vnet0');
  status('vnet0', 'vnet2');
  await until('the NIC that was plugged in is attached', async () => (await taps()) === 'vnet0,vnet2');
});

test('an agent reloads, and carries on if its settings are bad', async (t) => {
  const lab = await startLab(racksFile([2]), [tenantOf('db', 1e6, { h1: 1, h2: 1 })]);
  t.teardown(lab.stop);
  const file = scratch(t);
  await lab.kill('h1');
  await lab.restart('h1', '--config', file('agent.yaml', 'logLevel: info'));
  for (const [settings, outcome] of [
    ['colour: red', /not reloaded: .*unknown key/],
    ['logLevel: debug', /"reloaded"/],
  ]) {
    file('agent.yaml', settings);
    process.kill(lab.daemons.h1.pid, 'SIGHUP');
    await until('it says so', () => outcome.test(lab.logOf('h1')));
    await until('it enforces', async () => (await lab.agent('h1').list()).connected);
  }
  t.like(await lab.agent('h1').list(), { enforced: true, problems: [] });
});
