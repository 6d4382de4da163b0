import test from 'ava';
import { changeMode, modeStatusOf, setMode } from '../../dist/allocator/control/mode-change.js';
import { exportStore, importStore, parseBackup } from '../../dist/allocator/store/backup.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { memoryBackend, ModelFabric } from '../support/model-fabric.js';

async function startWorld(t, { firstMode, device = { remote: true } } = {}) {
  const world = new ModelFabric(t, racksFile([3], { device }));
  await world.start({ firstMode });
  await world.running.admissions.add([tenantOf('db', 100e6, { h1: 1, h2: 1 })]);
  await world.pass(3000);
  return Object.assign(world, {
    set: (mode, more) => setMode(world.control, { mode, force: true, ...more }),
    modes: () => ['h1', 'h2', 'h3'].map((name) => world.nodes[name].state.mode),
    late() {
      const { hosts, switches } = modeStatusOf(world.control);
      return [...hosts, ...switches].filter(({ followed }) => !followed).map(({ name }) => name);
    },
  });
}

const isDedicated = ({ tenants }) => tenants.some(({ limited }) => !limited);

test.serial(
  'only a new store takes the first mode, and a restart, a backup and a failed write keep the mode',
  async (t) => {
    const world = await startWorld(t, { firstMode: 'observe' });
    t.true(world.taken.every(({ state }) => state.mode === 'observe' || state.isReleased));
    await world.set('off', { host: 'h3' });
    await world.restart({ firstMode: 'enforce' });
    t.deepEqual(world.modes(), ['observe', 'observe', 'off']);

    world.backend.isFull = true;
    await t.throwsAsync(world.set('enforce'), { message: /no space left/ });
    await world.pass(2000);
    t.deepEqual(world.modes(), ['observe', 'observe', 'off']);

    const backup = await exportStore(world.backend);
    const restored = async (records) => {
      const backend = memoryBackend();
      await importStore(backend, await parseBackup('backup', JSON.stringify({ ...backup, records })), false);
      return backend;
    };
    await world.restart({ backend: await restored(backup.records), firstMode: 'enforce' });
    t.deepEqual(world.modes(), ['observe', 'observe', 'off']);
    await world.restart({ backend: await restored({ ...backup.records, modes: undefined }), firstMode: 'observe' });
    t.deepEqual(world.modes(), ['enforce', 'enforce', 'enforce']);
  },
);

test.serial('a host keeps its mode under its new name', async (t) => {
  const world = await startWorld(t);
  await world.set('off', { host: 'h3' });
  world.file = JSON.parse(JSON.stringify(world.file).replaceAll('h3', 'h9'));
  world.file.hosts.h9.formerly = 'h3';
  world.nodes.h9 = { name: 'h9', kind: 'host' };
  await world.restart();
  delete world.file.hosts.h9.formerly;
  await world.restart();
  t.is(world.nodes.h9.state.mode, 'off');
});

test.serial('a host that was told to do less stays so, and none does more than the fabric was last told', async (t) => {
  const world = await startWorld(t, { firstMode: 'observe' });
  for (const [mode, host, expected] of [
    ['enforce', 'h1', 'enforce observe observe'],
    ['off', 'h2', 'enforce off observe'],
    ['enforce', undefined, 'enforce off enforce'],
    ['observe', 'h3', 'enforce off observe'],
    ['off', undefined, 'off off off'],
    ['enforce', undefined, 'enforce off enforce'],
    ['enforce', 'h2', 'enforce enforce enforce'],
    ['observe', undefined, 'observe observe observe'],
  ]) {
    await world.set(mode, { host });
    await world.pass(500);
    t.is(world.modes().join(' '), expected, `after ${mode} for ${host ?? 'the fabric'}`);
  }
  await t.throwsAsync(world.set('off', { host: 'tor1' }), { message: 'there is no host "tor1"' });
});

test.serial('off waits for nobody, and whoever was away follows on return', async (t) => {
  const world = await startWorld(t);
  const { h1, h2, tor1 } = world.nodes;
  h2.isAway = tor1.isAway = true;
  await world.running.admissions.add([tenantOf('held', 100e6, { h1: 1, h3: 1 })]);
  await world.pass(20);
  t.is(h1.state.tenants.length, 1, 'its state waits for the switch');

  await world.set('off');
  await world.pass(20);
  t.deepEqual(world.modes(), ['off', 'enforce', 'off']);
  t.deepEqual(world.late(), ['h2', 'tor1']);

  await world.restart();
  await world.pass(60_000);
  for (const name of ['h2', 'tor1']) world.comeBack(name);
  await world.pass(500);
  t.deepEqual([world.modes(), tor1.state.isReleased, world.late()], [['off', 'off', 'off'], true, []]);
  t.deepEqual([...world.control.leases], []);
});

