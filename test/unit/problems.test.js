// The table of problems, and what each does to a tenant's health.
import test from 'ava';
import { allocatorFamilies } from '../../dist/allocator/observe/metrics.js';
import { overviewOf } from '../../dist/allocator/observe/overview.js';
import { statusSchema } from '../../dist/protocol/api/answers.js';
import { PROBLEMS } from '../../dist/protocol/problems/problem.js';
import { OtherRevision } from '../../dist/protocol/revision.js';
import { expose } from '../../dist/system/exposition.js';
import { ClockedAllocator, usage } from '../support/clocked-allocator.js';
import { racksFile, tenantOf } from '../support/fabrics.js';

const db = tenantOf('db', 300e6, { h1: 1, h2: 1 });
const web = tenantOf('web', 100e6, { h2: 1, h3: 1 });
const start = (t, driver, racks = [4], tenants = [db, web]) =>
  ClockedAllocator.start(t, racksFile(racks, { device: { driver } }), tenants);
const healths = (cloud) => ['db', 'web'].map((name) => cloud.show(name).health);
const codesOf = (list) => list.map(({ code }) => code);

test.serial('every code in the table gives the health that it promises, and shows its cure', async (t) => {
  const cloud = await start(t, 'static');
  const states = { guarantee: 'broken', certainty: 'unknown', change: 'pending' };
  for (const [code, { voids, cure, failsCheck = false }] of Object.entries(PROBLEMS)) {
    t.regex(cure, /^[A-Z].*\.$/, code);
    cloud.reports.h1 = { problems: [{ code, message: 'it is amiss' }] };
    await cloud.pass(1);
    const health = states[voids] ?? 'enforced';
    t.deepEqual(healths(cloud), [health, 'enforced'], code);
    const gaps = states[voids] ? [{ state: health, code, node: 'h1', reason: 'h1: it is amiss', cure }] : [];
    t.like(cloud.show('db'), { enforced: !states[voids], gaps: { ...gaps, length: gaps.length } }, code);
    const status = statusSchema.parse(await cloud.status());
    t.like(status.problemDetails[0], { code, voids, cure, node: 'h1' }, code);
    t.deepEqual(status.hosts[0].problems, ['it is amiss']);
    t.is(status.ok, !failsCheck && health !== 'broken' && health !== 'unknown', code);
    t.like(await overviewOf(cloud.running.view, { search: '', limit: 5 }), { problemDetails: [{ code, cure }] }, code);
    const metrics = await expose(await allocatorFamilies(cloud.running.view));
    t.true(metrics.includes(`qshare_problems{code="${code}",voids="${voids}",node="h1"} 1`), code);
    t.true(metrics.includes(`qshare_problem_cure_info{code="${code}",cure=`), code);
    t.is(metrics.includes(`qshare_tenant_gaps{tenant="db",code="${code}"} 1`), health !== 'enforced', code);
  }
});

test.serial("a problem of one tenant's leaves the host's others enforced", async (t) => {
  const cloud = await start(t, 'fifo');
  cloud.reports.h2 = { problems: [{ code: 'undeclared-mac', message: 'vnet0 has another MAC', tenant: 'web' }] };
  await cloud.pass(1);
  t.deepEqual(healths(cloud), ['enforced', 'broken']);
});

test.serial('agents that cannot hear each other touch the tenants that have both, unless one is dead', async (t) => {
  const cloud = await start(t, 'static');
  cloud.reports.h2 = { problems: [{ code: 'unheard', message: 'no answer on UDP 7472 and 7473', peers: ['h1'] }] };
  await cloud.pass(1);
  t.deepEqual(healths(cloud), ['unknown', 'enforced']);
  t.regex(cloud.show('db').gaps[0].reason, /7472/);
  t.false((await cloud.status()).ok);
  cloud.silent.add('h1');
  await cloud.pass(5);
  t.deepEqual(codesOf((await cloud.status()).problemDetails), ['silent']);
});

