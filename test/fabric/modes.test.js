// The three modes from end to end, under traffic. tor1 is driven by the allocator, and the other switches by agents.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { decode, ethernet, ipv4, ipv6 } from '../support/frames.js';
import { SPEED_BPS, startFlows, startLab, stopFlows } from '../support/labs.js';
import { capture, inside, kernelComplaints, wire } from '../support/sandbox.js';
import { useOvs } from '../support/servers.js';
import { until } from '../support/until.js';

// Only the guest's kernel is sure to have Open vSwitch.
if (process.env.QSHARE_GUEST) useOvs();

const RESTORE_MS = 2000;
const LINK_BPS = SPEED_BPS / 5;
const GUESTS_DSCPS = [0, 1, 7, 46, 48, 63];

const QUEUES = "tc qdisc show | grep -v '^qdisc clsact'";
const HOOKS =
  'tc qdisc show; for link in $(ls /sys/class/net); do tc filter show dev $link egress; tc filter show dev $link ingress; done';
const FORWARDING = "nft list ruleset; ip rule; ip -6 rule; ip route show table all | grep -v 'proto kernel' || true";

/** By node, what the shell commands print there. */
async function read(nodes, script) {
  const readOne = async ([name, { netns }]) => [name, await run(...inside(netns, 'sh', '-c', script))];
  return Object.fromEntries(await Promise.all(Object.entries(nodes).map(readOne)));
}

const settingsOf = async ({ hosts, switches }, ofHosts = HOOKS) => ({
  ...(await read(hosts, ofHosts)),
  ...(await read(switches, `tc qdisc show; ${FORWARDING}`)),
});

async function start(t, { mode, network, spines = 0, driver = 'linux' }) {
  const file = racksFile([2, 1], { speed: `${LINK_BPS}bit`, spines, device: { driver, remote: true } });
  file.switches.tor1.remote = false;
  const tenants = [tenantOf('db', LINK_BPS / 4, { h1: 1, h3: 1 }), tenantOf('web', LINK_BPS / 4, { h2: 1, h3: 1 })];
  const lab = await startLab(file, tenants, { mode, network });
  t.teardown(() => lab.stop());
  return lab;
}

/** Resolves with how long every host and switch took to follow. */
async function setMode(t, lab, mode, host) {
  const startMs = performance.now();
  const { hosts, switches } = await lab.allocator.setMode({ mode, host });
  t.deepEqual(
    [...hosts, ...switches].filter(({ followed }) => !followed),
    [],
  );
  return performance.now() - startMs;
}

/** Sends frames of several kinds from one VM, and gives them with what has reached the other. */
async function carry(from, to) {
  const link = { fromMac: from.mac, toMac: to.mac };
  const sent = [
    ...GUESTS_DSCPS.flatMap((dscp) => [
      ipv4({ ...link, from: from.ip, to: to.ip, dscp, ecn: 2, length: 1500 }),
      ipv6({ ...link, dscp }),
    ]),
    ethernet(0x8864, Buffer.alloc(600), link),
  ];
  const stop = await capture(to.netns, 'eth0', { filter: 'udp src port 9 or ether proto 0x8864' });
  await wire(from.netns, ['send', 'eth0'], sent);
  return { sent, arrived: await stop() };
}

async function assertUntouched(t, lab) {
  const { sent, arrived } = await carry(lab.vm('db', 'h1'), lab.vm('db', 'h3'));
  const hex = (frames) => frames.map((frame) => frame.toString('hex')).sort();
  t.deepEqual(hex(arrived), hex(sent));
}

const LAYOUTS = {
  bridged: { network: 'bridged' },
  pinned: { network: 'routed', spines: 2 },
  ...(process.env.QSHARE_GUEST && { 'Open vSwitch': { network: 'bridged', driver: 'ovs' } }),
};

