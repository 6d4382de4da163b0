// Tenants db and web send from h1 and h2 to h3, on one switch.
import test from 'ava';
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { serveLabPage } from '../../dist/lab/demo/web.js';
import { attempt, run } from '../../dist/system/programs.js';
import { qshare, scratch } from '../support/cli.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { blaster, startFlows, startLab, stopFlows } from '../support/labs.js';
import { inside, ip, tc } from '../support/sandbox.js';
import { freePorts, serverPath, startServer } from '../support/servers.js';
import { until } from '../support/until.js';

let lab;
const cli = (...words) => qshare(words, { env: lab.env });
const path = (name, host) => ({ from: lab.vm(name, host), to: lab.vm(name, 'h3') });
const shortfalls = async () => (await lab.allocator.list()).tenants.map((tenant) => tenant.shortfalls);

test.before(async () => {
  const tenants = [
    tenantOf('db', 50e6, { h1: 1, h3: 1 }),
    tenantOf('web', 30e6, { h2: 1, h3: 1 }),
    tenantOf('idle', 5e6, { h2: 1, h3: 1 }),
  ];
  lab = await startLab(racksFile([3], { speed: '100Mbit', device: { queues: 3 } }), tenants);
});
test.after.always(() => lab?.stop());

test('bursts that overflow their queues flag nobody', async (t) => {
  const starts = await Promise.all(
    [
      ['db', 'h1'],
      ['web', 'h2'],
    ].map(([name, host]) => blaster(lab.vm(name, host), lab.vm(name, 'h3'), 100e6)),
  );
  const verdicts = new Set();
  let drops = 0;
  for (let burst = 0; burst < 30; burst++) {
    const stops = starts.map((start) => start());
    await sleep(40 + ((burst * 37) % 160));
    await Promise.all(stops.map((stop) => stop()));
    await sleep((burst * 53) % 260);
    verdicts.add((await lab.tenant('db')).verdict);
    drops += (await lab.allocator.port('tor1:swp3')).queues.reduce((sum, queue) => sum + (queue.drops ?? 0), 0);
  }
  t.true(drops > 0 && verdicts.has('wanted-less'));
  t.deepEqual(await shortfalls(), [0, 0, 0]);
});

test('a real Prometheus scrapes the allocator and an agent, and promtool passes the metrics, the rules and the dashboard', async (t) => {
  const [file, [port]] = [scratch(t), await freePorts(1)];
  await lab.kill('h1');
  await lab.restart('h1', '--metrics', `unix:${file('metrics.sock')}`);
  // The daemons are in namespaces of their own, so each is reached through a relay to its socket.
  const targets = await Promise.all(
    [lab.env.QSHARE_API.slice('unix:'.length), file('metrics.sock')].map(
      async (socket) => new URL(await serveLabPage(socket)).host,
    ),
  );
  const config = {
    global: { scrape_interval: '250ms' },
    scrape_configs: [{ job_name: 'qshare', static_configs: [{ targets }] }],
  };
  startServer(t, serverPath('prometheus'), [
    `--config.file=${file('prometheus.yaml', config)}`,
    `--storage.tsdb.path=${file('data')}`,
    `--web.listen-address=127.0.0.1:${port}`,
  ]);
  const query = (expression) =>
    fetch(`http://127.0.0.1:${port}/api/v1/query?query=${encodeURIComponent(expression)}`)
      .then((answer) => answer.json())
      .then(
        ({ data }) => data.result,
        () => [],
      );

  const flows = await startFlows(path('db', 'h1'), path('web', 'h2'));
  t.teardown(() => stopFlows(...flows));
  await until(
    'both have been scraped',
    async () =>
      (
        await query(
          'rate(qshare_agent_sent_bytes_total{tenant="db"}[5s]) > 5e6 and on(tenant) qshare_tenant_rate_bytes_per_second > 6e6',
        )
      ).length,
  );
  for (const input of [(await cli('metrics')).stdout, await (await fetch(`http://${targets[1]}/metrics`)).text()]) {
    t.like(await attempt(serverPath('promtool'), ['check', 'metrics'], { input }), { status: 0, stderr: '' });
  }
  t.regex(await run(serverPath('promtool'), ['test', 'rules', 'test/fixtures/alerts.test.yaml']), /SUCCESS/);
  const names = readFileSync('monitoring/alerts.yaml', 'utf8').match(/qshare_\w+/g);
  const panels = JSON.parse(readFileSync('monitoring/grafana.json', 'utf8')).panels.map(({ targets: [{ expr }] }) =>
    expr.replaceAll('$tenant', '.*'),
  );
  for (const expression of [...names, ...panels]) t.not((await query(expression)).length, 0, expression);
});

