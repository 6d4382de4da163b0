// `qshare verify` and the monitor, on static switches with faults put into them. Racks: h1 h2 | h3 h4.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { CLI_PATH } from '../../dist/system/files.js';
import { attempt, run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { faultsOf } from '../support/faults.js';
import { startFlows, startLab, stopFlows } from '../support/labs.js';
import { longTest } from '../support/long.js';
import { inside } from '../support/sandbox.js';
import { until } from '../support/until.js';

const SPEED_BPS = process.env.QSHARE_GUEST ? 10e6 : 100e6;
const INTERVAL_MS = 2000;

async function start(t, options, driver = 'static') {
  const file = racksFile([2, 2], { speed: `${SPEED_BPS}bit`, device: { driver } });
  const lab = await startLab(file, [tenantOf('db', SPEED_BPS / 2, { h1: 1, h3: 1 })], {
    intervalMs: INTERVAL_MS,
    ...options,
  });
  t.teardown(lab.stop);
  const verify = async (...flags) => {
    const { status, stdout, stderr } = await attempt(process.execPath, [CLI_PATH, 'verify', '--json', ...flags], {
      env: lab.env,
    });
    const result = JSON.parse(stdout || t.fail(stderr));
    return {
      ...result,
      status,
      stderr,
      found: result.findings.map(({ kind, ports }) => `${kind} ${ports.toSorted()}`),
    };
  };
  return { lab, verify };
}

test('verify passes a healthy fabric, and names a switch that clears the DSCP with only a few probes', async (t) => {
  const { lab, verify } = await start(t);
  const sentBytes = async () =>
    JSON.parse(await run('ip', ['-n', lab.hosts.h1.netns, '-s', '-j', 'link', 'show', 'eth0']))[0].stats64.tx.bytes;
  const before = await sentBytes();
  t.like(await verify(), { status: 0, ok: true, stderr: '' });
  t.true((await sentBytes()) - before < 30_000);
  const healthy = await verify('--load');
  t.deepEqual([healthy.found, healthy.untested, healthy.status], [[], [], 0]);
  t.regex(healthy.stderr, /will fill 8 paths and overload 6 switch ports/);
  t.true(
    healthy.paths.every(
      ({ dscp, classes, speed }) => dscp === 'kept' && classes === 'apart' && speed > 0.85 * SPEED_BPS,
    ),
  );

  await (await faultsOf(lab, 'tor2')).clearDscp();
  const cleared = await verify();
  t.deepEqual([cleared.found, cleared.status], [['dscp-changed tor2:swp1,tor2:swp2,tor2:swp49'], 1]);
  await lab.kill('h4');
  t.like(await verify('--hosts', 'h1,h2'), { ok: true });
  t.is((await verify()).status, 1);
});

longTest('verify finds a switch that ignores the DSCP, swapped weights, and a slow link', async (t) => {
  const { lab, verify } = await start(t);
  const [tor1, tor2] = await Promise.all(['tor1', 'tor2'].map((name) => faultsOf(lab, name)));
  await Promise.all([tor1.swapWeights('swp49'), tor2.ignoreDscp()]);
  t.deepEqual((await verify('--load')).found.sort(), [
    'dscp-ignored tor2:swp1,tor2:swp2,tor2:swp49',
    'weights tor1:swp49',
  ]);
  await Promise.all([tor1.repair(), tor2.slowDown('swp2')]);
  t.deepEqual((await verify('--load')).found, ['slow tor2:swp2']);
});

longTest('verify finds a tunnel that does not copy the DSCP', async (t) => {
  const { lab, verify } = await start(t, { network: 'evpn' });
  const { netns } = lab.switches.tor1;
  const [{ ifname }] = JSON.parse(await run('ip', ['-n', netns, '-j', 'link', 'show', 'type', 'vxlan']));
  await run(...inside(netns, 'ip', 'link', 'set', ifname, 'type', 'vxlan', 'tos', '0'));
  const { found, findings } = await verify('--load');
  t.deepEqual(found, ['tunnel tor1:swp49']);
  t.regex(findings[0].fix, /tos inherit/);
});

longTest('verify passes live switches', async (t) => {
  const { found, ports } = await (await start(t, {}, 'linux')).verify('--load');
  t.deepEqual([found, ports.length], [[], 6]);
});

test('the monitor flags a tenant that a static switch starves, within two intervals', async (t) => {
  const { lab } = await start(t);
  const flows = await startFlows(
    { from: lab.vm('db', 'h1'), to: lab.vm('db', 'h3') },
    { from: lab.hosts.h2, to: lab.hosts.h4, streams: 8 },
  );
  t.teardown(() => stopFlows(...flows));
  await sleep(2.5 * INTERVAL_MS);
  t.like(await lab.tenant('db'), { verdict: 'met', shortfalls: 0 });
  const faults = await faultsOf(lab, 'tor1');
  // About the worst moment: the queue has stood not quite long enough when the hosts next report.
  await sleep(1.2 * INTERVAL_MS - (Date.now() % INTERVAL_MS));
  await faults.swapWeights('swp49');
  const startMs = performance.now();
  await until('it is flagged', async () => (await lab.tenant('db')).verdict === 'starved', 30_000, 20);
  t.log(`${Math.round(performance.now() - startMs)} ms`);
  t.true(performance.now() - startMs < 2 * INTERVAL_MS, `${performance.now() - startMs} ms`);
  t.regex((await lab.allocator.explain('db')).heldBackBy[0], /on the way from h1 to tor2:swp1 has a backlog/);
});
