// The first release's own lab, upgraded to this release one daemon at a time, under traffic.
// Each daemon starts on the store or the memory that its predecessor wrote.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { AllocatorClient } from '../../dist/index.js';
import { CLI_PATH } from '../../dist/system/files.js';
import { run } from '../../dist/system/programs.js';
import { startAllocator } from '../support/allocator.js';
import { watchArrivals } from '../support/arrivals.js';
import { qshare, scratch } from '../support/cli.js';
import { startFlows, stopFlows } from '../support/labs.js';
import { firstRelease } from '../support/release.js';
import { until } from '../support/until.js';

const ROOT = await firstRelease();
const OLD_CLI = `${ROOT}/dist/bin/qshare.js`;
const { startLab } = await import(`${ROOT}/test/support/labs.js`);
const { racksFile, tenantOf } = await import(`${ROOT}/test/support/fabrics.js`);

const SPEED_BPS = process.env.QSHARE_GUEST ? 20e6 : 200e6;
/** There is one queue to lend, so two of them share the other. */
const OWED = { db: 0.4, web: 0.3, bulk: 0.1 };
const FABRIC = racksFile([3], { speed: `${SPEED_BPS}bit`, device: { queues: 2 } });
const essentials = ({ tenants }) => tenants.map(({ name, vms, hosts }) => ({ name, vms, hosts }));

for (const order of [
  ['allocator', 'h1', 'h3', 'h2'],
  ['h1', 'h3', 'h2', 'allocator'],
]) {
  test(`guarantees hold, and changes get through, while ${order.join(', ')} are upgraded in turn`, async (t) => {
    t.timeout(15 * 60_000);
    const sources = { db: 'h1', web: 'h1', bulk: 'h2' };
    const names = Object.keys(OWED);
    const lab = await startLab(
      FABRIC,
      names.map((name) => tenantOf(name, OWED[name] * SPEED_BPS, { [sources[name]]: 1, h3: 1 })),
    );
    t.teardown(lab.stop);
    const admitted = essentials(await lab.allocator.list());
    const measure = await watchArrivals(
      t,
      names.map((name) => lab.vm(name, 'h3')),
    );
    const flowOf = (name) => ({ from: lab.vm(name, sources[name]), to: lab.vm(name, 'h3'), seconds: 800 });
    const flows = await startFlows(flowOf('db'), flowOf('web'), { ...flowOf('bulk'), streams: 20 });
    t.teardown(() => stopFlows(...flows));
    await sleep(4000);

    for (const name of order) {
      const daemon = lab.daemons[name];
      daemon.command = daemon.command.map((word) => (word === OLD_CLI ? CLI_PATH : word));
      t.true(daemon.command.includes(CLI_PATH));
      const ratesSince = measure();
      await lab.kill(name);
      await lab.restart(name);
      await lab.allocator.add({ name: 'new', vms: 3, guarantee: 0.01 * SPEED_BPS, hosts: { h1: 1, h2: 1, h3: 1 } });
      await until('a new tenant is enforced', async () => (await lab.tenant('new')).enforced);
      await lab.allocator.remove('new');
      await sleep(4000);
      const shares = ratesSince().map((bps, i) => bps / (OWED[names[i]] * SPEED_BPS));
      t.log(`${name}: ${shares.map((share) => share.toFixed(3))}`);
      t.true(Math.min(...shares) >= 0.97, `from the upgrade of ${name} on, they got ${shares}`);
      t.deepEqual(essentials(await lab.allocator.list()), admitted);
    }
    const { tenants } = await new AllocatorClient(lab.env.QSHARE_API).status();
    t.deepEqual(
      tenants.map(({ attached, uncovered = [] }) => [attached, uncovered]),
      names.map(() => [2, []]),
    );
  });
}

test("a backup of the first release's opens whole", async (t) => {
  const { startAllocator: startOld } = await import(`${ROOT}/test/support/allocator.js`);
  const fabric = racksFile([2, 2], { device: { driver: 'none' } });
  const old = await startOld(t, fabric);
  await old.client.addAll([
    { name: 'db', vms: 3, guarantee: '100Mbit', hosts: { h1: 1, h3: 2 } },
    { name: 'web', vms: 12, guarantee: '20Mbit', inbound: '30Mbit' },
  ]);
  const before = (await old.client.list()).tenants;
  const backup = await run(process.execPath, [OLD_CLI, 'store', 'export', '--state-dir', old.file('state')]);
  const file = scratch(t);
  t.is((await qshare(['store', 'import', file('backup.json', backup), '--state-dir', file('state')])).status, 0);
  const after = (await (await startAllocator(t, fabric, { file })).client.list()).tenants;
  const stored = ({ name, vms, hosts, guarantee, inbound, links }) => [name, vms, hosts, guarantee, inbound, links];
  t.deepEqual(after.map(stored), before.map(stored));
});
