import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { watchArrivals } from '../support/arrivals.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ping, startFlows, startLab, stopFlows } from '../support/labs.js';

const SPEED_BPS = 100e6;

test('no kill or restart takes a tenant under its guarantee, or loses a packet', async (t) => {
  const owed = { own: 0.35, one: 0.28, two: 0.28, probe: 0.02 };
  const from = { own: 'h1', one: 'h1', two: 'h2', probe: 'h2' };
  const tenants = Object.keys(owed).map((name) =>
    tenantOf(name, Math.round(owed[name] * SPEED_BPS), { [from[name]]: 1, h3: 1 }),
  );
  const lab = await startLab(
    racksFile([3], { speed: `${SPEED_BPS}bit`, device: { queues: 2, remote: true } }),
    tenants,
  );
  t.teardown(lab.stop);
  const names = ['own', 'one', 'two'];
  const flows = await startFlows(
    ...names.map((name) => ({
      from: lab.vm(name, from[name]),
      to: lab.vm(name, 'h3'),
      streams: name === 'own' ? 16 : 2,
    })),
  );
  t.teardown(() => stopFlows(...flows));
  const measure = await watchArrivals(
    t,
    names.map((name) => lab.vm(name, 'h3')),
  );
  await sleep(1500);
  const all = ['allocator', 'h1', 'h2', 'h3', 'tor1'];
  for (const victims of [...all.map((name) => [name]), all]) {
    const ratesSince = measure();
    const pings = ping(lab.vm('probe', 'h2'), lab.vm('probe', 'h3').ip, '-c', '125', '-i', '0.02');
    await Promise.all(victims.map((name) => lab.kill(name)));
    await sleep(1200);
    await Promise.all(victims.map((name) => lab.restart(name)));
    // The pings can end before a slow restart has given the pairs their lanes again.
    await sleep(700);
    t.is((await pings).length, 125, victims.join());
    const shares = ratesSince().map((bps, i) => bps / SPEED_BPS / owed[names[i]]);
    t.log(victims.join(), shares.map((share) => share.toFixed(3)).join(' '));
    t.true(Math.min(...shares) >= 0.97, `without ${victims}: ${shares}`);
  }
});
