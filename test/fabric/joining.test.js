// `init`, `invite`, `join` and `doctor`, on machines that have only their packages' settings.
import test from 'ava';
import { appendFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { run } from '../../dist/system/programs.js';
import { invite, keep, startCluster } from '../support/cluster.js';
import { inside } from '../support/sandbox.js';
import { until } from '../support/until.js';

const PATIENCE_MS = 90_000;
const flagsFor = ({ name }) => ['--host', name, '--speed', '100Mbit'];

async function init(t, host) {
  const invitation = await invite(t, host, 'init', ...flagsFor(host));
  host.start('allocator');
  await until('the allocator answers', () => host.ask('status').catch(() => false), PATIENCE_MS);
  return invitation;
}

test("invitations share port 7474 and expire apart, and a join keeps the operator's comments", async (t) => {
  const { pve1, pve2, pve3 } = (await startCluster(t, ['pve1', 'pve2', 'pve3'])).hosts;
  const first = await init(t, pve1);
  const [second, brief] = await Promise.all([invite(t, pve1, 'invite'), invite(t, pve1, 'invite', '--for', '1s')]);
  for (const { token } of [first, second, brief]) t.regex(token, /_7474_/);

  const comment = Buffer.from('# M\xfcller\n', 'latin1');
  const files = [`${pve1.folder}/fabric.yaml`, `${pve2.folder}/agent.yaml`];
  for (const file of files) appendFileSync(file, comment);
  await until('the brief one expires', () => Date.now() > Date.parse(brief.expires));
  t.regex((await pve2.setUp('join', brief.token, ...flagsFor(pve2))).stderr, /has expired/);
  t.like(await pve2.setUp('join', first.token, ...flagsFor(pve2)), { status: 0 });
  const { stdout } = await pve3.say('join', second.token, ...flagsFor(pve3), '--config-dir', pve3.folder);
  t.regex(stdout, /^Joined as pve3[^]*had to guess:\n {2}- pve3:eno1 leads to switch1/);
  for (const file of files) t.true(readFileSync(file).includes(comment), file);

  process.kill(second.pid);
  await until('its process has gone', () => !existsSync(`${pve1.folder}/invite.sock`));
  t.regex((await pve2.setUp('join', first.token, '--force', ...flagsFor(pve2))).stderr, /has expired/);

  keep(t, 'pve1', process.execPath, '-e', "require('net').createServer().listen(7474, '192.0.2.1')");
  const isRefused = async () => /7474: another program has it/.test((await pve1.setUp('invite', '--for', '1s')).stderr);
  await until('a port that is taken is named', isRefused);
});

test('a cluster with only IPv6 connects, and settings that would keep it from that are refused', async (t) => {
  const { pve1, pve2 } = (await startCluster(t, ['pve1', 'pve2'], { isIpv6: true })).hosts;
  const settings = `${pve1.folder}/allocator.yaml`;
  const packaged = readFileSync(settings, 'utf8');
  writeFileSync(settings, packaged.replace('tcp://*', 'tcp://0.0.0.0'));
  t.regex((await pve1.setUp('init', ...flagsFor(pve1))).stderr, /IPv4 alone.*agents: tcp:\/\/\*:7471/);
  t.false(existsSync(`${pve1.folder}/fabric.yaml`));
  writeFileSync(settings, packaged);

  const { token } = await init(t, pve1);
  t.like(await pve2.setUp('join', token, ...flagsFor(pve2)), { status: 0 });
  for (const host of [pve1, pve2]) host.start('agent');
  const areConnected = ({ hosts }) => hosts.length === 2 && hosts.every(({ responsive }) => responsive);
  await until('both hosts answer', async () => areConnected(await pve1.ask('status')), PATIENCE_MS);
  await pve1.enforce();
  t.like(await pve2.vms(), { connected: true, enforced: true, problems: { length: 0 } });
});

test('doctor passes in every mode, and fails with the cure behind a firewall', async (t) => {
  const { pve1, pve2 } = (await startCluster(t, ['pve1', 'pve2'])).hosts;
  await pve2.setUp('join', (await init(t, pve1)).token, ...flagsFor(pve2));
  for (const host of [pve1, pve2]) host.start('agent');
  const flags = ['--config', `${pve1.folder}/agent.yaml`, '--token-file', `${pve1.folder}/admin.token`];
  async function diagnosis(status, pattern) {
    let last;
    const isSo = async () => (last = await pve1.say('doctor', ...flags)).status === status && pattern.test(last.stdout);
    await until(`doctor ends with ${status}`, isSo, 30_000).catch(() => t.fail(last.stdout + last.stderr));
    return last.stdout;
  }

  t.regex(await diagnosis(0, /ok +agent +observing/), /ok +qdisc[^]*warn +mode +observe.*\n +fix: qshare mode enforce/);
  await pve1.ask('mode', 'off');
  t.regex(await diagnosis(0, /ok +agent +turned off/), /ok +qdisc/);
  await pve1.enforce();
  await diagnosis(0, /ok +agent +enforcing/);

  const rules = 'table inet wall { chain input { type filter hook input priority 0; udp dport 7472-7473 drop; }; }';
  await run(...inside('pve2', 'nft', rules));
  await diagnosis(1, /fail +agent .*pve2.*\(unheard\)\n +fix: .*7472[^]*fail +fabric .*\(unheard\)/);
});
