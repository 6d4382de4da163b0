// Packets that lose their identity on the way through a host, on  h1 ── tor1 ── h2  with Open vSwitch as each one's bridge.
// Only the guest's kernel has WireGuard and Open vSwitch. A service matches both, to tempt the host.
import test from 'ava';
import { run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { decode, ipv4 } from '../support/frames.js';
import { ping, startLab } from '../support/labs.js';
import { capture, inside, ip, macOf, wire } from '../support/sandbox.js';
import { useOvs } from '../support/servers.js';

const [WIREGUARD_PORT, CONTROL_DSCP] = [51820, 48];
let lab, from, h1, h2;

test.before(async () => {
  useOvs();
  const services = { tempting: { match: { udp: [9, WIREGUARD_PORT] }, guarantee: '1Mbit' } };
  lab = await startLab(racksFile([2], { speed: '10Mbit', services }), [tenantOf('db', 1e6, { h1: 1, h2: 1 })], {
    network: 'ovs',
  });
  [from, { h1, h2 }] = [lab.vm('db', 'h1'), lab.hosts];
});
test.after.always(() => lab?.stop());

async function unidentified() {
  return (await lab.agent('h1').list()).classes.find(({ kind }) => kind === 'unidentified').counters.txPackets;
}

/** The DSCPs of the large packets that leave h1 while `send` runs, and how many it counted as unidentified. */
async function watch(send) {
  const before = await unidentified();
  const stop = await capture(lab.switches.tor1.netns, 'swp1', { filter: 'udp and greater 900' });
  await send();
  return { dscps: (await stop()).map((frame) => decode(frame).dscp), counted: (await unidentified()) - before };
}

test('a packet that takes an OVS upcall is best effort and counted, and never control or a service', async (t) => {
  const [fromMac, toMac] = await Promise.all([h1, h2].map(({ netns }) => macOf(netns, 'qs-bridge')));
  const { dscp } = await lab.tenant('tempting');
  // Each has MACs that OVS has no flow for.
  const frames = [
    ipv4({ fromMac: from.mac, toMac, from: h1.ip, to: h2.ip, dscp, length: 1000 }),
    ipv4({ fromMac, toMac: '02:00:00:00:00:09', from: h1.ip, to: h2.ip, dscp: CONTROL_DSCP, length: 1000 }),
  ];
  const { dscps, counted } = await watch(() => wire(from.netns, ['send', 'eth0'], frames));
  t.deepEqual(dscps, [0, 0]);
  t.true(counted >= 2);
});

test('a VM that is routed through WireGuard is best effort and counted, and never control or a service', async (t) => {
  const secrets = await Promise.all([h1, h2].map(() => run('wg', ['genkey'])));
  const publics = await Promise.all(secrets.map((input) => run('wg', ['pubkey'], { input })));
  for (const [i, [near, far]] of [
    [h1, h2],
    [h2, h1],
  ].entries()) {
    await ip(near.netns, 'link add wg0 up type wireguard', `address add 172.31.0.${i + 1}/24 dev wg0`);
    const config = `[Interface]\nPrivateKey=${secrets[i]}ListenPort=${WIREGUARD_PORT}\n[Peer]\nPublicKey=${publics[1 - i]}AllowedIPs=0.0.0.0/0\nEndpoint=${far.ip}:${WIREGUARD_PORT}\n`;
    await run(...inside(near.netns, 'sh', '-c', 'cat | wg setconf wg0 /dev/stdin'), { input: config });
  }
  await run(...inside(h1.netns, 'tee', '/proc/sys/net/ipv4/ip_forward'), { input: '1' });
  await ip(from.netns, `route add 172.31.0.0/24 via ${h1.ip}`);
  await ip(h2.netns, `route add ${from.ip}/32 dev wg0`);
  await ping(from, '172.31.0.2', '-c', '2', '-i', '0.5');

  const { dscps, counted } = await watch(async () =>
    t.is((await ping(from, '172.31.0.2', '-c', '5', '-i', '0.1', '-s', '1000')).length, 5),
  );
  t.deepEqual(dscps, Array(5).fill(0));
  t.true(counted >= 5);
});
