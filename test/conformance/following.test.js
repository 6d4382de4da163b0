// Tenants with `vms: auto` and a `limit`, on  h1 ── tor1 ── h2.  The lab places one VM of each, and they then go over to auto.
import test from 'ava';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { blaster, ping, ratesOf, SPEED_BPS, startFlows, startLab, stopFlows } from '../support/labs.js';
import { until } from '../support/until.js';

const SPEED = SPEED_BPS / 2;
const LIMIT_BPS = 0.3 * SPEED;
let lab;
const path = (name, nth = 0) => ({ from: lab.vm(name, 'h1', nth), to: lab.vm(name, 'h2') });
const shopHas = (what, holds) => until(what, async () => holds(await lab.tenant('shop')));

test.before(async () => {
  const tenants = [tenantOf('shop', 0.1 * SPEED, { h1: 2, h2: 1 }), tenantOf('db', 0.7 * SPEED, { h1: 1, h2: 1 })];
  lab = await startLab(racksFile([2], { speed: `${SPEED}bit` }), tenants);
  await lab.allocator.resize('shop', { vms: 'auto', maxVms: 3, limit: LIMIT_BPS });
  await shopHas('its limit', ({ enforced }) => enforced);
});
test.after.always(() => lab?.stop());

test('TCP gets its limit and no more, and traffic that stays on the host has none', async (t) => {
  const flows = await startFlows(path('shop'));
  t.teardown(() => stopFlows(...flows));
  const [bps] = await ratesOf(flows, 4);
  const local = await startFlows({ from: lab.vm('shop', 'h1', 1), to: lab.vm('shop', 'h1') });
  t.teardown(() => stopFlows(...local));
  const [localBps] = await ratesOf(local, 1, 0.3);
  t.log(bps / LIMIT_BPS, localBps / LIMIT_BPS);
  t.true(bps > 0.9 * LIMIT_BPS && bps < 1.1 * LIMIT_BPS);
  t.true(localBps > 2 * LIMIT_BPS);
});

test('the limit covers a flood to another tenant, and the VM can still ping', async (t) => {
  const { from, to } = path('shop');
  const stranger = lab.vm('db', 'h2');
  const count = async () => {
    const [sent, received] = await Promise.all(['h1', 'h2'].map((host) => lab.agent(host).list()));
    const countersOf = ({ vms }, vm) => vms.find((each) => each.interface === vm.interface).counters;
    return { atMs: performance.now(), ...countersOf(sent, from), rxBytes: countersOf(received, stranger).rxBytes };
  };
  t.teardown((await blaster(from, stranger, 2 * LIMIT_BPS))());
  const { limitDrops } = await count();
  await until('it is over its limit', async () => (await count()).limitDrops > limitDrops);
  const before = await count();
  t.is((await ping(from, to.ip, '-c', '20', '-i', '0.1')).length, 20);
  const after = await count();
  const bps = (8000 * (after.rxBytes - before.rxBytes)) / (after.atMs - before.atMs);
  t.log(bps / LIMIT_BPS);
  t.true(bps > 0.9 * LIMIT_BPS && bps < 1.1 * LIMIT_BPS);
});

test('a VM with no place has best effort and its limit, takes nothing from the others, and is covered once it may be', async (t) => {
  const { interface: name, mac } = lab.vm('shop', 'h1', 1);
  await lab.agent('h1').detach(name);
  await shopHas('the place is freed', ({ vms }) => vms === 2);
  await lab.allocator.resize('shop', { maxVms: 2 });
  await lab.agent('h1').attach(name, 'shop', undefined, undefined, [mac]);
  await shopHas('it is uncovered', ({ uncovered }) => uncovered?.[0].vm === name);

  const extra = await startFlows({ ...path('shop', 1), streams: 16 });
  t.teardown(() => stopFlows(...extra));
  const [aloneBps] = await ratesOf(extra, 3);
  const flows = await startFlows(path('shop'), path('db'));
  t.teardown(() => stopFlows(...flows));
  const [shopBps, dbBps, extraBps] = await ratesOf([...flows, ...extra], 3, 1.5);
  t.log([aloneBps, shopBps, dbBps, extraBps].map((bps) => bps / SPEED));
  t.true(aloneBps > 0.9 * LIMIT_BPS && aloneBps < 1.1 * LIMIT_BPS);
  t.true(shopBps >= 0.97 * 0.1 * SPEED && dbBps >= 0.97 * 0.7 * SPEED && extraBps > 0.05 * SPEED);

  await lab.allocator.resize('shop', { maxVms: null, limit: null });
  await shopHas('it is covered', ({ vms, enforced }) => vms === 3 && enforced);
  stopFlows(...flows);
  t.true((await ratesOf(extra, 1))[0] > 2 * LIMIT_BPS);
});
