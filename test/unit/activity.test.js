// What an agent does when the kernel says that a VM is busy.
import { install } from '@sinonjs/fake-timers';
import test from 'ava';
import { ActivityWatch } from '../../dist/agent/reports/activity.js';
import { Serial } from '../../dist/system/serial.js';

const TENANT = { dscp: 9, vms: 1, reservationBps: 1e6, guaranteeBps: 1e6, limited: true, isPromotable: true };
const STATE = {
  onDemand: true,
  uplink: { speedBps: 1e9, systemBps: 5e7 },
  tenants: ['db', 'web'].map((name) => ({ ...TENANT, name })),
};

function watchOf(t) {
  const clock = install({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'performance'] });
  t.teardown(() => clock.uninstall());
  const kernel = { busy: [], sightings: 0, readings: 0 };
  const heard = { busy: [], sightings: 0 };
  // It has no readVms, which would cost too much here.
  const datapath = { readActivity: async () => (kernel.readings++, kernel) };
  const watch = new ActivityWatch(datapath, new Serial(), {
    stateOf: () => STATE,
    vmsOf: () => ['db', 'web'].map((tenant, i) => ({ ifindex: i + 1, tenant })),
    onBusy: (tenants) => heard.busy.push(tenants),
    onSighting: () => heard.sightings++,
  });
  return { watch, kernel, heard, pass: (ms) => clock.tickAsync(ms) };
}

test.serial('a busy tenant is announced at once and while it lasts, and then the agent sleeps', async (t) => {
  const { watch, kernel, heard, pass } = watchOf(t);
  kernel.busy = [1];
  watch.wake();
  await pass(0);
  t.deepEqual(heard.busy, [['db']]);
  kernel.busy = [1, 2];
  await pass(100);
  t.deepEqual(heard.busy.slice(1), [['db', 'web']]);
  await pass(1000);
  t.is(heard.busy.length, 5);

  kernel.busy = [];
  await pass(100);
  const { readings } = kernel;
  await pass(10_000);
  t.deepEqual([kernel.readings, heard.busy.length, heard.sightings], [readings, 5, 0]);
});

test.serial('VMs are looked at only after a new sighting', async (t) => {
  const { watch, kernel, heard, pass } = watchOf(t);
  kernel.sightings++;
  for (let i = 0; i < 3; i++) {
    watch.wake();
    await pass(100);
  }
  t.deepEqual(heard, { busy: [], sightings: 1 });
});
