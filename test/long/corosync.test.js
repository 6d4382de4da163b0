// Real corosync on three hosts, with no service declared for it. A node that loses its quorum would be fenced.
import test from 'ava';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { scratch } from '../support/cli.js';
import { ipv4 } from '../support/frames.js';
import { startFlows, stopFlows } from '../support/labs.js';
import { OpenCloud } from '../support/open-cloud.js';
import { flood, inside, macOf } from '../support/sandbox.js';
import { SERVERS, startServer } from '../support/servers.js';
import { until } from '../support/until.js';

const SPEED_BPS = process.env.QSHARE_GUEST ? 20e6 : 1e9;
const TROUBLE =
  /Token has not been received|A processor failed|link: \d+ is down|Retransmit List|non-primary component/;

/** The token's timeout is a third of the default. */
function configOf(nodes, folder) {
  const listed = nodes.map(({ ip }, i) => `node {\n ring0_addr: ${ip}\n nodeid: ${i + 1}\n name: n${i + 1}\n}`);
  return [
    'totem {\n version: 2\n cluster_name: lab\n token: 1000\n token_coefficient: 0\n}',
    'logging {\n to_stderr: yes\n to_syslog: no\n}',
    'quorum {\n provider: corosync_votequorum\n}',
    `system {\n state_dir: ${folder}\n sched_rr: no\n move_to_root_cgroup: no\n}`,
    `nodelist {\n${listed.join('\n')}\n}\n`,
  ].join('\n');
}

function startCorosync(t, nodes, { netns }) {
  const file = scratch(t);
  const libraries = ['lib', 'usr/lib'].flatMap((lib) =>
    readdirSync(join(SERVERS, lib)).map((folder) => join(SERVERS, lib, folder)),
  );
  // Each has a /run of its own, for its lock file.
  const command = ['sh', '-c', 'mount -t tmpfs run /run && exec "$@"', 'sh', join(SERVERS, 'usr/sbin/corosync')];
  return startServer(t, ...inside(netns, ...command, '-f', '-c', file('corosync.conf', configOf(nodes, file('.')))), {
    env: { ...process.env, LD_LIBRARY_PATH: libraries.join(':') },
  });
}

test("corosync keeps its quorum for a minute, beside its hosts' own bulk, a flood and a busy tenant", async (t) => {
  const cloud = await OpenCloud.start(SPEED_BPS);
  t.teardown(cloud.lab.stop);
  await cloud.cast({ busy: [0.3, ['h2', 'h4']] });
  const { h1, h2, h4 } = cloud.hosts;
  const daemons = [h1, h2, h4].map((node, _, nodes) => startCorosync(t, nodes, node));
  await until('all three are members', () => daemons.every(({ log }) => /Members\[3\]/.test(log())), 30_000).catch(
    (error) => (t.log(daemons[0].log()), Promise.reject(error)),
  );
  await sleep(3000);
  const quietLengths = daemons.map(({ log }) => log().length);

  const flows = await startFlows(
    { from: h2, to: h4, streams: 4 },
    { from: cloud.vm('busy', 'h2'), to: cloud.vm('busy', 'h4'), streams: 8 },
  );
  t.teardown(() => stopFlows(...flows));
  const [fromMac, toMac] = await Promise.all([h1, h4].map(({ netns }) => macOf(netns, 'qs-bridge')));
  const frame = ipv4({ from: h1.ip, to: h4.ip, fromMac, toMac, length: 1486 });
  t.teardown(flood(h1.netns, 'qs-bridge', (0.3 * SPEED_BPS) / 8 / frame.length, [frame], 70));
  await sleep(60_000);

  t.true(flows.reduce((sum, flow) => sum + flow.meanBps(0), 0) > 0.6 * SPEED_BPS);
  for (const [i, { log, pid }] of daemons.entries()) {
    t.notRegex(log().slice(quietLengths[i]), TROUBLE);
    t.notThrows(() => process.kill(pid, 0));
  }
});
