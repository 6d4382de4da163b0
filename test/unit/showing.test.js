// What the commands print: the mode, who sends what, and what a tenant's terms leave out.
import test from 'ava';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { usage } from '../support/clocked-allocator.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { until } from '../support/until.js';

const link = (txBps, rxBps) => [{ name: 'eth0', txBps, rxBps, speedBps: 1e9 }];
const db = tenantOf('db', 300e6, { h1: 1, h2: 1 });

/** `reports` has, by host, what its agent reports five times a second. */
async function start(t, fabric, reports = {}, flags = []) {
  const allocator = await startAllocator(t, fabric, { flags: ['--interval', '200ms', ...flags] });
  for (const name of Object.keys(fabric.hosts)) {
    const agent = scriptedAgent(t, allocator, name);
    const { report } = agent;
    agent.report = () => report({ links: link(0, 0), ...reports[name] });
    const timer = setInterval(() => agent.state && agent.report(), 200);
    t.teardown(() => clearInterval(timer));
  }
  const { client } = allocator;
  await until('the agents are heard', async () => (await client.status()).hosts.every(({ responsive }) => responsive));
  const settle = () =>
    until('no change is on its way', async () =>
      (await client.list()).tenants.every(({ health }) => health !== 'pending'),
    );
  return { ...allocator, settle, text: async (...words) => (await allocator.cli(...words)).stdout };
}

const fifoFile = (racks, more) => racksFile(racks, { device: { driver: 'fifo' }, ...more });

test('in observe, status and top show who sends what and which port is full, and no tenant is enforced', async (t) => {
  const reports = {
    h1: { links: link(700e6, 0), tenants: [usage('db', 100e6, 0), usage('lab', 0, 0, { bestEffortBps: 600e6 })] },
    h2: { links: link(0, 980e6), tenants: [usage('db', 0, 100e6), usage('lab', 0, 600e6)] },
    h3: { links: link(280e6, 0), others: { controlBps: 1e6, hostBps: 249e6, unidentifiedBps: 30e6 } },
  };
  const { client, cli, text } = await start(t, fifoFile([1, 2]), reports, ['--first-mode', 'observe']);
  t.is((await cli('status', '--check')).status, 0);
  await client.add(db);
  for (const stdout of [await text('status'), await text('top')]) {
    t.regex(stdout, /^Mode: observe\./);
    t.regex(stdout, /\ndb .* observed/);
    t.regex(stdout, /\nlab +pool, no tenant +600 Mbit\/s +600 Mbit\/s\n/);
    t.regex(stdout, /\nh3 +host's own +250 Mbit\/s[^]*\ndb +tenant +100 Mbit[^]*\nh3 +host's other guests +30 Mbit/);
    t.regex(stdout, /\ntor2:swp1 .*980 Mbit\/s of 1 Gbit\/s/);
  }
  t.deepEqual((await client.status()).traffic.fullPorts, [
    { port: 'tor2:swp1', to: 'h2:eth0', speed: 1e9, used: 980e6, measured: true },
  ]);
  t.like(await client.show('db'), { enforced: false, health: 'broken', gaps: [{ code: 'observing' }] });
  t.like(await cli('status', '--check'), { status: 1 });
  t.regex(await text('status'), /What to do\nobserving: Run "qshare mode enforce"/);
  t.regex(await client.metrics(), /^qshare_sender_sent_bytes_per_second{name="lab",kind="pool"} 75000000$/m);
  t.regex((await cli('verify')).stderr, /run "qshare mode enforce" first/);

  reports.h1.links = link(950e6, 0);
  reports.h3.links = link(30e6, 0);
  await until('the port between the switches is full', async () =>
    /\ntor1:swp49 +tor2:swp49 +about 950 Mbit/.test(await text('status')),
  );
});

test('a host that is off voids its own tenants, and others only at a port that is full', async (t) => {
  const reports = { h1: { tenants: [usage('db', 50e6, 0)] } };
  const { client, text, settle } = await start(t, racksFile([3], { device: { driver: 'static' } }), reports);
  await client.addAll([db, tenantOf('web', 100e6, { h2: 1, h3: 1 })]);
  await client.setMode({ mode: 'off', host: 'h3' });
  await settle();
  t.like((await client.list()).tenants, [
    { health: 'enforced' },
    { health: 'broken', gaps: [{ code: 'off', node: 'h3' }] },
  ]);
  t.regex(await text('status'), /\nh3 +ok, off/);
  reports.h2 = { links: link(0, 990e6) };
  const { gaps } = await until('db is touched', () => client.show('db').then((shown) => !shown.enforced && shown));
  t.like(gaps, [{ state: 'unknown', code: 'crowded', node: 'h3' }]);
});

test('a tenant of one VM is told that nothing is reserved, and what to buy', async (t) => {
  const { text, settle } = await start(t, fifoFile([2], { speed: '10Gbit' }));
  const advice = /reserves nothing[^]*unreserved: .*qshare tenant resize NAME --outside RATE/;
  t.regex(await text('tenant', 'add', 'solo', '--vms', '1', '--guarantee', '50Gbit'), advice);
  await settle();
  for (const words of [['status'], ['tenant', 'show', 'solo'], ['tenant', 'explain', 'solo']]) {
    const stdout = await text(...words);
    t.regex(stdout, advice);
    t.regex(stdout, /nothing (is )?reserved/i);
    t.notRegex(stdout, /dedicated|enforced/);
  }
  await until('its record has it', async () =>
    /^Nothing was reserved for solo/.test(await text('tenant', 'report', 'solo')),
  );
});

for (const [code, { gateways, state, reason }] of Object.entries({
  'bare-gateway': { gateways: { fw1: { agent: false } }, state: 'inbound not covered', reason: 'inbound direction' },
  'no-gateway': { state: 'outside not covered', reason: 'neither direction' },
})) {
  test(`with ${code}, status, top, explain and the report say which direction is not covered`, async (t) => {
    const fabric = fifoFile([2], { gateways });
    if (gateways) fabric.links.push({ ends: ['fw1:eth0', 'tor1:swp48'], speed: '1Gbit' });
    const { client, text, settle } = await start(t, fabric);
    await client.add({ name: 'site', vms: 1, guarantee: 1e6, outside: 300e6 });
    await settle();
    t.like(await client.show('site'), { notCovered: [{ code, voids: 'coverage' }] });
    await until('its record has it', async () => (await client.report('site')).notCovered.length);
    for (const command of ['status', 'top']) t.regex(await text(command), new RegExp(`\nsite .*${state}`));
    for (const words of [['status'], ['tenant', 'explain', 'site'], ['tenant', 'report', 'site']]) {
      const stdout = await text(...words);
      t.regex(stdout, new RegExp(`${reason} of "outside".*\\[${code}]`));
      t.notRegex(stdout, /asking for less/);
    }
  });
}

test('explain says when a tenant is at its limit', async (t) => {
  const reports = { h1: { tenants: [usage('db', 50e6, 0, { limitDrops: 0 })] } };
  const { client, text } = await start(t, fifoFile([2]), reports);
  await client.add({ ...db, limit: 400e6 });
  t.notRegex(await text('tenant', 'explain', 'db'), /"limit"/);
  reports.h1.tenants = [usage('db', 390e6, 0, { limitDrops: 70 })];
  await until('it is said', async () =>
    /Held back by[^]*at its "limit" of 400 Mbit\/s for each VM, on h1/.test(await text('tenant', 'explain', 'db')),
  );
});
