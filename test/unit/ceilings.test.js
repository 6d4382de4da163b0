import test from 'ava';
import { Ceilings } from '../../dist/allocator/control/ceilings.js';
import { fabricOf, racksFile, tenantOf } from '../support/fabrics.js';
import { admit } from '../support/invariants.js';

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
  t.false(ceilings.hear(h1, [], ['a']));
  t.true(ceilings.hear(h2, ['a'], ['a', 'b']));
  t.deepEqual(all(), [undefined, undefined, undefined]);
});
