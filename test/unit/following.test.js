// What tenants with a number of VMs and those with `vms: auto` have in common, on a simulated clock.
import test from 'ava';
import { remove } from '../../dist/allocator/tenants/edits.js';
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
    await allocator.running.admissions.transact((now, draft) => remove(now, draft, 'rival'));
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
