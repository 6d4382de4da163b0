// Ten tenants and seven queues, on  h1 ── tor1 ── h2.
import test from 'ava';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { decode } from '../support/frames.js';
import { blaster, startLab } from '../support/labs.js';
import { capture } from '../support/sandbox.js';
import { until } from '../support/until.js';

const NAMES = Array.from({ length: 10 }, (_, i) => `t${i}`);
const SHARED_DSCP = 63;

/** The dedicated classes of tor1:swp2, and the DSCP that leads to each. */
async function dedicatedQueues(netns) {
  const listing = await run('tc', ['-n', netns, 'filter', 'show', 'dev', 'swp2']);
  return [...listing.matchAll(/fh 1:(\w+):\w+ .*flowid \w+:(1[1-9])/g)].map(([, bucket, minor]) => ({
    minor,
    dscp: parseInt(bucket, 16),
  }));
}

test('queues follow demand, and no packet enters another tenant’s', async (t) => {
  // Six DSCPs for six queues, so a tenant that is promoted must take over both from one that is demoted.
  const file = racksFile([2], { speed: '4Mbit', dscpPool: '1-6,62,63', expressShare: 0 });
  const lab = await startLab(
    file,
    NAMES.map((name) => tenantOf(name, 300e3, { h1: 1, h2: 1 })),
    { promotion: 'periodic' },
  );
  t.teardown(lab.stop);
  const { netns } = lab.switches.tor1;
  const starts = await Promise.all(
    NAMES.map((name) => blaster(lab.vm(name, 'h1'), lab.vm(name, 'h2'), 1e6, { length: 1000 })),
  );
  // A trickle keeps every tenant's tag on the wire, busy or not.
  for (const name of NAMES) t.teardown((await blaster(lab.vm(name, 'h1'), lab.vm(name, 'h2'), 30e3, { length: 60 }))());

  const stopCapture = await capture(netns, 'swp2', { filter: 'udp port 9', bytes: 64, direction: 'out' });
  for (const busy of [NAMES.slice(4), NAMES.slice(0, 6), [...NAMES.slice(0, 3), ...NAMES.slice(7)]]) {
    const stops = busy.map((name) => starts[NAMES.indexOf(name)]());
    const holders = await until(`${busy} hold the queues`, async () => {
      const { tenants } = await lab.allocator.list();
      const dedicated = tenants.filter(({ queue }) => queue === 'dedicated');
      return String(dedicated.map(({ name }) => name)) === String(busy) && dedicated;
    });
    const queues = await dedicatedQueues(netns);
    t.deepEqual(queues.map(({ dscp }) => dscp).sort(), holders.map(({ dscp }) => dscp).sort());
    t.is(new Set(queues.map(({ minor }) => minor)).size, 6);
    await Promise.all(stops.map((stop) => stop()));
  }

  // A DSCP leads to one queue. Once a new tenant's packet has it, the old one's must not, until its next turn.
  const turns = new Map();
  for (const frame of await stopCapture()) {
    const { dscp, source } = decode(frame);
    if (dscp >= SHARED_DSCP - 1) continue;
    const list = turns.get(dscp) ?? turns.set(dscp, []).get(dscp);
    if (list.at(-1)?.source !== source) list.push({ source, firstMs: frame.atMs });
    list.at(-1).lastMs = frame.atMs;
  }
  const gapsMs = [...turns.values()].flatMap((list) => list.slice(1).map((turn, i) => turn.firstMs - list[i].lastMs));
  t.log(`${gapsMs.length} handovers, the closest ${Math.min(...gapsMs).toFixed(0)} ms apart`);
  t.true(gapsMs.length >= 11);
  // Two tenants in one queue would leave it interleaved, a few milliseconds apart.
  t.true(Math.min(...gapsMs) >= 25);
});
