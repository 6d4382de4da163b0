import test from 'ava';
import { playSchedule } from '../support/protocol-world.js';

const SCHEDULES = process.env.QSHARE_LONG ? 3000 : 60;

async function play() {
  let tagged = 0;
  for (let seed = 1; seed <= SCHEDULES; seed++) tagged += (await playSchedule(seed, { changesModes: true })).tagged;
  return tagged;
}

test.serial(
  `${SCHEDULES} schedules with changes of mode among their faults keep invariants 1, 5, 6, 7 and 10`,
  async (t) => {
    t.timeout(30 * 60_000);
    t.true((await play()) > 50 * SCHEDULES);
  },
);
