// Earlier releases, built from the history. A lab of the last one is upgraded by the changelog's own commands, under traffic.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { AgentClient } from '../../dist/agent/client.js';
import { AllocatorClient } from '../../dist/index.js';
import { CLI_PATH } from '../../dist/system/files.js';
import { run } from '../../dist/system/programs.js';
import { startAllocator } from '../support/allocator.js';
import { watchArrivals } from '../support/arrivals.js';
import { qshare, scratch } from '../support/cli.js';
import { racksFile } from '../support/fabrics.js';
import { startFlows, stopFlows } from '../support/labs.js';
import { firstRelease, lastRelease } from '../support/release.js';
import { inside } from '../support/sandbox.js';
import { until } from '../support/until.js';

const ROOTS = { first: await firstRelease(), last: await lastRelease() };
const cliOf = (root) => `${root}/dist/bin/qshare.js`;

const SPEED_BPS = 200e6;
const ISCSI_PORT = 3260;
const [SAVE, RELOAD, RESTORE] = [...readFileSync('CHANGELOG.md', 'utf8').matchAll(/```sh\n(.*?)```/gs)].map(
  ([, script]) => script,
);

const termsOf = ({ name, vms, hosts, guarantee, inbound, links }) => ({ name, vms, hosts, guarantee, inbound, links });

/**
 * Each host fills its own link, and no two flows meet: h1 sends its own best effort, h2 a tenant's traffic, h3 a service's
 * and h4 a VM's best effort. A host that was held back would have a tenth of its link at most.
 */
async function startOldLab(t) {
  t.timeout(10 * 60_000);
  const { startLab } = await import(`${ROOTS.last}/test/support/labs.js`);
  const { tenantOf } = await import(`${ROOTS.last}/test/support/fabrics.js`);
  const services = { storage: { preset: 'iscsi', guarantee: `${SPEED_BPS / 20}bit` } };
  const lab = await startLab(racksFile([4], { speed: `${SPEED_BPS}bit`, device: { driver: 'fifo' }, services }), [
    tenantOf('db', SPEED_BPS / 10, { h2: 1, h3: 1 }),
    tenantOf('web', SPEED_BPS / 10, { h3: 1, h4: 1 }),
    tenantOf('mail', SPEED_BPS / 10, { h1: 1, h2: 1 }),
  ]);
  t.teardown(lab.stop);
  // A pool of Proxmox is a tenant of this kind.
  await lab.allocator.remove('mail');
  await lab.allocator.add({ name: 'mail', vms: 'auto', guarantee: SPEED_BPS / 10 });
  await until('mail has its places', async () => (await lab.tenant('mail')).vms === 2);
  const { h1, h2, h3, h4 } = lab.hosts;
  const ways = [
    { from: h1, to: h2 },
    { from: lab.vm('db', 'h2'), to: lab.vm('db', 'h3') },
    { from: h3, to: h4, port: ISCSI_PORT },
    { from: lab.vm('web', 'h4'), to: lab.vm('mail', 'h1') },
  ];
  const measure = await watchArrivals(
    t,
    ways.map(({ to }) => to),
  );
  const flows = await startFlows(...ways.map((way) => ({ ...way, streams: 2, seconds: 300 })));
  t.teardown(() => stopFlows(...flows));
  await sleep(3000);

  /** Each flow's part of its link, in every second that `work` takes. */
  async function sharesDuring(work) {
    const seconds = [];
    let isDone = false;
    const working = work().finally(() => (isDone = true));
    working.catch(() => {});
    while (!isDone) {
      const ratesSince = measure();
      await sleep(1000);
      seconds.push(ratesSince().map((bps) => bps / SPEED_BPS));
    }
    await working;
    return ways.map((_, i) => seconds.map((shares) => shares[i]));
  }

  async function upgrade(name) {
    const daemon = lab.daemons[name];
    daemon.command = daemon.command.map((word) => (word === cliOf(ROOTS.last) ? CLI_PATH : word));
    t.true(daemon.command.includes(CLI_PATH));
    await lab.kill(name);
    await lab.restart(name);
    await sleep(2000);
  }

  const file = scratch(t);
  const { fabric } = lab.description;
  const paths = {
    '/etc/qshare/fabric.yaml': fabric,
    '/etc/qshare/allocator.yaml': file('allocator.yaml', { stateDir: `${dirname(fabric)}/allocator` }),
    '/root/': file('/'),
  };

  /** Runs a block of the changelog on the lab's files. The lab stands in for systemd. */
  async function follow(block, cli) {
    const script = Object.entries(paths).reduce((text, [from, to]) => text.replaceAll(from, to), block);
    for (const part of script.split(/^ *systemctl (stop|start) qshare-allocator$/m)) {
      if (part === 'stop') await lab.kill('allocator');
      else if (part === 'start') await lab.restart('allocator');
      else await run('sh', ['-ec', `qshare() { '${process.execPath}' '${cli}' "$@"; }\n${part}`], { env: lab.env });
    }
    await sleep(2000);
  }

  function editFabric() {
    const edited = { ...JSON.parse(readFileSync(fabric, 'utf8')), services: undefined };
    writeFileSync(fabric, JSON.stringify(edited).replaceAll('"fifo"', '"none"'));
  }
  return { lab, flows, sharesDuring, upgrade, follow, editFabric };
}

