import test from 'ava';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { randomOf } from '../../dist/simulator/workload.js';
import { startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { racksFile } from '../support/fabrics.js';

const KILLS = process.env.QSHARE_LONG ? 200 : 20;
const FABRIC = racksFile([3, 3], { slots: 8, device: { driver: 'none' } });
const tenant = (name, guarantee = 90e6) => ({ name, vms: 3, guarantee, survivability: 0.5 });

test(`${KILLS} kills during admissions lose no acknowledged tenant, admit none twice, and overbook nothing`, async (t) => {
  t.timeout(30 * 60_000);
  const [file, random, held] = [scratch(t), randomOf(1, 'arrivals'), new Set()];
  const counts = { admitted: 0, refused: 0, repeated: 0 };
  let [serial, step] = [0, undefined];
  for (let kill = 0; kill < KILLS; kill++) {
    const allocator = await startAllocator(t, FABRIC, { file });
    const { client } = allocator;
    const { tenants, ports, hosts } = await client.status();
    t.deepEqual(
      tenants.map(({ name }) => name).filter((name) => name !== step?.name),
      [...held].filter((name) => name !== step?.name),
    );
    t.true(ports.every(({ speed, queues }) => queues.reduce((sum, { reserved }) => sum + reserved, 0) <= speed));
    t.is(
      hosts.reduce((sum, { slots, freeSlots }) => sum + (freeSlots < 0 ? NaN : slots - freeSlots), 0),
      3 * tenants.length,
    );
    counts.repeated += tenants.some(({ name }) => name === step?.name && !step.removes);

    let killed;
    try {
      // The step that was cut short comes first, again.
      for (let done = 0; ; step = undefined) {
        if (done++ === 4) killed = sleep(60 * random()).then(allocator.kill);
        step ??=
          random() < held.size / 25
            ? { name: [...held][0], removes: true }
            : { name: `t${++serial}`, bps: random() < 0.5 ? 50e6 : 300e6 };
        const { name, removes, bps } = step;
        const outcome = await (removes ? client.remove(name) : client.add(tenant(name, bps), name)).catch(
          (error) => error,
        );
        if (outcome instanceof Error && !(removes ? /there is no tenant/ : /needs/).test(outcome.message))
          throw outcome;
        if (removes) held.delete(name);
        else if (outcome instanceof Error) counts.refused++;
        else counts.admitted += Boolean(held.add(name));
      }
    } catch (error) {
      t.regex(error.message, /cannot reach the allocator/);
    }
    await killed;
  }
  t.log(counts);
  t.true(counts.admitted > KILLS && counts.refused > 0);
});

test('an idempotency key admits once, across a restart and a removal, and only for its own request', async (t) => {
  const first = await startAllocator(t, FABRIC);
  const add = ['tenant', 'add', 'db', '--vms', '2', '--guarantee', '1M', '--idempotency-key', 'order-7'];
  t.is((await first.cli(...add)).status, 0);
  await first.kill();
  const { cli, client } = await startAllocator(t, FABRIC, { file: first.file });
  t.is((await cli(...add)).status, 0);
  await t.throwsAsync(client.add(tenant('web'), 'order-7'), { message: /used for a different request/ });
  await client.remove('db');
  t.regex((await cli(...add)).stderr, /has since been removed/);
  t.deepEqual(await client.list(), { tenants: [] });
});

test('a damaged store is refused and left as it is, and its backup opens whole', async (t) => {
  const first = await startAllocator(t, FABRIC);
  await first.client.addAll(['alpha', 'beta'].map((name) => tenant(name)));
  const before = await first.client.list();
  t.is(
    (await qshare(['store', 'export', '--state-dir', first.file('state'), '--out', first.file('backup.json')])).status,
    0,
  );
  await first.kill();

  const sound = readFileSync(first.file('state/data.mdb'));
  const damages = [
    Buffer.alloc(0),
    sound.subarray(0, 8192),
    sound.subarray(0, sound.length - 100),
    Buffer.alloc(sound.length, 'garbage'),
    Buffer.concat([sound.subarray(0, 8192), Buffer.alloc(sound.length - 8192, 0xee)]),
    Buffer.from(sound.toString('latin1').replaceAll('"guarantee":9', '"guarantee":8'), 'latin1'),
  ];
  for (const damaged of damages) {
    const file = scratch(t);
    cpSync(first.file('state'), file('state'), { recursive: true });
    writeFileSync(file('state/data.mdb'), damaged);
    await t.throwsAsync(startAllocator(t, FABRIC, { file }), { message: /cannot open the store in .* damaged/ });
    t.true(readFileSync(file('state/data.mdb')).equals(damaged));
  }

  const file = scratch(t);
  const restore = (backup) => qshare(['store', 'import', backup, '--state-dir', file('state')]);
  t.is((await restore(file('cut.json', readFileSync(first.file('backup.json')).subarray(0, 200)))).status, 2);
  t.is((await restore(first.file('backup.json'))).status, 0);
  t.regex((await restore(first.file('backup.json'))).stderr, /has 2 tenants; add --force/);
  t.deepEqual(await (await startAllocator(t, FABRIC, { file })).client.list(), before);
});

test('a backup of format 1 opens whole', async (t) => {
  const file = scratch(t);
  await qshare(['store', 'import', 'test/fixtures/backup-1.json', '--state-dir', file('state')]);
  const { client } = await startAllocator(t, FABRIC, { file });
  t.like(await client.status(), {
    tenants: [{ name: 'db', description: 'Orders', hosts: { h1: 1, h2: 1 } }],
    draining: ['h3'],
  });
  const { stdout } = await qshare(['store', 'export', '--state-dir', file('state')]);
  const exported = JSON.parse(stdout);
  const records = Object.fromEntries(Object.entries(exported.records).filter(([key]) => !key.startsWith('history/')));
  t.deepEqual({ ...exported, records }, JSON.parse(readFileSync('test/fixtures/backup-1.json', 'utf8')));
});