test.serial('an agent of another revision fails the check, and is named, even with no tenant', async (t) => {
  const cloud = await start(t, 'static');
  cloud.silent.add('h4');
  await cloud.pass(5);
  t.true((await cloud.status()).ok);
  cloud.running.hear('h4', new OtherRevision('the agent on h4', 1));
  const { ok, problemDetails } = await cloud.status();
  t.deepEqual([ok, codesOf(problemDetails)], [false, ['revision']]);
  t.regex(problemDetails[0].message, /upgrade the agent on h4/);
});

test.serial('on fifo, a silent host counts only against a tenant that wants a port that is full', async (t) => {
  const cloud = await start(t, 'fifo');
  const receive = (dbBps, rx) => {
    cloud.reports.h1 = { tx: dbBps, tenants: [usage('db', dbBps, 0)] };
    cloud.reports.h2 = { rx, tenants: [usage('db', 0, dbBps), usage('web', 0, 0)] };
    return cloud.pass(5);
  };
  cloud.silent.add('h4');
  await receive(50e6, 400e6);
  await receive(350e6, 980e6);
  t.deepEqual(healths(cloud), ['enforced', 'enforced']);
  t.like(cloud.report('db'), { kept: 1 });

  await receive(50e6, 980e6);
  t.deepEqual(healths(cloud), ['unknown', 'enforced']);
  t.like(cloud.show('db'), { gaps: [{ code: 'crowded', cause: 'silent', node: 'h4' }] });
  t.false((await cloud.status()).ok);
  t.true(cloud.report('db').unknownMs >= 4000 && cloud.report('db').unknownMs <= 6000);
  t.like(cloud.report('web'), { kept: 1 });
});

test.serial('a port between fifo switches counts as full when the hosts beyond it may have filled it', async (t) => {
  const cloud = await start(t, 'fifo', [2, 3], [tenantOf('db', 300e6, { h1: 1, h3: 1 })]);
  cloud.silent.add('h2');
  cloud.reports.h1 = { tx: 50e6, tenants: [usage('db', 50e6, 0)] };
  cloud.reports.h3 = { rx: 50e6, tenants: [usage('db', 0, 50e6)] };
  await cloud.pass(5);
  t.is(cloud.show('db').health, 'enforced');
  cloud.reports.h4 = cloud.reports.h5 = { rx: 460e6 };
  await cloud.pass(1);
  t.regex(cloud.show('db').gaps[0].reason, /^h2 does not answer.*tor1:swp49 may be full/);
});

test.serial('status tells when a sender with no agent fills a fifo port, and not when a host does', async (t) => {
  const cloud = await start(t, 'fifo');
  cloud.reports.h1 = { tx: 50e6, tenants: [usage('db', 50e6, 0)] };
  cloud.reports.h2 = { rx: 980e6, tenants: [usage('db', 0, 50e6)] };
  cloud.reports.h4 = { tx: 930e6 };
  await cloud.pass(1);
  t.like(await cloud.status(), { ok: true, problemDetails: { length: 0 } });

  cloud.reports.h4 = {};
  await cloud.pass(1);
  const { ok, problemDetails } = await cloud.status();
  t.like(problemDetails, [{ code: 'flooded', node: 'tor1:swp2' }]);
  t.regex(problemDetails[0].message, /leads to h2.*no agent put at least 930 Mbit/);
  t.deepEqual([ok, healths(cloud)], [false, ['unknown', 'enforced']]);
});

test.serial("an idle tenant is not starved by what its neighbour's probes find", async (t) => {
  const cloud = await start(t, 'static', [2], [db, tenantOf('idle', 100e6, { h1: 1, h2: 1 })]);
  const stuck = ['h2'];
  cloud.reports.h1 = { tx: 3e6, tenants: [usage('db', 3e6, 0, { stuck }), usage('idle', 700, 0, { stuck })] };
  await cloud.pass(3);
  t.like(cloud.show('db'), { verdict: 'starved', health: 'broken' });
  t.like(cloud.show('idle'), { verdict: 'wanted-less', health: 'enforced', shortfalls: 0 });
  t.like(cloud.report('idle'), { kept: 1 });
});
