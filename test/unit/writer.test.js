// What readers, hosts and other changes see while a change is drafted or stored.
import test from 'ava';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Leadership } from '../../dist/allocator/control/leadership.js';
import { Writer } from '../../dist/allocator/control/writer.js';
import { statusOf } from '../../dist/allocator/observe/status.js';
import { Store } from '../../dist/allocator/store/store.js';
import { remove } from '../../dist/allocator/tenants/edits.js';
import { Unavailable } from '../../dist/model/errors.js';
import { place } from '../../dist/placement/place.js';
import { ClockedAllocator } from '../support/clocked-allocator.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { assertSound, switchNames } from '../support/invariants.js';
import { ModelFabric } from '../support/model-fabric.js';

const FILE = racksFile([2, 2], { spines: 2, device: { remote: true } });
const pair = (name) => tenantOf(name, 100e6, { h1: 1, h3: 1 });
const namesIn = ({ tenants }) => tenants.map(({ name }) => name);
const storedNames = async (backend) => (await Store.open(backend)).contents.tenants.map(({ spec }) => spec.name);

/** Admits db. The hosts that are `away` have never connected. */
async function start(t, away = []) {
  const world = new ModelFabric(t, FILE);
  for (const name of away) world.nodes[name].isAway = true;
  const running = await world.start();
  const [db] = await running.admissions.add([pair('db')]);
  await world.pass(2000);
  return { world, running, db, admissions: running.admissions };
}

/** Holds up the store's next write of `key`, until the function that this gives is called. */
function holdWrite({ backend }, key) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  backend.beforeCommit = (texts) => texts.has(key) && released;
  return release;
}

test.serial(
  'nobody hears of a change until it is stored, and a reader keeps the snapshot that it began with',
  async (t) => {
    const { world, running, admissions } = await start(t);
    const { view } = running;
    const before = await statusOf(view);
    const release = holdWrite(world, 'tenant/web');
    const adding = admissions.add([pair('web')]);
    const removing = admissions.transact((now, draft) => remove(now, draft, 'db'));
    world.comeBack('h1');
    await world.pass(3000);
    t.deepEqual(namesIn(world.nodes.h1.state), ['db']);
    t.deepEqual((await statusOf(running.view)).ports, before.ports);

    release();
    await Promise.all([adding, removing]);
    await world.pass(1000);
    t.deepEqual([namesIn(world.nodes.h1.state), namesIn(await statusOf(running.view))], [['web'], ['web']]);
    t.deepEqual(namesIn(await statusOf(view)), ['db']);
    assertSound(view.ledger, [...view.tenants.values()]);
  },
);

test.serial('a change that cannot be stored leaves the snapshot as it was, and the next one goes ahead', async (t) => {
  const { world, running, admissions } = await start(t);
  const { snapshot } = running.control.writer;
  world.backend.isFull = true;
  await t.throwsAsync(admissions.add([pair('web')], 'key'), { instanceOf: Unavailable });
  await t.throwsAsync(
    admissions.repair(() => ({ down: ['h1'] })),
    { instanceOf: Unavailable },
  );
  t.is(running.control.writer.snapshot, snapshot);
  t.is(snapshot.ledger.dead.size, 0);
  assertSound(snapshot.ledger, [...snapshot.tenants.values()]);
  world.backend.isFull = false;
  await admissions.add([pair('web')], 'key');
  t.deepEqual(await storedNames(world.backend), ['db', 'web']);
});

test.serial(
  'an allocator that stops during a write tells nobody more, and refuses the changes that wait',
  async (t) => {
    const { world, running, admissions } = await start(t);
    const release = holdWrite(world, 'tenant/web');
    const stored = admissions.add([pair('web')]);
    const refused = t.throwsAsync(admissions.add([pair('late')]), { message: /has changed nothing/ });
    await world.pass(100);
    world.taken.length = 0;
    const stopped = running.stop();
    release();
    await Promise.all([stored, refused, stopped]);
    await world.pass(2000);
    t.deepEqual([world.taken, await storedNames(world.backend)], [[], ['db', 'web']]);
  },
);

