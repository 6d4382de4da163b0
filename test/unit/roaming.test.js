import test from 'ava';
import { playRoaming } from '../support/roaming-vms.js';

const SEEDS = process.env.QSHARE_LONG ? 1000 : 15;

test('through starts, stops, moves and lost messages, nothing is overbooked, and the VMs that run end up covered', async (t) => {
  t.timeout(SEEDS * 5000);
  const totals = {};
  for (let seed = 1; seed <= SEEDS; seed++)
    for (const [key, count] of Object.entries(await playRoaming(seed))) totals[key] = (totals[key] ?? 0) + count;
  t.log(totals);
  t.true(Object.values(totals).every((count) => count > SEEDS));
});
