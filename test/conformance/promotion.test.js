import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { blaster, startLab } from '../support/labs.js';

test('a tenant that is held back takes an idle queue without waiting for the interval, and not a busy one', async (t) => {
  const tenants = ['first', 'second'].map((name) => tenantOf(name, 1e6, { h1: 1, h2: 1 }));
  const lab = await startLab(racksFile([2], { speed: '4Mbit', device: { queues: 2 } }), tenants, {
    intervalMs: 3_600_000,
  });
  t.teardown(lab.stop);
  const start = async (name) => (await blaster(lab.vm(name, 'h1'), lab.vm(name, 'h2'), 5e6))();
  t.like(await lab.tenant('second'), { queue: 'shared' });

  const stopSecond = await start('second');
  await lab.untilDedicated('second');
  t.teardown(await start('first'));
  await sleep(2000);
  t.like((await lab.allocator.list()).tenants, [{ queue: 'shared' }, { queue: 'dedicated' }]);
  await stopSecond();
  await lab.untilDedicated('first');
});

test('where queues are scarce one is kept empty, and a tenant that wakes has it without waiting for a holder', async (t) => {
  const tenants = Array.from({ length: 6 }, (_, i) => tenantOf(`t${i}`, 500e3, { h1: 1, h2: 1 }));
  const lab = await startLab(racksFile([2], { speed: '4Mbit', device: { queues: 5 } }), tenants, {
    intervalMs: 3_600_000,
  });
  t.teardown(lab.stop);
  const holders = async () =>
    (await lab.allocator.list()).tenants.flatMap(({ name, queue }) => (queue === 'dedicated' ? name : []));
  const wake = async (name) => t.teardown((await blaster(lab.vm(name, 'h1'), lab.vm(name, 'h2'), 2e6))());
  t.deepEqual(await holders(), ['t0', 't1', 't2']);
  await wake('t5');
  await lab.untilDedicated('t5');
  t.deepEqual(await holders(), ['t0', 't1', 't2', 't5']);
  await wake('t4');
  await lab.untilDedicated('t4');
  t.true((await holders()).includes('t5'));
});
