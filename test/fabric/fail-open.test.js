// Each level of switch, with each fault. On one switch:
//
//   h1 ─► h2         a host's own traffic
//   h3 ─► h4         the shared tenant "calm", later beside a flood from h1 and bulk from h2
//   h5 ─► outside    the Internet traffic of "site", later beside bulk from h2
import test from 'ava';
import { closeSync, existsSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';
import { watchArrivals } from '../support/arrivals.js';
import { qshare } from '../support/cli.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { blaster, startFlows, startLab, stopFlows } from '../support/labs.js';
import { DATAPATH, inside } from '../support/sandbox.js';
import { until } from '../support/until.js';

const SPEED_BPS = process.env.QSHARE_GUEST ? 10e6 : 100e6;
const OWED_BPS = 0.4 * SPEED_BPS;
const TENANTS = [
  tenantOf('calm', OWED_BPS, { h3: 1, h4: 1 }),
  tenantOf('bully', 0.2 * SPEED_BPS, { h1: 1, h4: 1 }),
  tenantOf('site', 1e5, { h5: 1 }, { outside: OWED_BPS }),
];
/** The live switch has no queue to lend, since a tenant that has one is never held back. */
const LEVELS = { live: { queues: 1, remote: true }, static: { driver: 'static' }, fifo: { driver: 'fifo' } };

const daemonsOf = (lab) => Object.keys(lab.daemons).filter((name) => lab.daemons[name].pid);
const othersOf = (lab) => daemonsOf(lab).filter((name) => name !== 'allocator');
const inTurn = async (names, act) => {
  for (const name of names) await act(name);
};

/** `revive` brings one daemon back. The allocator comes back first, so that it can be asked about the others. */
function everyDaemon(signal, revive) {
  return async (lab) => {
    for (const name of daemonsOf(lab)) process.kill(lab.daemons[name].pid, signal);
    return {
      areDaemonsDead: true,
      reviveAllocator: () => revive(lab, 'allocator'),
      heal: () => Promise.all(othersOf(lab).map((name) => revive(lab, name))),
    };
  };
}

function fill(path) {
  const file = openSync(path, 'w');
  try {
    for (const block = Buffer.alloc(1 << 16); ;) writeSync(file, block);
  } catch (error) {
    if (error.code !== 'ENOSPC') throw error;
  } finally {
    closeSync(file);
  }
}

const FAULTS = {
  'every daemon killed': everyDaemon('SIGKILL', (lab, name) => lab.restart(name)),
  'every daemon frozen': everyDaemon('SIGSTOP', (lab, name) => process.kill(lab.daemons[name].pid, 'SIGCONT')),
  'every daemon stopped cleanly': everyDaemon('SIGTERM', (lab, name) => lab.restart(name)),

  async "the agents' ports blocked"(lab) {
    const everywhere = (input) =>
      inTurn(Object.values(lab.hosts), ({ netns }) => run(...inside(netns, 'nft', '-f', '-'), { input }));
    await everywhere('table inet wall {\nchain in { type filter hook input priority 0; udp dport 7472-7473 drop; }\n}');
    return { heal: () => everywhere('delete table inet wall') };
  },

  async 'a full disk'(lab) {
    // An agent always writes when it starts, so these three are sure to meet the fault.
    const senders = ['h1', 'h3', 'h5'];
    fill('/run/filler');
    await Promise.all(senders.map((name) => lab.kill(name).then(() => lab.restart(name))));
    return { hostsWithFullDisk: senders, heal: () => rmSync('/run/filler') };
  },
};

/** A lab keeps every daemon's state and log in /run, so a small disk takes the place of that folder. */
async function mountSmallDisk(t) {
  const disk = mkdtempSync(`${tmpdir()}/qshare-disk-`);
  await run('mount', ['-t', 'tmpfs', '-o', 'size=32m', 'disk', disk]);
  if (existsSync('/run/guest')) await run('mount', ['--rbind', '--mkdir', '/run/guest', `${disk}/guest`]);
  await run('mount', ['--no-mtab', '--move', disk, '/run']);
  rmSync(disk, { recursive: true });
  t.teardown(() => run('umount', ['--lazy', '/run']));
}

async function startOnSmallDisk(t, device) {
  const speed = `${SPEED_BPS}bit`;
  const file = racksFile([5], { speed, device, gateways: { fw: {} } });
  file.links.push({ ends: ['fw:eth0', 'tor1:swp9'], speed });
  await mountSmallDisk(t);
  const lab = await startLab(file, TENANTS);
  t.teardown(lab.stop);
  return lab;
}

for (const [level, device] of Object.entries(LEVELS)) {
  test(`${level}: no fault holds an idle link back, or lets a guarantee fail in silence`, async (t) => {
    const lab = await startOnSmallDisk(t, device);
    const { h1, h2, h4 } = lab.hosts;
    const [calm, site] = [lab.vm('calm', 'h4'), lab.outside];
    // Its rival sends to the outside too, so this one is measured by its flow, and the others by their frames.
    const flows = await startFlows(
      { from: lab.vm('site', 'h5'), to: site, seconds: 900, sampleSeconds: 0.25 },
      { from: lab.vm('calm', 'h3'), to: calm, seconds: 900 },
    );
    t.teardown(() => stopFlows(...flows));
    const measure = await watchArrivals(t, [h2, calm, site]);
    const startFlood = await blaster(lab.vm('bully', 'h1'), lab.vm('bully', 'h4'), SPEED_BPS);
    const passesCheck = async () => (await qshare(['status', '--check'], { env: lab.env })).status === 0;

    for (const [fault, inflict] of Object.entries(FAULTS)) {
      const own = await startFlows({ from: h1, to: h2 });
      await until(`all is well before ${fault}`, passesCheck);
      const { areDaemonsDead, hostsWithFullDisk, reviveAllocator, heal } = await inflict(lab);
      await sleep(2000);
      const idleSince = measure();
      await sleep(1000);
      const idle = idleSince().map((bps) => bps / SPEED_BPS);
      stopFlows(...own);

      const stopFlood = startFlood();
      const bulk = await startFlows({ from: h2, to: h4, streams: 8 }, { from: h1, to: site, streams: 8 });
      await sleep(1000);
      const [fromMs, contendedSince] = [performance.now(), measure()];
      await sleep(2300);
      const kept = [contendedSince()[1], flows[0].meanBps(fromMs)].map((bps) => bps / OWED_BPS);
      await reviveAllocator?.();
      const holds = Math.min(...kept) >= 0.97;
      // On eBPF, rate control dies with the agent, and a fifo switch has nothing else.
      const mustHold = !(areDaemonsDead && level === 'fifo' && DATAPATH === 'bpf');
      const isExcused = !holds && !mustHold && !(await passesCheck());
      if (hostsWithFullDisk) {
        const reported = (await lab.allocator.status()).problemDetails.map(({ node, code }) => `${node} ${code}`);
        for (const host of hostsWithFullDisk) t.true(reported.includes(`${host} disk`), String(reported));
        t.false(await passesCheck());
      }
      stopFlows(...bulk);
      await stopFlood();
      await heal();

      const [idleText, keptText] = [idle, kept].map((shares) => shares.map((share) => share.toFixed(3)).join(' '));
      t.log(`${fault}: idle ${idleText}, contended ${keptText}`);
      t.true(Math.min(...idle) >= 0.95, `${fault}: the host, the tenant and the upload had ${idleText} of the link`);
      t.true(holds || isExcused, `${fault}: the tenant and the upload had ${keptText} of their guarantees`);
    }
    await until('all is well after the last fault', passesCheck);
  });
}