test('wrong weights that cannot be repaired flag the starved tenant, and explain names the port', async (t) => {
  const flows = await startFlows(path('db', 'h1'), path('web', 'h2'));
  t.teardown(() => stopFlows(...flows));
  await until(
    'both have their guarantee',
    async () =>
      (await lab.allocator.list()).tenants.filter(({ verdict, queue }) => verdict === 'met' && queue === 'dedicated')
        .length === 2,
  );
  t.like((await lab.allocator.explain('idle')).binding, { score: 0, lostTo: { tenant: 'web' } });

  // From here on the switch takes writes to its classes and ignores them, as an ASIC can.
  const deaf = join(dirname(lab.env.QSHARE_LAB), 'bin/tc');
  writeFileSync(deaf, `#!/bin/sh\ngrep -v '^class replace' | PATH=\${PATH#*:} tc "$@"\n`);
  chmodSync(deaf, 0o755);
  await sleep(300);
  const { index } = (await lab.allocator.port('tor1:swp3')).queues.find(({ tenants }) => tenants[0] === 'db');
  await tc(
    lab.switches.tor1.netns,
    `class change dev swp3 parent 5153:1 classid 5153:1${index} htb rate 5mbit ceil 100mbit quantum 1514`,
  );
  await until('db is flagged', async () => (await shortfalls())[0] >= 2);
  t.deepEqual((await shortfalls()).slice(1), [0, 0]);
  const { stdout } = await cli('tenant', 'explain', 'db');
  t.log(stdout);
  t.regex(stdout, /^db wants its guarantee and is not getting it, at tor1:swp3\./);
  t.regex(stdout, /Tightest link: tor1:swp3[^]*web +30 Mbit\/s/);
  t.regex((await cli('top')).stdout, /1 starved[^]*\ndb +starved/);
});

test('doctor finds a foreign qdisc, a slow link, an unmanaged tap and a missing agent, each with its fix', async (t) => {
  const { netns } = lab.hosts.h2;
  const doctor = async (...flags) => {
    const { status, stdout } = await attempt(...inside(netns, 'qshare', 'doctor', '--json', '--host', 'h2', ...flags), {
      env: lab.env,
    });
    const troubles = JSON.parse(stdout).findings.filter((finding) => finding.status !== 'ok');
    t.true(
      troubles.every(({ fix }) => fix) && status === Number(troubles.some((finding) => finding.status === 'fail')),
    );
    return Object.fromEntries(troubles.map(({ check, detail }) => [check, detail]));
  };
  t.like(await doctor(), { qdisc: undefined, taps: undefined, agent: undefined, kernel: undefined });
  await ip(netns, 'tuntap add vnet7 mode tap');
  await tc(netns, 'qdisc replace dev eth0 root handle 7: tbf rate 1mbit burst 10k limit 10k');
  const file = scratch(t);
  const found = await doctor(
    '--fabric',
    file('fabric.json', racksFile([3], { speed: '40Gbit' })),
    '--config',
    file('agent.yaml', 'allocator: 127.0.0.1:9'),
  );
  for (const [check, pattern] of Object.entries({
    qdisc: /tbf/,
    taps: /vnet7/,
    'link speed': /10 Gbit\/s.*40 Gbit\/s/,
    reachability: /127.0.0.1:9/,
  }))
    t.regex(found[check], pattern);
  await lab.kill('h2');
  const without = await doctor('--config', file('agent.yaml', 'key: none.key'));
  for (const [check, pattern] of Object.entries({ agent: /is it running/, taps: /vnet7/, keys: /--allocator-key/ }))
    t.regex(without[check], pattern);
});