for (const [name, layout] of Object.entries(LAYOUTS)) {
  test.serial(`${name}: observe changes nothing, and off restores all within two seconds under traffic`, async (t) => {
    const lab = await start(t, { ...layout, mode: 'off' });
    const [found, foundQueues] = [await settingsOf(lab), await settingsOf(lab, QUEUES)];
    t.notRegex(Object.values(found).join(), /qshare|5153:|proto 81/);
    const flowOf = (tenant, host) => ({ from: lab.vm(tenant, host), to: lab.vm(tenant, 'h3'), tcpBps: 0.7 * LINK_BPS });
    const flows = await startFlows(flowOf('db', 'h1'), flowOf('web', 'h2'));
    t.teardown(() => stopFlows(...flows));
    function untilBothFlow() {
      const sinceMs = performance.now();
      return until('both connections carry on', () => flows.every((flow) => flow.meanBps(sinceMs) > LINK_BPS / 5));
    }

    await setMode(t, lab, 'observe');
    await until('what db sends is counted', async () => (await lab.tenant('db')).usage.tx > LINK_BPS / 2);
    t.deepEqual(await settingsOf(lab, QUEUES), foundQueues);
    if (layout.network === 'bridged') await assertUntouched(t, lab);

    await setMode(t, lab, 'enforce');
    await lab.untilDedicated('db');
    const enforcing = await settingsOf(lab);
    t.deepEqual(
      Object.keys(found).filter((node) => enforcing[node] === found[node]),
      [],
    );
    if (layout.spines) await until('trees are pinned', async () => /proto 81/.test((await settingsOf(lab)).tor2));
    await untilBothFlow();

    const tookMs = await setMode(t, lab, 'off');
    t.deepEqual(await settingsOf(lab), found);
    const { ovsdb } = JSON.parse(readFileSync(lab.description.fabric, 'utf8')).switches.tor1;
    if (ovsdb) t.is(await run('ovs-vsctl', [`--db=unix:${ovsdb}`, 'list', 'QoS']), '');
    t.log(`off took ${Math.round(tookMs)} ms`);
    t.true(tookMs < RESTORE_MS);
    if (layout.network === 'bridged') await assertUntouched(t, lab);
    await untilBothFlow();
    t.deepEqual(await kernelComplaints(), []);
  });
}

test.serial(
  'a host that observes alone cannot choose its queue, and whoever missed off follows on return',
  async (t) => {
    const lab = await start(t, { mode: 'enforce', network: 'bridged' });
    await setMode(t, lab, 'observe', 'h1');
    const { arrived } = await carry(lab.vm('db', 'h1'), lab.vm('db', 'h3'));
    const dscps = arrived.filter((frame) => frame.readUInt16BE(12) !== 0x8864).map((frame) => decode(frame).dscp);
    t.deepEqual(
      dscps.sort((a, b) => a - b),
      [...Array(10).fill(0), 46, 46],
    );

    await Promise.all(['h3', 'tor2'].map((name) => lab.kill(name)));
    const { hosts, switches } = await lab.allocator.setMode({ mode: 'off' });
    const late = [...hosts, ...switches].filter(({ followed }) => !followed).map(({ name }) => name);
    const withQShare = async () =>
      Object.entries(await settingsOf(lab)).flatMap(([name, text]) => (/qshare|5153:/.test(text) ? name : []));
    t.deepEqual([late, await withQShare()], Array(2).fill(['h3', 'tor2']));

    await Promise.all(['h3', 'tor2'].map((name) => lab.restart(name)));
    await until('both have followed', async () => isDeepStrictEqual(await withQShare(), []));
    await assertUntouched(t, lab);
  },
);

test.serial('a reload gives back the ports and the switches that leave the fabric', async (t) => {
  const file = racksFile([2, 2], { speed: `${LINK_BPS}bit`, device: { remote: true } });
  file.switches.tor1.remote = false;
  const lab = await startLab(file, [tenantOf('db', LINK_BPS / 4, { h1: 1, h3: 1 })]);
  t.teardown(() => lab.stop());
  async function reloadWith(change, queued) {
    const stated = JSON.parse(readFileSync(lab.description.fabric, 'utf8'));
    writeFileSync(lab.description.fabric, JSON.stringify({ ...stated, ...change(stated) }));
    await lab.allocator.reload();
    const listing = () => read(lab.switches, "tc qdisc show | awk '/htb 5153: / { print $5 }' | sort | xargs");
    await until(`the ports with queues are ${queued}`, async () =>
      isDeepStrictEqual(await listing(), { tor1: `${queued}\n`, tor2: `${queued}\n` }),
    );
  }
  await reloadWith(
    ({ hosts: { h1, h3 }, links }) => ({ hosts: { h1, h3 }, links: links.filter(({ ends }) => !/h[24]:/.test(ends)) }),
    'swp1 swp49',
  );
  await t.notThrowsAsync(reloadWith(() => ({ switches: { tor1: { driver: 'fifo' }, tor2: { driver: 'fifo' } } }), ''));
});

test.serial(
  'enforce is refused behind a firewall, even straight from off, and allowed once that is open',
  async (t) => {
    const file = racksFile([2], { speed: `${LINK_BPS}bit`, device: { driver: 'fifo' } });
    const lab = await startLab(file, [tenantOf('db', LINK_BPS / 4, { h1: 1, h2: 1 })], { mode: 'off' });
    t.teardown(() => lab.stop());
    const nft = (commands) => run(...inside(lab.hosts.h2.netns, 'nft', commands));
    await nft('add table inet wall; add chain inet wall in { type filter hook input priority 0; }');
    await nft('add rule inet wall in udp dport 7472-7473 drop');
    await t.throwsAsync(lab.allocator.setMode({ mode: 'enforce' }), {
      message: /h1: no agent answers from h2 on UDP 7472 and 7473 \(unheard\)\n +Allow UDP/,
    });
    await nft('delete table inet wall');
    await setMode(t, lab, 'enforce');
  },
);
