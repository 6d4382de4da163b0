// Static and fifo switches, as far as they can be tested without traffic.
import test from 'ava';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { OUTWARD_PAIR } from '../../dist/agent/datapath/lanes.js';
import { Arbiter } from '../../dist/agent/fifo/arbiter.js';
import { BestEffortSender } from '../../dist/agent/fifo/best-effort-sender.js';
import { borrowersOf, claimsOf } from '../../dist/agent/fifo/claims.js';
import { fairLevels } from '../../dist/agent/fifo/fair-levels.js';
import { Excess } from '../../dist/agent/hose/excess.js';
import { Arbiters, mapOf } from '../../dist/allocator/peers/arbiters.js';
import { admitAndBind, plan } from '../../dist/binding/plan.js';
import { qshare, scratch } from '../support/cli.js';
import { fabricOf, pairsFile, racksFile, SEEDED, tenantOf } from '../support/fabrics.js';
import { total } from '../support/invariants.js';

for (const driver of ['static', 'fifo']) {
  test(`a ${driver} switch can have 85% of a link reserved, lends no queue, and needs no pins`, (t) => {
    const fabric = fabricOf(racksFile([1, 1], { spines: 2, device: { driver, queues: 4 } }));
    const { tenants, ports } = plan(fabric, [
      tenantOf('a', 850e6, { h1: 1, h2: 1 }),
      tenantOf('b', 1e6, { h1: 1, h2: 1 }),
    ]);
    t.like(tenants, [{ admitted: true, queue: 'shared', paths: 'all' }, { admitted: false }]);
    const weightsOf = (planned) => planned.map(({ queues }) => queues.map(({ weight, dscp }) => [weight, dscp]));
    t.deepEqual(weightsOf(ports), weightsOf(plan(fabric, []).ports));
    t.throws(() => fabricOf(racksFile([1], { device: { driver, remote: true } })), { message: /has no agent/ });
  });
}

test('in a mixed fabric, a tenant that keeps to live switches still has a queue, and never the DSCP of excess', (t) => {
  const file = racksFile([2, 1], { dscpPool: '1-4' });
  file.switches.tor2.driver = 'static';
  const tenants = [
    { h1: 1, h2: 1 },
    { h1: 1, h2: 1 },
    { h1: 1, h3: 1 },
  ].map((hosts, i) => tenantOf(`t${i}`, 1e6, hosts));
  t.deepEqual(
    plan(fabricOf(file), tenants).tenants.map(({ dscp }) => dscp),
    [1, 4, 4],
  );
});

test('every format names each port and class, can be undone, and is refused for a switch that is not static', async (t) => {
  const file = racksFile([1, 1], { gateways: { fw: {} }, device: { driver: 'static' } });
  file.links.push({ ends: ['fw:eth0', 'tor1:swp48'], speed: '1Gbit' });
  file.switches.tor2.driver = 'fifo';
  const path = scratch(t)('fabric.json', file);
  const config = (...flags) => qshare(['fabric', 'config', path, '--switch', ...flags]);
  const expected = {
    table: [/reserved +90 +63/, /enters by swp48 to 0/, /VXLAN/],
    linux: [/dev swp49 .* rate 900000000bit/, /device "swp48"/, /vxlan tos inherit/],
    switchdev: [
      /swp1 default-prio 0 dscp-prio 48:6 63:5 61:0 59:1/,
      /swp48 .* 63:0/,
      /quanta 1500 27000 900 600 priomap 2 3 2 2 2 1 0 2/,
    ],
    nvue: [
      /dscp 63 switch-priority 5/,
      /traffic-class 5 bw-percent 90/,
      /swp48 acl qshare-ipv6 inbound/,
      /dscp action copy/,
    ],
    eos: [
      /qos map dscp 63 to traffic-class 5/,
      /tx-queue 5\n +no priority\n +bandwidth percent 90/,
      /swp48\n.*\n +service-policy/,
    ],
  };
  for (const [format, patterns] of Object.entries(expected)) {
    const { stdout } = await config('tor1', '--format', format);
    for (const pattern of [...patterns, /To undo it/]) t.regex(stdout, pattern);
  }
  t.regex((await config('tor1', '--format', 'NVUE', '--undo')).stdout, /^nv unset interface swp1/);
  for (const [flags, message] of [
    [['tor2'], /needs no configuration/],
    [['tor9'], /no switch called/],
    [['tor1', '--format', 'ios'], /not one of/],
  ]) {
    const { status, stderr } = await config(...flags);
    t.is(status, 2);
    t.regex(stderr, message);
  }
});