for (const restarts of [false, true]) {
  test.serial(
    `hosts tag only for queues that the switch has again${restarts ? ', through a restart' : ''}`,
    async (t) => {
      const world = await startWorld(t);
      const { h1, tor1 } = world.nodes;
      t.true(isDedicated(h1.state));
      await world.set('observe');
      await world.pass(10);
      t.true(tor1.state.isReleased);

      tor1.isAway = true;
      await world.set('enforce');
      if (restarts) await world.restart();
      await world.pass(2000);
      t.is(h1.state.mode, 'observe');
      await world.pass(10_000);
      t.deepEqual([h1.state.mode, isDedicated(h1.state)], ['enforce', false]);

      world.taken.length = 0;
      world.comeBack('tor1');
      await world.pass(3000);
      const hasQueue = ({ state }) => state.ports?.[0].queues.some(({ kind }) => kind === 'dedicated');
      const released = world.taken.findIndex(({ name, state }) => name === 'h1' && isDedicated(state));
      t.true(released > 0 && world.taken.slice(0, released).some(hasQueue));
    },
  );
}

test.serial('a queue that an absent host held before off is not used again before the switch has it', async (t) => {
  const world = await startWorld(t);
  const { h1, h2, tor1 } = world.nodes;
  h2.isAway = true;
  await world.set('off');
  await world.pass(10_000);
  tor1.isAway = true;
  await world.set('enforce');
  await world.pass(10_000);
  t.deepEqual([h1.state.mode, isDedicated(h1.state), tor1.state.isReleased], ['enforce', false, true]);
});

test.serial('a switch distrusts the DSCPs of a host that does not enforce', async (t) => {
  const world = await startWorld(t);
  const untrusted = () => world.nodes.tor1.state.ports.filter((port) => port.untrusted).map(({ name }) => name);
  await world.set('observe', { host: 'h3' });
  await world.pass(100);
  t.deepEqual(untrusted(), ['swp3']);
  t.true(isDedicated(world.nodes.h1.state));
  await world.set('enforce', { host: 'h3' });
  await world.pass(100);
  t.deepEqual(untrusted(), []);
});

/** Resolves with the refusal's message, or with the mode. */
async function request(world, mode, more) {
  const outcome = changeMode(world.running, { mode, ...more }).catch(({ message }) => message);
  await world.pass(9000);
  return outcome;
}

test.serial('enforce is refused with each cure while a promise would be void, unless it is forced', async (t) => {
  const world = await startWorld(t, { firstMode: 'off' });
  const { h1, h2, h3, tor1 } = world.nodes;
  h1.onCheck = { more: { problems: [{ code: 'foreign-qdisc', message: 'eth0 has a tbf' }] } };
  h2.more = { problems: [{ code: 'bypassing-nic', message: 'tap0 is a macvtap', tenant: 'db' }] };
  h3.isAway = tor1.isAway = true;
  const message = await request(world, 'enforce');
  t.regex(message, /h1: eth0 has a tbf \(foreign-qdisc\)\n +Remove it with/);
  t.regex(message, /h3 does not answer.*\n +Start its agent.*\n +tor1: .*does not answer/);
  t.notRegex(message, /h2/);
  t.is(world.control.modes.fabric, 'off');

  t.like(await request(world, 'enforce', { host: 'h2' }), {
    hosts: [{ mode: 'off' }, { mode: 'enforce', followed: true }],
  });
  await world.set('observe', { host: 'h1' });
  world.comeBack('tor1');
  t.notRegex(await request(world, 'enforce'), /h1|tor1/);
  await request(world, 'enforce', { force: true });
  t.deepEqual([world.modes(), world.late()], [['observe', 'enforce', 'off'], ['h3']]);
});

test.serial('an enforce that is still checking does not undo an off that came after it', async (t) => {
  const world = await startWorld(t, { firstMode: 'observe' });
  const enforcing = request(world, 'enforce');
  await world.set('off');
  t.is(await enforcing, 'the mode has just been set to off, and stays so');
});
