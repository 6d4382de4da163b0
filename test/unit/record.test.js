// The record of a promise, when the allocator's disk or its clock lets it down.
import test from 'ava';
import { ClockedAllocator } from '../support/clocked-allocator.js';
import { racksFile, tenantOf } from '../support/fabrics.js';

const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;
const FABRIC = racksFile([2], { device: { driver: 'static' } });
const start = (t) => ClockedAllocator.start(t, FABRIC, [tenantOf('db', 100e6, { h1: 1, h2: 1 })]);
const secondsOf = ({ from, to }) => Math.round((Date.parse(to) - Date.parse(from)) / 1000);
const isAbout = (ms, seconds) => Math.abs(ms - 1000 * seconds) <= 1500;

test.serial("a VM that starts while the allocator's disk is full is broken after 5 s, and in the report", async (t) => {
  const auto = (name) => ({ name, vms: 'auto', guarantee: 100e6 });
  const cloud = await ClockedAllocator.start(t, FABRIC, [auto('shop'), auto('other')]);
  cloud.disk.isFull = true;
  cloud.reports.h1 = { vms: [{ tenant: 'shop', id: 'vm1' }] };
  await cloud.pass(4);
  t.is(cloud.show('shop').health, 'pending');
  await cloud.pass(2);
  t.like(cloud.show('shop'), { health: 'broken', uncovered: [{ host: 'h1', vm: 'vm1' }] });
  t.regex(cloud.show('shop').gaps[0].reason, /no space left on device/);
  t.like(await cloud.status(), { ok: false, problemDetails: [{ code: 'store' }] });
  t.is(cloud.show('other').health, 'enforced');

  await cloud.pass(14);
  cloud.disk.isFull = false;
  await cloud.pass(3);
  t.like(cloud.show('shop'), { health: 'enforced', hosts: { h1: 1 } });
  await cloud.running.stop();
  await cloud.resume();
  t.true(isAbout(cloud.report('shop').brokenMs, 20));
});

test.serial('a link that fails while the disk is full breaks the tenants that cannot be moved off it', async (t) => {
  const fabric = racksFile([1, 1], { device: { driver: 'static' } });
  const cloud = await ClockedAllocator.start(t, fabric, [tenantOf('db', 100e6, { h1: 1, h2: 1 })]);
  const sayDown = (ports) => {
    cloud.running.control.peers.hearPorts(cloud.fabric.switches.get('tor1'), ports);
    return cloud.clock.tickAsync(10);
  };
  cloud.disk.isFull = true;
  await sayDown(['swp49']);
  t.like(cloud.show('db'), { health: 'broken', gaps: [{ code: 'unplugged', node: 'tor1:swp49' }] });
  await sayDown([]);
  t.is(cloud.show('db').health, 'enforced');
});

test.serial('after the clock steps back an hour, a dead agent still counts, for as long as it was dead', async (t) => {
  const cloud = await start(t);
  await cloud.pass(18);
  cloud.stepClock(-HOUR_MS);
  cloud.silent.add('h1');
  await cloud.pass(20);
  const report = cloud.report('db', Date.now() - HOUR_MS);
  t.true(isAbout(report.unknownMs, 20));
  t.deepEqual([secondsOf(report), Date.parse(report.to)], [40, Date.now()]);

  await cloud.running.stop();
  await cloud.resume();
  await cloud.pass(10);
  t.true(isAbout(cloud.report('db').unknownMs, 30));
});

test.serial(
  'a day by which the clock was ahead is unknown while it lasts, and gone when the clock is back',
  async (t) => {
    const cloud = await start(t);
    cloud.stepClock(DAY_MS);
    await cloud.pass(10);
    t.true(isAbout(cloud.report('db').unknownMs, DAY_MS / 1000));
    cloud.reports.h1 = { isUnplugged: true };
    await cloud.pass(10);
    cloud.reports.h1 = {};
    cloud.stepClock(-DAY_MS);
    await cloud.pass(18);
    const report = cloud.report('db');
    t.is(secondsOf(report), 40);
    t.true(isAbout(report.unknownMs, 0) && isAbout(report.brokenMs, 10));
  },
);

for (const [name, errorMs] of Object.entries({ ahead: DAY_MS, behind: -DAY_MS })) {
  test.serial(`an allocator that starts with its clock a day ${name} leaves earlier dates as they were`, async (t) => {
    const cloud = await start(t);
    await cloud.pass(30);
    const { from } = cloud.report('db');
    await cloud.running.stop();
    await cloud.clock.tickAsync(60_000);
    cloud.stepClock(errorMs);
    await cloud.resume();
    await cloud.pass(10);
    cloud.stepClock(-errorMs);
    await cloud.pass(10);
    const report = cloud.report('db');
    t.deepEqual([report.from, secondsOf(report)], [from, 112]);
    t.true(report.unknownMs >= 60_000 && report.unknownMs < 95_000);
  });
}

test.serial('of a period before the tenant existed, nothing is known', async (t) => {
  const cloud = await start(t);
  const [fromMs, toMs] = [Date.now() - 2 * DAY_MS, Date.now() - DAY_MS];
  t.like(cloud.report('db', fromMs, toMs), { kept: null, to: new Date(toMs).toISOString() });
  t.like(cloud.report('db', fromMs), { kept: 1 });
});

test.serial(
  "a tenant's report has each shortfall and the time with no allocator, through a restart and a rename",
  async (t) => {
    const cloud = await start(t);
    t.like(cloud.report('db'), { kept: 1, shortfalls: { length: 0 } });
    cloud.reports.h2 = { isUnplugged: true };
    await cloud.pass(3);
    cloud.reports.h2 = {};
    await cloud.pass(2);
    const ended = cloud.report('db');
    t.true(isAbout(ended.brokenMs, 3) && ended.shortfalls[0].to !== null);
    await cloud.ask('POST /v1/tenants/:name/rename', { name: 'db', input: { name: 'data' } });

    await cloud.running.stop();
    await cloud.resume();
    await cloud.pass(5);
    const report = cloud.report('data');
    t.like(report, {
      from: ended.from,
      brokenMs: ended.brokenMs,
      shortfalls: [{ cause: 'unplugged', node: 'h2' }, { cause: 'unwatched' }],
    });
    t.true(report.unknownMs >= 3000 && report.kept > 0.05 && report.kept < 0.6);
  },
);