test('fair levels overload no port, and leave no demand short unless it crosses a full port where nobody has more', (t) => {
  const demand = fc.record({
    hops: fc.uniqueArray(fc.nat(4), { minLength: 1, maxLength: 3 }).map((ports) => ports.map((port) => [port, 1])),
    weight: fc.integer({ min: 1, max: 9 }),
    wantBps: fc.oneof(fc.integer({ min: 1, max: 60 }), fc.constant(Infinity)),
  });
  const property = fc.property(fc.array(demand, { maxLength: 12 }), (demands) => {
    const rooms = [100, 100, 50, 200, 80];
    const levels = fairLevels(rooms, demands);
    const rateOf = ({ hops, weight, wantBps }) => Math.min(wantBps, ...hops.map(([port]) => weight * levels[port]));
    const on = (port) => demands.filter(({ hops }) => hops.some(([each]) => each === port));
    const loads = rooms.map((_, port) => total(on(port).map(rateOf)));
    assert(loads.every((load, port) => load <= rooms[port] + 1e-6));
    for (const one of demands.filter((each) => rateOf(each) < each.wantBps - 1e-6)) {
      const isFirstAt = (port) =>
        on(port).every((other) => rateOf(other) / other.weight <= rateOf(one) / one.weight + 1e-6);
      assert(one.hops.some(([port]) => loads[port] > rooms[port] - 1e-6 && isFirstAt(port)));
    }
  });
  fc.assert(property, { ...SEEDED, numRuns: 500 });
  t.pass();
});

/** Each host claims in turn, for some rounds. Gives the last budgets in Mbit/s, and the most that was ever promised at once. */
function arbitrate(file, tenants, claims) {
  const arbiter = new Arbiter();
  arbiter.configure(mapOf(admitAndBind(fabricOf(file), tenants).ledger));
  const budgets = {};
  let mostBps = 0;
  for (let round = 0; round < 5; round++) {
    for (const [host, { sending = [], ...rest }] of Object.entries(claims)) {
      const [budget] = arbiter.answer(host, { sending, unknownBps: 0, scatteredBps: 0, ...rest }, 1000 + 100 * round);
      if (budget) budgets[host] = budget[2] === null ? Infinity : Math.round(budget[2] / 1e6);
      mostBps = Math.max(mostBps, total(Object.values(budgets)));
    }
  }
  return { budgets, most: mostBps };
}

const FIFO = { device: { driver: 'fifo' } };
const hungry = (to, weight, isBestEffort = false, sentBps = 0) => ({
  sending: [[to, isBestEffort, weight, 0, 0, sentBps]],
});

test('an arbiter divides a port by weight, gives best effort half of what is unreserved, and lends nothing twice', (t) => {
  const tenants = [tenantOf('a', 400e6, { h1: 1, h4: 1 }), tenantOf('b', 100e6, { h2: 1, h4: 1 })];
  const claims = { h1: hungry('h4', 400e6), h2: hungry('h4', 100e6), h3: hungry('h4', 1, true) };
  const { budgets, most } = arbitrate(racksFile([4], FIFO), tenants, claims);
  t.deepEqual(budgets, { h1: 507, h2: 127, h3: 317 });
  // Until the first has been told to give way, the others have only what they are owed.
  t.is(most, 1000 + 100 + 250);
});

test('an arbiter leaves room for what arrives from nobody, and holds scattered traffic to the port that it fills', (t) => {
  const file = racksFile([4], FIFO);
  t.deepEqual(arbitrate(file, [], { h4: { unknownBps: 600e6 }, h1: hungry('h4', 10e6) }).budgets, { h1: 350 });
  const sprayed = arbitrate(file, [], {
    h4: { unknownBps: 600e6, scatteredBps: 600e6 },
    h1: hungry('h4', 500e6),
    h2: hungry('?', 1, true, 600e6),
  });
  t.deepEqual(sprayed.budgets, { h1: 500, h2: 500 });
});

test('an arbiter holds nothing back for a port that it is not known to cross', (t) => {
  const file = racksFile([2, 2], { ...FIFO, gateways: { fw: {} } });
  file.links.push({ ends: ['fw:eth0', 'tor1:swp9'], speed: '200Mbit' });
  const download = { unknownBps: 600e6 };
  t.deepEqual(arbitrate(file, [], { h2: download, h1: hungry('?', 1, true, 600e6) }).budgets, { h1: Infinity });
  t.deepEqual(arbitrate(file, [], { h4: download, h1: hungry('h3', 1, true) }).budgets, { h1: 1000 });
  t.deepEqual(arbitrate(file, [], { h1: hungry('>', 1, true) }).budgets, { h1: 200 });
});

test('a link that is only a guess holds nothing back', (t) => {
  const file = racksFile([1, 1], FIFO);
  const trunk = Object.assign(file.links.at(-1), { speed: '100Mbit' });
  t.deepEqual(arbitrate(file, [], { h1: hungry('h2', 1, true) }).budgets, { h1: 100 });
  trunk.guessed = true;
  t.deepEqual(arbitrate(file, [], { h1: hungry('h2', 1, true) }).budgets, { h1: 1000 });
});

