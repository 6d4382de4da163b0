// The guarantee monitor's verdicts, from what hosts and a switch report.
import test from 'ava';
import { installClock } from '../support/clock.js';
import { fabricOf, racksFile, tenantOf } from '../support/fabrics.js';
import { ModelCloud } from '../support/model-cloud.js';

test('a tenant is starved only while its queue has a backlog and sends too little', async (t) => {
  const clock = installClock();
  t.teardown(() => clock.remove());
  const cloud = await ModelCloud.start(fabricOf(racksFile([2], { device: { remote: true } })), clock);
  for (const name of ['db', 'web']) await cloud.admit(tenantOf(name, 100e6, { h1: 1, h2: 1 }));
  const { monitor } = cloud.running;
  const verdicts = () => ['db', 'web'].map((name) => monitor.of(name).verdict);
  function measureDb(backloggedBps) {
    const { dscp } = cloud.states.get('h1').tenants.find(({ name }) => name === 'db');
    const { index } = cloud.states.get('tor1').ports[1].queues.find((queue) => queue.dscp === dscp);
    cloud.measuresOf = () => [
      { name: 'swp2', sentBps: 1e9, queues: [{ index, sentBps: 40e6, drops: 0, backloggedBps }] },
    ];
    return cloud.pass(3);
  }

  cloud.busy = new Set(['web']);
  await cloud.pass(3);
  t.deepEqual(verdicts(), ['wanted-less', 'met']);
  for (const harmless of [undefined, 95e6]) {
    await measureDb(harmless);
    t.like(monitor.of('db'), { verdict: 'wanted-less', shortfalls: 0 });
  }

  await measureDb(40e6);
  t.deepEqual(verdicts(), ['starved', 'met']);
  t.deepEqual(monitor.of('db').starvedAt, [{ port: 'tor1:swp2', rate: 40e6, reserved: 100e6 }]);
  await measureDb(undefined);
  t.like(monitor.of('db'), { verdict: 'wanted-less', shortfalls: 3 });
});