for (const order of [
  ['allocator', 'h1', 'h2', 'h3', 'h4'],
  ['h1', 'h2', 'h3', 'allocator', 'h4'],
]) {
  test(`the changelog's steps lose nothing and hold no host back, in the order ${order.join(', ')}`, async (t) => {
    const { lab, flows, sharesDuring, upgrade, follow, editFabric } = await startOldLab(t);
    const allocator = new AllocatorClient(lab.env.QSHARE_API);
    const holdings = async () => {
      const { tenants, services } = await allocator.list();
      const lists = await Promise.all(
        Object.values(lab.hosts).map(({ agentSocket }) => new AgentClient(agentSocket).list()),
      );
      const attachments = lists.map(({ vms }) => vms.map((vm) => `${vm.interface} ${vm.tenant} ${vm.macs}`).sort());
      return { tenants: [...tenants, ...services].map(termsOf), attachments };
    };
    const before = await holdings();

    const shares = await sharesDuring(async () => {
      await follow(SAVE, cliOf(ROOTS.last));
      editFabric();
      await follow(RELOAD, cliOf(ROOTS.last));
      for (const name of order) await upgrade(name);
      await follow(RESTORE, CLI_PATH);
      await sleep(2000);
    });
    for (const seconds of shares) t.log(seconds.map((share) => share.toFixed(2)).join(' '));
    for (const seconds of shares) {
      const [least, mean] = [Math.min(...seconds), seconds.reduce((a, b) => a + b) / seconds.length];
      t.true(mean >= 0.9 && least >= 0.5, `a mean of ${mean} of the link, and at least ${least}`);
    }
    t.true(flows.every(({ hasEnded }) => !hasEnded));
    t.deepEqual(await holdings(), before);

    const check = () => qshare(['status', '--check'], { env: lab.env });
    await until('all is enforced', async () => (await check()).status === 0).catch(async () =>
      t.fail((await check()).stdout),
    );
    for (const { netns } of Object.values(lab.hosts))
      t.regex(await run(...inside(netns, 'tc', 'qdisc', 'show', 'dev', 'eth0')), / 5153: root/);
  });
}

test('without the first steps, a host that is upgraded last is held back', async (t) => {
  const { sharesDuring, upgrade } = await startOldLab(t);
  const shares = await sharesDuring(async () => {
    for (const name of ['h1', 'h2', 'h3']) await upgrade(name);
  });
  t.true(shares[3].at(-1) < 0.2, String(shares[3]));
});

for (const [which, root] of Object.entries(ROOTS)) {
  test(`the store and a backup of the ${which} release open whole`, async (t) => {
    const { startAllocator: startOld } = await import(`${root}/test/support/allocator.js`);
    const fabric = racksFile([2, 2], { device: { driver: 'none' } });
    const old = await startOld(t, fabric);
    await old.client.addAll([
      { name: 'db', vms: 3, guarantee: '100Mbit', hosts: { h1: 1, h3: 2 } },
      { name: 'web', vms: 12, guarantee: '20Mbit', inbound: '30Mbit' },
    ]);
    const before = (await old.client.list()).tenants.map(termsOf);
    const backup = await run(process.execPath, [cliOf(root), 'store', 'export', '--state-dir', old.file('state')]);
    await old.kill();

    const restored = scratch(t);
    t.like(await qshare(['store', 'import', restored('backup.json', backup), '--state-dir', restored('state')]), {
      status: 0,
    });
    for (const file of [old.file, restored]) {
      const { client } = await startAllocator(t, fabric, { file, flags: ['--first-mode', 'observe'] });
      t.deepEqual((await client.list()).tenants.map(termsOf), before);
      if (file === old.file) t.like(await client.mode(), { mode: 'enforce' });
    }
  });
}