test('the arbiters are hosts that are in service', (t) => {
  const { ledger } = admitAndBind(fabricOf(racksFile([5], FIFO)), []);
  const arbiters = new Arbiters(ledger, undefined);
  const names = () => arbiters.hosts.map(({ name }) => name);
  t.deepEqual(names(), ['h1', 'h2', 'h3']);
  ledger.outages = { down: names(), draining: [] };
  t.deepEqual(names(), ['h4', 'h5']);
});

test("an arbiter lends both of a host's links once it has said how evenly they fill", (t) => {
  const file = pairsFile([3], { ...FIFO, spines: 0, peerLinks: 1 });
  const senders = { h1: hungry('h3', 1e6), h2: hungry('h3', 1e6) };
  t.deepEqual(arbitrate(file, [], senders).budgets, { h1: 475, h2: 475 });
  t.deepEqual(arbitrate(file, [], { h3: { shares: [0.5, 0.5] }, ...senders }).budgets, { h1: 950, h2: 950 });
});

test('best effort is counted towards a port only if a host confirms it, it is for a gateway, or it is scattered', (t) => {
  /** Each of the pairs sends its part of 500 Mbit/s, and nobody answers. Gives the lanes' destinations and rates. */
  const lanesFor = (ids) => {
    const sender = new BestEffortSender({ outBps: 25e6, quietBps: 6e6, speedBps: 1e9, hosts: ['h2'] });
    let lanes;
    // The last reading is too soon to have seen a packet.
    for (const [ms, bytes] of [0, 40, 80].map((ms) => [ms, 62_500 * ms]).concat([[80.1, 62_500 * 80]])) {
      const sending = ids.map((id) => ({ id, bytes: 1 + bytes / ids.length, packets: 1 + ms, marks: 0 }));
      const rest = { pair: 0, txBytes: ids[0] === OUTWARD_PAIR ? 0 : bytes, rateBps: 1e9, backlogged: false };
      sender.observe({ sending, lanes: [rest], backlogged: true }, { fromMs: ms, toMs: ms });
      lanes = sender.decide({ fromMs: ms, toMs: ms }).lanes;
    }
    return lanes.map(({ to, guaranteeBps }) => [to, guaranteeBps]);
  };
  t.deepEqual(lanesFor([7]), [[undefined, 1e9]]);
  t.deepEqual(lanesFor([OUTWARD_PAIR]), [
    [undefined, 1e9],
    ['>', 25e6],
  ]);
  t.deepEqual(lanesFor(Array.from({ length: 200 }, (_, i) => 1 + i)), [['?', 25e6]]);
});

const borrowingLane = () => ({
  to: 'h2',
  isHungry: true,
  guaranteeBps: 1e6,
  deliveredBps: 3e6,
  activeForMs: 5000,
  sinceStallMs: Infinity,
});

test('a lane that has just stalled claims its guarantee, unless it has stopped or is best effort', (t) => {
  const stalled = { ...borrowingLane(), isHungry: false, latestBps: 2e5, sinceStallMs: 100, frameBytes: 1514 };
  const claimedBps = (more, isBestEffort = false) =>
    claimsOf(borrowersOf([{ ...stalled, ...more }], isBestEffort), 0, 1)[0][4];
  t.is(claimedBps({}), 1e6);
  t.is(claimedBps({ sinceStallMs: 5000 }), 2e5);
  t.is(claimedBps({ latestBps: 0 }), 0);
  t.is(claimedBps({}, true), 2e5);
});

test('excess follows the delay that probes find, and a lane that is new or has stalled waits out a busy way', async (t) => {
  let delayMs = 0;
  const excess = new Excess({ addressOf: () => ({}), probe: async () => ({ delayMs }) });
  const lane = borrowingLane();
  const after = async (ticks) => {
    for (let i = 0; i < ticks; i++) {
      excess.step([lane], 59, 1e9, performance.now() + (after.ms = (after.ms ?? 0) + 10));
      await new Promise(setImmediate);
    }
    return excess.multipleOf(lane);
  };
  t.is(await after(3), Infinity);
  delayMs = 40;
  const cut = await after(6);
  t.true(cut < 1.2, String(cut));
  delayMs = 0;
  t.true((await after(60)) > cut + 0.05);
  t.deepEqual(
    [{ activeForMs: 100 }, { sinceStallMs: 100 }, { isHungry: false }].map((more) =>
      excess.multipleOf({ ...lane, ...more }),
    ),
    [1, 1, 1],
  );
});

test('a way whose probes are all lost is taken to be full, unless those in the control queue are lost too', async (t) => {
  const lane = borrowingLane();
  const multipleWhere = async (isReached) => {
    const excess = new Excess({ addressOf: () => ({}), probe: async () => undefined, reaches: async () => isReached });
    for (let tick = 0; tick < 10; tick++) {
      excess.step([lane], 59, 1e9, performance.now() + 10 * tick);
      await new Promise(setImmediate);
    }
    return excess.multipleOf(lane);
  };
  t.true((await multipleWhere(true)) < 1.01);
  t.is(await multipleWhere(false), Infinity);
});
