import test from 'ava';
import { Ceilings } from '../../dist/allocator/control/ceilings.js';
import { fabricOf, pairsFile, racksFile, tenantOf } from '../support/fabrics.js';
import { admit } from '../support/invariants.js';
import { ModelFabric } from '../support/model-fabric.js';

test('busy shared tenants divide a link by reservation, and one that is alone has no ceiling', (t) => {
  const fabric = fabricOf(racksFile([2]));
  const specs = Object.entries({ a: 100e6, b: 90e6, c: 285e6 }).map(([name, bps]) =>
    tenantOf(name, bps, { h1: 1, h2: 1 }),
  );
  const { ledger, tenants } = admit(fabric, specs);
  const dedicated = new Set();
  const ceilings = new Ceilings(ledger, (tenant) => dedicated.has(tenant));
  const all = () => tenants.map((tenant) => ceilings.of(tenant));
  const [h1, h2] = fabric.hosts.values();

  t.true(ceilings.hear(h1, ['a']));
  t.deepEqual(all(), [undefined, undefined, undefined]);
  t.true(ceilings.hear(h2, ['a', 'b']));
  t.deepEqual(all(), [5, 5, undefined]);
  dedicated.add(tenants[2]);
  t.deepEqual(all(), [2, 2, undefined]);
  t.false(ceilings.hear(h1, []));
  t.true(ceilings.hear(h2, ['a']));
  t.deepEqual(all(), [undefined, undefined, undefined]);
});

test("a bond's standby link sets no ceiling", (t) => {
  const file = pairsFile([2], { speed: '25Gbit', spines: 0, peerLinks: 1, bond: 'bond0' });
  for (const link of file.links) if (link.ends[0].endsWith(':eth1')) link.speed = '1Gbit';
  const fabric = fabricOf({ ...file, paths: 'all' });
  const { ledger, tenants } = admit(
    fabric,
    ['a', 'b'].map((name) => tenantOf(name, 95e6, { h1: 1, h2: 1 })),
  );
  const ceilingWhere = (isStandby) => {
    const ceilings = new Ceilings(ledger, () => false, isStandby);
    ceilings.hear(fabric.hosts.get('h1'), ['a', 'b']);
    return ceilings.of(tenants[0]);
  };
  t.deepEqual([ceilingWhere(() => false), ceilingWhere(({ name }) => name === 'eth1')], [5, 125]);
});

test.serial('a ceiling lapses when the host of the busy neighbour has died', async (t) => {
  const world = new ModelFabric(t, racksFile([3], { device: { remote: true, queues: 1 } }));
  const { admissions } = await world.start();
  admissions.add([tenantOf('a', 100e6, { h1: 1, h2: 1 }), tenantOf('b', 100e6, { h2: 1, h3: 1 })]);
  const { h1, h3 } = world.nodes;
  h1.more = { busy: ['a'] };
  h3.more = { busy: ['b'] };
  await world.pass(2000);
  t.is(h1.state.tenants[0].ceiling, 4.75);
  h3.isAway = true;
  await world.pass(6000);
  t.is(h1.state.tenants[0].ceiling, undefined);
  world.comeBack('h3');
  await world.pass(2000);
  t.is(h1.state.tenants[0].ceiling, 4.75);
});
