// The debug kernel's silence means something only if it finds the bugs that test/support/variants.js plants.
import test from 'ava';
import { availableParallelism } from 'node:os';
import { KmodDatapath } from '../../dist/agent/datapath/kmod.js';
import { leakedObjects } from '../support/kmemleak.js';
import { HOST, rateMapOf, SIBLING, STRAY, TENANT } from '../support/module.js';
import { kernelComplaints } from '../support/sandbox.js';

const datapath = await KmodDatapath.open();
const complaints = async () => (await kernelComplaints()).join('\n');

test('it has two CPUs, so that races can happen', (t) => {
  t.is(availableParallelism(), 2);
});

// This comes before the other bugs, because KASAN's report turns lockdep off.
test('lockdep reports a lock inversion', async (t) => {
  await datapath.setHost(HOST);
  await datapath.setTenant(TENANT);
  await datapath.setVm({ ifindex: STRAY, tenant: TENANT.name, label: 'vm' });
  t.is(await complaints(), '');
  await datapath.readVms();
  t.regex(await complaints(), /possible circular locking dependency/);
});

test('UBSAN reports a shift that is too long, and kmemleak a leak', async (t) => {
  await datapath.setRateMap(rateMapOf(1e6));
  for (let i = 0; i < 5; i++) await datapath.setAddresses([SIBLING]);
  t.regex(await complaints(), /UBSAN: shift-out-of-bounds/);
  t.regex((await leakedObjects()).join(), /\[qshare\]/);
});

test('KASAN reports a use after free', async (t) => {
  await datapath.deleteVm(STRAY);
  t.regex(await complaints(), /KASAN: slab-use-after-free in qs_vm_delete/);
});
