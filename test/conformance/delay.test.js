// What small flows wait for, on a link that is wholly reserved:  h1, h2 ── tor1 ── h3.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ipv4 } from '../support/frames.js';
import { ping, ratesOf, SPEED_BPS, startFlows, startLab, stopFlows } from '../support/labs.js';
import { flood } from '../support/sandbox.js';

const SHARES = { small: [0.05, 'h1'], sprayer: [0.45, 'h1'], victim: [0.45, 'h2'] };
/** A TCP flow with these ports has the same hash as pings between the same two VMs. */
const HASH_OF_PINGS = { sourcePort: 22648, port: 5201 };
const FRAME_BITS = 8 * 1200;
/** The sprayer's part, by reservation, of half of the system share. */
const ALLOWANCE_BPS = (0.025 * SPEED_BPS * 0.45) / 0.95;
let lab;
const path = (name) => ({ from: lab.vm(name, SHARES[name][1]), to: lab.vm(name, 'h3') });

async function readSprayer() {
  const { vms } = await lab.agent('h1').list();
  return { ...vms.find(({ tenant }) => tenant === 'sprayer').counters, atMs: performance.now() };
}

test.before(async () => {
  const tenants = Object.entries(SHARES).map(([name, [share, host]]) =>
    tenantOf(name, share * SPEED_BPS, { [host]: 1, h3: 1 }),
  );
  lab = await startLab(racksFile([3], { speed: `${SPEED_BPS}bit` }), tenants);
});
test.after.always(() => lab?.stop());

test("pings pass their own tenant's bulk, and a spray of small flows takes from nobody", async (t) => {
  const { from, to } = path('sprayer');
  // Each packet is short, and so ends its message. Full ones would make large flows, which soon stop asking to go express.
  const frames = Array.from({ length: 2000 }, (_, i) =>
    ipv4({ from: from.ip, to: to.ip, fromMac: from.mac, toMac: to.mac, length: 1186, port: 1000 + i }),
  );
  const flows = await startFlows({ ...path('small'), streams: 4, ...HASH_OF_PINGS }, path('victim'));
  t.teardown(() => stopFlows(...flows));
  t.teardown(flood(from.netns, 'eth0', (0.6 * SPEED_BPS) / FRAME_BITS, frames, 120));
  await sleep(1000);
  const before = await readSprayer();
  const [times, hostTimes, [, victimBps]] = await Promise.all([
    ping(path('small').from, path('small').to.ip, '-c', '40', '-i', '0.1'),
    ping(lab.hosts.h1, lab.hosts.h3.ip, '-c', '40', '-i', '0.1'),
    ratesOf(flows, 3),
  ]);
  const after = await readSprayer();
  const bpsOf = (counter) => ((after[counter] - before[counter]) * FRAME_BITS * 1000) / (after.atMs - before.atMs);
  const spray = { expressBps: bpsOf('expressPackets'), offeredBps: bpsOf('offeredPackets') };
  t.log({ times: String(times), hostTimes: String(hostTimes), victimBps, spray });
  // The tenant's own queue in the switch takes 60 ms or more.
  t.true(times.length === 40 && times[35] < 15);
  t.true(hostTimes.length === 40 && hostTimes[35] < 15);
  t.true(victimBps > 0.95 * 0.45 * SPEED_BPS);
  t.true(spray.offeredBps > 10 * ALLOWANCE_BPS, JSON.stringify(spray));
  t.true(spray.expressBps > 0.5 * ALLOWANCE_BPS && spray.expressBps < 1.25 * ALLOWANCE_BPS, JSON.stringify(spray));
});
