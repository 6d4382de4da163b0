import test from 'ava';
import { createHash } from 'node:crypto';
import { exportStore } from '../../dist/allocator/store/backup.js';
import { MOST_LISTED_HOSTS } from '../../dist/protocol/rosters.js';
import { racksFile } from '../support/fabrics.js';
import { ModelFabric } from '../support/model-fabric.js';

const keyOf = (name) => createHash('sha256').update(name).digest('hex');

test.serial('the key that hosts on a roster share changes when one is revoked, and only then', async (t) => {
  const file = racksFile([MOST_LISTED_HOSTS + 1], { device: { driver: 'fifo' } });
  let keys = new Map(['h1', 'h2', 'h3', 'h4'].map((name) => [name, keyOf(name)]));
  const revoke = (name) => (keys = new Map([...keys].filter(([other]) => other !== name)));
  const driverOf = () => ({ apply: async () => [], preview() {}, remove() {} });
  const world = new ModelFabric(t, file, { authenticated: true, enrolledKeys: () => keys, driverOf });
  for (const node of Object.values(world.nodes)) node.isAway = !keys.has(node.name);
  const seen = new Set();
  async function hasChanged() {
    await world.pass(1500);
    const [one, other] = ['h1', 'h2'].map((name) => world.nodes[name].state.feedback);
    t.deepEqual([one.key, one.probeToken], [other.key, other.probeToken]);
    t.is(seen.has(one.key), seen.has(one.probeToken));
    return seen.size < seen.add(one.key).add(one.probeToken).size;
  }
  await world.start();
  t.true(await hasChanged());
  await world.restart();
  t.false(await hasChanged());

  revoke('h3');
  t.true(await hasChanged());

  await world.stop();
  revoke('h4');
  await world.start();
  t.true(await hasChanged(), 'while no allocator ran');

  keys = new Map([...keys, ['h5', keyOf('h5')]]);
  t.false(await hasChanged());
  keys = new Map([...keys, ['h5', keyOf('its replacement')]]);
  t.true(await hasChanged());

  keys = new Map([...keys, ['h6', keyOf('h6')]]);
  world.comeBack('h6');
  revoke('h6');
  t.true(await hasChanged(), 'within one interval of its enrolment');
  t.notRegex(JSON.stringify(await exportStore(world.backend)), /secret/);
});
