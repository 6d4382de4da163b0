import test from 'ava';
import { exportStore, importStore, parseBackup } from '../../dist/allocator/store/backup.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { memoryBackend, ModelFabric } from '../support/model-fabric.js';

const DAY_MS = 86_400_000;
const FILE = racksFile([2], { device: { remote: true } });

const epochsOf = ({ nodes }) => Object.values(nodes).map(({ generation }) => generation.epoch);
const follow = ({ control }) => Array(3).fill(control.peers.epoch);

/** An allocator has led with its clock a day ahead. `restored` has a backup from before that. */
async function afterClockWasAhead(t) {
  const world = new ModelFabric(t, FILE);
  await world.start();
  const restored = memoryBackend();
  await importStore(restored, await parseBackup('backup', JSON.stringify(await exportStore(world.backend))), false);
  world.clock.setSystemTime(Date.now() + DAY_MS);
  await world.restart();
  world.clock.setSystemTime(Date.now() - DAY_MS);
  return { world, restored };
}

for (const first of ['h1', 'tor1']) {
  test.serial(
    `a backup that is restored after the clock was ahead is followed, with ${first} heard first`,
    async (t) => {
      const { world, restored } = await afterClockWasAhead(t);
      for (const node of Object.values(world.nodes)) node.isAway = node.name !== first;
      const running = await world.restart({ backend: restored });
      await world.pass(3000);
      t.is(world.nodes[first].generation.epoch, running.control.peers.epoch);

      for (const name of Object.keys(world.nodes)) world.comeBack(name);
      await running.admissions.add([tenantOf('db', 100e6, { h1: 1, h2: 1 })]);
      await world.pass(3000);
      t.deepEqual(epochsOf(world), follow(running));
      t.like(world.nodes.h2.state.tenants, [{ name: 'db', limited: false }]);
    },
  );
}

test.serial('a deposed leader stays fenced off, even by agents that never followed it', async (t) => {
  const world = new ModelFabric(t, FILE);
  for (const node of Object.values(world.nodes)) node.isAway = true;
  const deposed = await world.start();
  const leader = await world.start();
  const before = [follow(deposed), follow(leader)];
  for (const name of Object.keys(world.nodes)) world.comeBack(name);
  await world.pass(10_000);
  t.deepEqual([follow(deposed), epochsOf(world)], before);
});

test.serial('an allocator that still runs on the lost store does not take its agents back', async (t) => {
  const { world, restored } = await afterClockWasAhead(t);
  const running = await world.start({ backend: restored });
  await world.pass(3000);
  const taken = follow(running);
  await world.pass(10_000);
  t.deepEqual(epochsOf(world), taken);
});

test.serial('an epoch that no clock can have is not stored', async (t) => {
  const world = new ModelFabric(t, FILE);
  world.nodes.h1.generation = { epoch: Number.MAX_SAFE_INTEGER, serial: 1 };
  await world.start();
  await world.pass(2000);
  await world.restart();
  t.true(world.nodes.h2.generation.epoch <= Date.now());
});
