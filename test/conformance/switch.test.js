// The Linux switch driver, in a namespace with two ports.
import test from 'ava';
import { plannedStates } from '../../dist/allocator/control/preview.js';
import { Ledger } from '../../dist/placement/ledger.js';
import { LinuxDriver } from '../../dist/switches/linux/driver.js';
import { run } from '../../dist/system/programs.js';
import { fabricOf, racksFile } from '../support/fabrics.js';
import { ethernet, ipv4, ipv6 } from '../support/frames.js';
import { ip, tc, wire } from '../support/sandbox.js';

const netns = `qshare-test-${process.pid}`;
const driverOf = (more) =>
  new LinuxDriver(fabricOf(racksFile([2], { device: { netns, ...more } })).switches.get('tor1'));
const driver = driverOf();
const show = (...words) => run('tc', ['-n', netns, '-s', ...words]);

function stateOf(weight, dscp = 7, speedBps = 1e9) {
  const queues = [
    { kind: 'system', weight: 5 },
    { kind: 'shared', weight: 95 - weight, dscp: 63, index: 0 },
    { kind: 'dedicated', weight, dscp, index: 1 },
  ];
  return { dscpPool: [7, 9, 63], controlDscp: 48, ports: ['swp1', 'swp2'].map((name) => ({ name, speedBps, queues })) };
}

/** Packets of 1,000 bytes or more through the system, stray, shared and dedicated classes. */
async function counts() {
  const listing = await show('class', 'show', 'dev', 'swp1');
  return ['2', '3', '10', '11'].map((minor) =>
    Math.floor(new RegExp(`htb 5153:${minor} .*\\n Sent (\\d+)`).exec(listing)[1] / 1000),
  );
}

test.beforeEach(async () => {
  await ip('', `netns add ${netns}`);
  await ip(
    netns,
    'link add swp1 type veth peer name swp2',
    ...['swp1', 'swp2'].flatMap((name) => [`link set dev ${name} addrgenmode none`, `link set dev ${name} up`]),
  );
});
test.afterEach.always(() => ip('', `netns del ${netns}`));

test('it applies, has nothing to apply again, and removes', async (t) => {
  const before = await run('tc', ['-n', netns, 'qdisc', 'show']);
  for (const speedBps of [1e6, 1e9, 400e9]) {
    t.deepEqual(await driver.apply(stateOf(70, 7, speedBps)), ['swp1', 'swp2']);
    t.deepEqual(await driver.apply(stateOf(70, 7, speedBps)), []);
  }
  await driver.remove();
  t.is(await run('tc', ['-n', netns, 'qdisc', 'show']), before);
});

test('packets find their queue by DSCP, and a change is made in place', async (t) => {
  const send = (dscp) =>
    wire(
      netns,
      ['send', 'swp1'],
      [ipv4, ipv6].flatMap((make) => [[], [0x8100]].map((vlans) => make({ dscp, vlans, length: 1000 }))),
    );
  await driver.apply(stateOf(70));
  for (const dscp of [48, 48, 0, 7, 9, 63]) await send(dscp);
  t.deepEqual(await counts(), [8, 8, 4, 4]);
  await driver.apply(stateOf(20, 9));
  for (const dscp of [7, 9, 9]) await send(dscp);
  t.deepEqual(await counts(), [8, 12, 4, 12]);
  t.regex(await show('class', 'show', 'dev', 'swp1'), /5153:11 .* rate 200Mbit/);
});

test("of frames that are not IP, only ARP and a bridge's own protocols ride in the system queue", async (t) => {
  await driver.apply(stateOf(70));
  const frame = (type, link) => ethernet(type, Buffer.alloc(1000), link);
  const toBridge = { toMac: '01:80:c2:00:00:02' };
  const control = [
    ...[[], [0x8100]].flatMap((vlans) => [frame(0x0806, { vlans }), frame(0x8035, { vlans })]),
    ...[0x8809, 0x88cc, 1000].map((type) => frame(type, toBridge)),
    ipv4({ dscp: 48, length: 1000 }),
  ];
  await wire(netns, ['send', 'swp1'], control);
  t.deepEqual(await counts(), [control.length, 0, 0, 0]);
  const bulk = [...[0x8864, 0x88cc, 1000].map((type) => frame(type, { broadcast: true })), frame(0x8864, toBridge)];
  await wire(netns, ['send', 'swp1'], bulk);
  t.deepEqual(await counts(), [control.length, bulk.length, 0, 0]);
});

test('a port whose default is the system queue is made anew', async (t) => {
  await tc(netns, 'qdisc replace dev swp1 root handle 5153: htb default 2');
  await driver.apply(stateOf(70));
  t.regex(await show('qdisc', 'show', 'dev', 'swp1'), / default 0x3 /);
});

test('it repairs drift, refuses a foreign qdisc, and writes the ports that it can', async (t) => {
  await driver.apply(stateOf(70));
  await tc(netns, 'class change dev swp2 classid 5153:11 htb rate 1mbit quantum 1514');
  t.deepEqual(await driver.apply(stateOf(70)), ['swp2']);

  await tc(netns, 'qdisc replace dev swp1 root handle 7: tbf rate 1mbit burst 10k limit 10k');
  await t.throwsAsync(driver.apply(stateOf(20)), { message: /swp1 has a tbf qdisc.*replaceQdisc/ });
  t.deepEqual(await driverOf({ replaceQdisc: true }).apply(stateOf(20)), ['swp1']);
});

test('a port is not held to a speed that is a guess', async (t) => {
  const file = racksFile([2], { speed: '1Mbit', device: { netns } });
  file.links[0].guessed = true;
  const fabric = fabricOf(file);
  const state = plannedStates(new Ledger(fabric), new Map())(fabric.switches.get('tor1'));
  await driver.apply(state);
  t.deepEqual(await driver.apply(state), []);
  const frames = Array(100).fill(ipv4({ length: 1000 }));
  for (const port of ['swp1', 'swp2']) await wire(netns, ['send', port], frames);
  const isBacklogged = async (port) => !/backlog 0b/.test(await show('qdisc', 'show', 'dev', port, 'root'));
  t.deepEqual(await Promise.all(['swp1', 'swp2'].map(isBacklogged)), [false, true]);
});
