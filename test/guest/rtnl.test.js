// A shared tenant that has borrowed the link, while something else in the kernel holds RTNL.
import test from 'ava';
import { writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { blaster, startLab } from '../support/labs.js';
import { capture } from '../support/sandbox.js';
import { until } from '../support/until.js';

const SPEED_BPS = 10e6;
const GUARANTEE_BPS = 2e6;

test('rates are kept while RTNL is held for 900 ms, and fall to the guarantee if it is held for longer', async (t) => {
  await run('insmod', ['/run/guest/job/hold-rtnl.ko']);
  const file = racksFile([2], { speed: `${SPEED_BPS}bit`, device: { queues: 1 } });
  const lab = await startLab(file, [tenantOf('db', GUARANTEE_BPS, { h1: 1, h2: 1 })], { intervalMs: 4000 });
  t.teardown(lab.stop);
  const [from, to] = [lab.vm('db', 'h1'), lab.vm('db', 'h2')];
  t.teardown((await blaster(from, to, 0.8 * SPEED_BPS))());

  async function sendingBps() {
    const sent = async () => [(await lab.agent('h1').list()).vms[0].counters.txBytes, performance.now()];
    const [before, , after] = [await sent(), await sleep(500), await sent()];
    return (8000 * (after[0] - before[0])) / (after[1] - before[1]);
  }

  /** In guarantees: what arrives in the last 300 ms of the hold. */
  async function rateAtEndOf(holdMs) {
    const stop = await capture(to.netns, 'eth0', { filter: 'udp', bytes: 64 });
    await until('it has borrowed', async () => (await sendingBps()) > 3 * GUARANTEE_BPS, 40_000);
    await writeFile('/sys/module/hold_rtnl/parameters/ms', String(holdMs));
    const endMs = Date.now() - 30;
    const frames = (await stop()).filter(({ atMs }) => atMs > endMs - 300 && atMs <= endMs);
    return frames.reduce((bits, { wireLength }) => bits + 8 * wireLength, 0) / 0.3 / GUARANTEE_BPS;
  }
  const [brief, long] = [await rateAtEndOf(900), await rateAtEndOf(2500)];
  t.log({ brief, long });
  t.true(brief > 2.5);
  t.true(long > 0.8 && long < 1.2);
});