test.serial('a host that first connects while a removal is being stored keeps the weight for it', async (t) => {
  const { world, running, admissions } = await start(t, ['h1', 'h3']);
  const release = holdWrite(world, 'tenant/db');
  const removing = admissions.transact((now, draft) => remove(now, draft, 'db'));
  await world.pass(100);
  running.hear('h1', undefined);
  release();
  await removing;
  t.like((await Store.open(world.backend)).contents.remnants, [{ tenant: 'db', hosts: ['h1'] }]);
});

test.serial(
  'a host that has connected keeps the weight of a removed tenant, even before its first report',
  async (t) => {
    const { world, running, admissions } = await start(t, ['h1', 'h3']);
    running.hear('h1', undefined);
    await admissions.transact((now, draft) => remove(now, draft, 'db'));
    t.like((await Store.open(world.backend)).contents.remnants, [{ tenant: 'db', hosts: ['h1'] }]);
  },
);

test.serial('a repair overtakes an admission, which is then placed on what is left', async (t) => {
  const { running, admissions, db } = await start(t);
  const [dead, spare] = ['spine1', 'spine2'].sort((name) => (switchNames(db).includes(name) ? -1 : 1));
  const ends = [];
  let repairing;
  const web = await admissions.transact(function* (_, draft) {
    const tenant = yield* draft.replace(undefined, place(draft.ledger, pair('web')));
    repairing ??= admissions.repair(() => ({ down: [dead] })).then(({ rerouted }) => ends.push(...rerouted));
    return tenant;
  });
  t.deepEqual([ends, switchNames(web)[0]], [['db'], spare]);
  assertSound(running.control.ledger, [...running.control.tenants.values()]);
});

test.serial('a change that is asked for during a reload is made on the new fabric', async (t) => {
  const { world, running } = await start(t);
  const { fabric } = running.control;
  const leadership = Object.assign(new Leadership(), { running });
  const release = holdWrite(world, 'meta');
  const reloading = running.reload(false);
  await world.pass(100);
  const adding = leadership.serve(({ admissions }) => admissions.add([pair('web')]), { isChange: true });
  await world.pass(100);
  release();
  await world.pass(100);
  await Promise.all([reloading, adding]);
  t.not(running.control.fabric, fabric);
  t.deepEqual([[...running.control.tenants.keys()], await storedNames(world.backend)], Array(2).fill(['db', 'web']));
});

test.serial('hosts that have yet to answer after a reload keep nothing from sale', async (t) => {
  const large = (name) => ({ name, vms: 2, guarantee: 800e6, hosts: { h1: 1, h2: 1 } });
  const allocator = await ClockedAllocator.start(t, racksFile([2], { device: { driver: 'static' } }), [large('db')]);
  allocator.silent.add('h1');
  await allocator.running.reload(false);
  const applied = t.notThrowsAsync(
    allocator.ask('PUT /v1/tenants', { input: { tenants: [large('web')], prune: true } }),
  );
  await allocator.pass(1);
  allocator.silent.clear();
  await allocator.pass(1);
  await applied;
});

/** A search that goes on, on the real clock, until `isDone`. */
function longSearch(isDone) {
  const search = function* () {
    search.starts++;
    while (!isDone()) yield;
    return () => 'stored';
  };
  return Object.assign(search, { starts: 0 });
}

test.serial('jobs take their turns during a long search, and one that a repair overtakes starts again', async (t) => {
  const writer = new Writer(undefined, {}, () => {});
  let isRepaired = false;
  const search = longSearch(() => isRepaired);
  const changing = writer.change(search);
  await nextTurn();
  t.is(await writer.run(() => search.starts), 1);
  await writer.repair(longSearch(() => (isRepaired = true)));
  t.deepEqual([await changing, search.starts], ['stored', 2]);
});

test.serial('repairs that never end do not put a change off for ever', async (t) => {
  const writer = new Writer(undefined, {}, () => {});
  const search = longSearch(() => writer.repair(longSearch(() => true)));
  t.is(await writer.change(search), 'stored');
  t.true(search.starts > 1);
});
