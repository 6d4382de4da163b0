import test from 'ava';
import { SPEED_BPS } from '../support/labs.js';
import { sevenToTwo, threeTenants } from '../support/shares.js';

test('a lone tenant gets the link, and the others get their guarantee when they wake', async (t) => {
  const { lone, ...contests } = await threeTenants(SPEED_BPS, 3);
  t.log({ lone, ...contests });
  t.true(lone >= 0.95, `alone, it got ${lone} of the link`);
  for (const [name, { afterwards, bully }] of Object.entries(contests)) {
    t.true(Math.min(...afterwards, bully) >= 0.97, `${name}: ${afterwards} and ${bully} of their guarantees`);
  }
});

test('dedicated tenants split a link as they are owed, at a switch and at a host', async (t) => {
  const splits = await sevenToTwo(SPEED_BPS, 4);
  t.log(splits);
  for (const [place, { ratio, used }] of Object.entries(splits)) {
    t.true(Math.abs(ratio - 1) <= 0.05 && used >= 0.95, `${place}: ${ratio} of the split, on ${used} of the link`);
  }
});
