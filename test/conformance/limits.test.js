// Tenants that are held to their guarantee, on  h1 ── tor1 ── h2  with no queue to lend.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { blaster, ping, ratesOf, startFlows, startLab, stopFlows } from '../support/labs.js';
import { longOnModuleTest } from '../support/long.js';
import { capture, inside, tc } from '../support/sandbox.js';

const LIMITS = { slow: 1e6, middling: 10e6, fast: 100e6 };
let lab;
const path = (name) => ({ from: lab.vm(name, 'h1'), to: lab.vm(name, 'h2') });

/** Of the VM's slowest connection, as the median of some seconds after a wait. */
async function roundTripMsOf({ netns }, waitMs) {
  await sleep(waitMs);
  const samples = [];
  while (samples.length < 7) {
    const sockets = await run(...inside(netns, 'ss', '--tcp', '--info', 'state', 'established'));
    samples.push(Math.max(...[...sockets.matchAll(/ rtt:([\d.]+)/g)].map(([, ms]) => Number(ms))));
    await sleep(200);
  }
  return samples.sort((a, b) => a - b)[3];
}

test.before(async () => {
  const tenants = Object.entries(LIMITS).map(([name, bps]) => tenantOf(name, bps, { h1: 1, h2: 1 }));
  lab = await startLab(racksFile([2], { device: { queues: 1 } }), tenants, { probing: 'off' });
  // Only acknowledgements come from the receiver, and copying them would take an emulated guest's last CPU.
  await tc(lab.vm('fast', 'h2').netns, 'qdisc del dev eth0 clsact');
});
test.after.always(() => lab?.stop());

longOnModuleTest('a long rest earns no large burst', async (t) => {
  const { from, to } = path('middling');
  const start = await blaster(from, to, 40e6);
  await sleep(2000);
  const stopCapture = await capture(to.netns, 'eth0', { filter: 'udp', bytes: 64 });
  const stop = start();
  await sleep(1800);
  await stop();
  const frames = await stopCapture();
  const bytes = frames
    .filter(({ atMs }) => atMs < frames[0].atMs + 1000)
    .reduce((sum, { wireLength }) => sum + wireLength, 0);
  t.true(bytes > 1e6 && bytes < 2e6, `${bytes} bytes in the first second`);
});

longOnModuleTest('a VM that saturates its limit can still ping', async (t) => {
  const { from, to } = path('middling');
  const flows = await startFlows({ from, to, streams: 4 });
  t.teardown(() => stopFlows(...flows));
  await sleep(1000);
  const times = await ping(from, to.ip, '-c', '20', '-i', '0.1');
  t.true(times.length === 20 && times[15] < 20, String(times));
});

for (const gso of [true, false]) {
  const declare = gso ? test : longOnModuleTest;
  declare(
    `TCP reaches limits of 1 and 100 Mbit/s ${gso ? 'with' : 'without'} GSO, never stalls, and keeps a short queue`,
    async (t) => {
      const names = ['slow', 'fast'];
      for (const { from } of names.map(path))
        await run(...inside(from.netns, 'ip', 'link', 'set', 'dev', 'eth0', 'gso_max_segs', gso ? '65535' : '1'));
      const flows = await startFlows(...names.map((name) => ({ ...path(name), sampleSeconds: 1 })));
      // What waited behind a loss in slow start is delivered late, and is a large part of a second at 1 Mbit/s.
      const [rates, roundTripMs] = await Promise.all([ratesOf(flows, 6, 1.9), roundTripMsOf(path('slow').from, 5000)]);
      t.true(roundTripMs > 0 && roundTripMs < 150, `a round trip takes ${roundTripMs} ms`);
      stopFlows(...flows);
      names.forEach((name, i) => {
        t.true(rates[i] > 0.9 * LIMITS[name] && rates[i] < 1.1 * LIMITS[name], `${name} got ${rates[i]}`);
        t.true(flows[i].samples.every((sample) => sample.bps > 0));
      });
    },
  );
}
