import test from 'ava';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { attempt, run } from '../../dist/system/programs.js';
import { startAllocator } from '../support/allocator.js';
import { scratch } from '../support/cli.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { startLab } from '../support/labs.js';
import { domainXml, ownedBy } from '../support/libvirt.js';
import { inside, ip } from '../support/sandbox.js';
import { until } from '../support/until.js';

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
