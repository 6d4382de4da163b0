// What tenants with a number of VMs and those with `vms: auto` have in common, on a simulated clock.
import test from 'ava';
import { ClockedAllocator } from '../support/clocked-allocator.js';
import { racksFile } from '../support/fabrics.js';
import { uuidOf } from '../support/libvirt.js';

const KINDS = { counted: { vms: 2, hosts: { h1: 1, h2: 1 } }, auto: { vms: 'auto' } };
const guest = (n) => ({ tenant: 'db', id: `${uuidOf(n)}/nic`, domain: { id: uuidOf(n), sinceMs: n } });

/** Starts db on h1 and h2, and gives a function that restarts the VM of h2 on h3. */
async function start(t, size, others = []) {
  const file = racksFile([4], { device: { driver: 'none' } });
  const allocator = await ClockedAllocator.start(t, file, [{ name: 'db', guarantee: '300Mbit', ...size }, ...others]);
  allocator.reports = { h1: { vms: [guest(1)] }, h2: { vms: [guest(2)] } };
  await allocator.pass(2);
  const move = () => {
    Object.assign(allocator.reports, { h2: { vms: [] }, h3: { vms: [guest(2)] } });
    return allocator.pass(7);
  };
  return { allocator, move };
}

for (const [kind, size] of Object.entries(KINDS)) {
  test.serial(`${kind}: a VM that moves to a full host gets its place once there is room`, async (t) => {
    const rival = { name: 'rival', vms: 2, guarantee: '800Mbit', hosts: { h3: 1, h4: 1 } };
    const { allocator, move } = await start(t, size, [rival]);
    await move();
    t.like(allocator.show('db'), { uncovered: [{ host: 'h3' }] });
    await allocator.ask('DELETE /v1/tenants/:name', { name: 'rival' });
    await allocator.pass(3);
    t.deepEqual(allocator.show('db').hosts, { h1: 1, h3: 1 });
  });

  test.serial(`${kind}: a VM that moves while the disk is full gets its place once that can be stored`, async (t) => {
    const { allocator, move } = await start(t, size);
    allocator.disk.isFull = true;
    await move();
    t.like(allocator.show('db'), { hosts: { h2: 1 }, uncovered: [{ host: 'h3' }] });
    allocator.disk.isFull = false;
    await allocator.pass(2);
    t.deepEqual(allocator.show('db').hosts, { h1: 1, h3: 1 });
  });
}

test.serial('a VM that reboots keeps its place from one that waits, also through a reload', async (t) => {
  const file = racksFile([3], { device: { driver: 'none' } });
  const db = { name: 'db', vms: 'auto', guarantee: '300Mbit', maxVms: 2 };
  const allocator = await ClockedAllocator.start(t, file, [db], { keepPlaceMs: 3_600_000 });
  const run = async (host, ...numbers) => {
    allocator.reports[host] = { vms: numbers.map(guest) };
    await allocator.pass(2);
    return allocator.show('db');
  };
  const resize = (maxVms) => allocator.ask('PATCH /v1/tenants/:name', { name: 'db', input: { maxVms } });
  await run('h1', 5);
  await run('h2', 6);
  t.regex((await run('h3', 1)).uncovered[0].reason, /would have 3 VMs, and its maxVms is 2/);
  await run('h2');
  await allocator.running.reload(false);
  await allocator.pass(3);
  t.like(await run('h2', 6), { hosts: { h1: 1, h2: 1, h3: undefined }, uncovered: { length: 1, 0: { host: 'h3' } } });
  await t.throwsAsync(resize(1), { message: /would have 2 VMs, and its maxVms is 1/ });
  await resize(null);
  await allocator.pass(1);
  t.deepEqual([allocator.show('db').hosts, allocator.show('db').uncovered], [{ h1: 1, h2: 1, h3: 1 }, undefined]);
});

test.serial('a VM that moves to a host with no room breaks its promise until there is some', async (t) => {
  const pair = (name, guarantee, hosts) => ({ name, vms: 2, guarantee, hosts });
  const tenants = [pair('db', 400e6, { h1: 1, h2: 1 }), pair('full', 600e6, { h3: 1, h4: 1 })];
  const allocator = await ClockedAllocator.start(t, racksFile([4], { device: { driver: 'static' } }), tenants);
  allocator.reports = { h1: { vms: [guest(1)] }, h2: { vms: [guest(2)] } };
  await allocator.pass(2);
  t.is(allocator.show('db').health, 'enforced');
  Object.assign(allocator.reports, { h1: { vms: [] }, h3: { vms: [guest(1)] } });
  await allocator.pass(2);
  t.like(allocator.show('db'), { health: 'broken', uncovered: [{ host: 'h3', vm: guest(1).id }] });
  await allocator.ask('DELETE /v1/tenants/:name', { name: 'full' });
  await allocator.pass(2);
  t.deepEqual([allocator.show('db').health, allocator.show('db').hosts], ['enforced', { h2: 1, h3: 1 }]);
});
