// The maps that hosts hand to their rate controllers, from the real allocator through the agent's own code.
import test from 'ava';
import { range } from 'd3-array';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BEST_EFFORT_ID, encodeRateMap, FIRST_PLACE, idOf, NEVER_BUSY_BPS } from '../../dist/agent/datapath/rates.js';
import { BEST_EFFORT } from '../../dist/agent/datapath/steering.js';
import { rateMapOf, RatePlanner } from '../../dist/agent/steering/rate-map.js';
import { entriesOf } from '../../dist/agent/steering/plan.js';
import { chooseArbiters } from '../../dist/allocator/rates/arbiters.js';
import { QS_MAX_ARBITRATED } from '../../dist/model/kernel/constants.js';
import { hostStateSchema } from '../../dist/protocol/messages.js';
import { pairsFile, racksFile, tenantOf } from '../support/fabrics.js';
import { ModelFabric } from '../support/model-fabric.js';
import { kernelStateOf } from '../support/steering.js';

const folder = mkdtempSync(join(tmpdir(), 'qshare-'));
const checker = join(folder, 'check');
test.before(() => {
  const sources = readdirSync('kmod/core/rates').flatMap((name) =>
    name.endsWith('.c') ? `kmod/core/rates/${name}` : [],
  );
  execFileSync('gcc', ['-o', checker, 'test/support/check-rate-map.c', ...sources]);
});
test.after.always(() => rmSync(folder, { recursive: true }));

const FIFO = { driver: 'fifo' };
const STATIC = { driver: 'static' };
const numberOf = (host) => Number(/\d+$/.exec(host)?.[0] ?? 250);
const ipOf = (host) => `10.0.0.${numberOf(host)}`;
const macOf = (host, vm = 0) =>
  `02:00:00:00:${[vm, numberOf(host)].map((n) => n.toString(16).padStart(2, '0')).join(':')}`;

/** Each host of each tenant has one VM of it. The VMs of the nth tenant have `macOf(host, n)`, from 1. */
async function cloudOf(t, file, tenants = [], timing = {}) {
  const driverOf = () => ({ apply: async () => [], preview() {}, remove() {} });
  const world = new ModelFabric(t, file, { authenticated: true, driverOf }, timing);
  t.teardown(() => world.stop());
  const hosts = Object.values(world.nodes).filter(({ kind }) => kind === 'host');
  for (const node of hosts) {
    const { name } = node;
    node.more = {
      address: { ip: ipOf(name), port: 7472 },
      own: { macs: [macOf(name)], ips: [ipOf(name)], subnets: [], routerMacs: [] },
      vms: tenants.flatMap((spec, i) => (spec.hosts[name] ? { tenant: spec.name, macs: [macOf(name, i + 1)] } : [])),
    };
  }
  await world.start();
  await world.running.admissions.add(tenants);
  await world.pass(1500);

  const stateOf = (host) => world.nodes[host].opened;
  const mapOf = (host) => rateMapOf(stateOf(host), host, world.nodes[host].more.address, [1e9]);
  const placeOf = (host, address) =>
    entriesOf(new RatePlanner(host).addressesOf(stateOf(host))).find((entry) => entry.address === address)?.role;
  const portOf = (host, name) => mapOf(host).ports.find(({ id }) => id === idOf(name));
  /** The names of the ports that the host takes to be on the way to a place. Parallel ones go by their first. */
  function wayAt(host, place) {
    const { rates } = stateOf(host);
    const names = [...rates.ports.map(({ name }) => name), ...Object.keys(rates.places)];
    const ids = mapOf(host).places[place - FIRST_PLACE]?.ports;
    return ids?.map((id) => names.find((name) => idOf(name) === id).replace(/\+.*/, '+')).sort();
  }
  const trunkOf = (host, first) =>
    portOf(host, stateOf(host).rates.ports.find(({ name }) => name.startsWith(first)).name);
  const arbiterOf = ({ arbiters }) => hosts.find(({ name }) => idOf(name) === arbiters[0]).name;
  const weightsAt = (port) => mapOf(arbiterOf(port)).ports.find(({ id }) => id === port.id).weights;

  /** The controller takes every map, and whoever can claim at a port is heard by its arbiters, who mean the same port. */
  function assertAgreement(names = hosts.map(({ name }) => name)) {
    const maps = new Map(hosts.map(({ name }) => [idOf(name), mapOf(name)]));
    const termsOf = ({ speedBps, isMetered, arbiters }) => [speedBps, isMetered, arbiters].join();
    const faults = [];
    for (const name of names) {
      const map = maps.get(idOf(name));
      hostStateSchema.parse(stateOf(name));
      t.is(execFileSync(checker, { input: encodeRateMap(map), encoding: 'utf8' }), '');
      const crossed = new Set(map.places.flatMap(({ ports }) => ports));
      for (const port of map.ports) {
        if (port.arbiters.includes(map.self) !== port.weights.length > 0) faults.push(`${name} has the wrong weights`);
        for (const arbiter of crossed.has(port.id) ? port.arbiters : []) {
          const theirs = maps.get(arbiter);
          const keyOf = ({ peers }, id) => peers.find((peer) => peer.id === id)?.key.toString('hex');
          if (termsOf(theirs.ports.find(({ id }) => id === port.id)) !== termsOf(port))
            faults.push(`${name} has other terms`);
          if (keyOf(theirs, map.self) !== keyOf(map, arbiter)) faults.push(`${name} has another key`);
        }
      }
    }
    t.deepEqual(faults, []);
  }
  const wayOf = (host, address) => wayAt(host, placeOf(host, address));
  return { world, stateOf, mapOf, placeOf, portOf, trunkOf, wayAt, wayOf, weightsAt, arbiterOf, assertAgreement };
}

const weight = (name, bps, isCap = false) => ({ tenant: idOf(name), bps, isCap });
const bestEffort = (bps) => ({ tenant: BEST_EFFORT_ID, bps, isCap: false });
const kernelTenantOf = (state, name) => kernelStateOf(state, []).tenants.find((tenant) => tenant.name === name);

//  tor1 ---- tor2
//  h1 h2     h3 h4
test.serial(
  'with a fifo switch, each host has a place for every other and for every VM that is attached',
  async (t) => {
    const tenants = [tenantOf('db', 200e6, { h1: 1, h3: 1 }), tenantOf('web', 100e6, { h2: 1, h3: 1 })];
    const cloud = await cloudOf(t, racksFile([2, 2], { device: FIFO }), tenants);
    const { world, wayOf, placeOf, portOf, weightsAt } = cloud;
    cloud.assertAgreement();
    t.deepEqual(
      [macOf('h1'), macOf('h1', 1), ipOf('h2'), macOf('h3', 2), macOf('h4')].map((address) => wayOf('h1', address)),
      [[], [], ['h2'], ['h3', 'tor1:swp49'], ['h4', 'tor1:swp49']],
    );
    const trunk = portOf('h1', 'tor1:swp49');
    t.like(trunk, { speedBps: 1e9, safeBps: 1e9, quietBps: 500e6, hasClasses: false, arbiters: { length: 3 } });
    t.deepEqual(weightsAt(trunk), [bestEffort(350e6), weight('db', 200e6), weight('web', 100e6)]);
    t.like(portOf('h4', 'h4'), { isMetered: true, quietBps: 0, weights: [bestEffort(500e6)] });
    t.like(kernelTenantOf(cloud.stateOf('h4'), BEST_EFFORT), { limited: true, claimId: BEST_EFFORT_ID, quietBps: 0 });
    t.like(kernelTenantOf(cloud.stateOf('h1'), 'db'), { limited: true, claimId: idOf('db'), quietBps: 0 });

    // These guests send from the addresses of a sibling, of a stranger and of a host, and from one that is their own.
    world.nodes.h2.more.vms.push({ tenant: 'db', learned: [macOf('h3', 1), macOf('h3', 2), macOf('h4')] });
    world.nodes.h4.more.vms.push({ tenant: 'unknown', learned: [macOf('h4', 9)] });
    await world.pass(1500);
    t.deepEqual(
      [macOf('h3', 1), macOf('h3', 2), macOf('h4'), macOf('h4', 9)].map((address) => placeOf('h1', address)),
      ['h3', 'h3', 'h4', 'h4'].map((host) => placeOf('h1', ipOf(host))),
    );
  },
);

//  spine1  spine2
//     |  X  |
//   tor1   tor2
//  h1-h3   h4-h6
for (const [device, paths, terms, weights] of [
  [FIFO, 'all', { speedBps: 1e9, safeBps: 1e9 }, [400e6, 200e6]],
  [FIFO, 'spread', { speedBps: 2e9, safeBps: 2e9 }, [900e6, 200e6]],
  [STATIC, 'all', { speedBps: 2e9, safeBps: 970e6 }, [800e6, 400e6]],
]) {
  test.serial(`parallel ports of ${device.driver} switches with "paths: ${paths}" are one port`, async (t) => {
    const file = racksFile([3, 3], { spines: 2, device, paths });
    const cloud = await cloudOf(t, file, [tenantOf('db', 200e6, { h1: 1, h4: 1 })]);
    cloud.assertAgreement();
    t.deepEqual(cloud.wayOf('h1', macOf('h4', 1)), ['h4', 'spine1:swp2+', 'tor1:up1+']);
    const trunk = cloud.trunkOf('h1', 'tor1:up1');
    t.like(trunk, { ...terms, quietBps: Math.floor(terms.speedBps / 3), hasClasses: device === STATIC });
    t.deepEqual(cloud.weightsAt(trunk), [bestEffort(weights[0]), weight('db', weights[1])]);
  });
}

test.serial('with classes, a host knows those that share a tenant, and a rebinding changes no port', async (t) => {
  const file = racksFile([2, 2], { device: { queues: 2 } });
  const cloud = await cloudOf(t, file, [tenantOf('db', 200e6, { h1: 1, h3: 1 })]);
  const { world, stateOf, mapOf, portOf } = cloud;
  cloud.assertAgreement();
  t.deepEqual([cloud.wayOf('h1', macOf('h3', 1)), cloud.placeOf('h1', macOf('h4'))], [['h3', 'tor1:swp49'], undefined]);
  t.like(portOf('h1', 'tor1:swp49'), { safeBps: 593_750_000, hasClasses: true });
  t.like(kernelTenantOf(stateOf('h1'), BEST_EFFORT), { limited: false });
  t.like(kernelTenantOf(stateOf('h1'), 'db'), { limited: false, quietBps: 0 });
  t.is(portOf('h3', 'h3').quietBps, NEVER_BUSY_BPS);

  const layoutOf = ({ peers, ports }) => [peers.map(({ id }) => id), ports.map(({ id, arbiters }) => [id, arbiters])];
  const before = layoutOf(mapOf('h3'));
  await world.running.admissions.add([tenantOf('web', 100e6, { h1: 1, h3: 1 })]);
  await world.pass(1500);
  t.like(kernelTenantOf(stateOf('h1'), 'web'), { limited: true, quietBps: 90e6 });
  t.deepEqual([portOf('h3', 'h3').quietBps, layoutOf(mapOf('h3'))], [0, before]);
  t.deepEqual(cloud.weightsAt(portOf('h1', 'tor1:swp49')).slice(1), [weight('db', 200e6), weight('web', 100e6)]);
});

test.serial(
  'with no probing, a shared tenant is capped at its reservation, and its downlink wakes there',
  async (t) => {
    const tenants = [tenantOf('db', 200e6, { h1: 1, h2: 1 }), tenantOf('web', 50e6, { h1: 1, h2: 1 })];
    const { portOf, mapOf } = await cloudOf(t, racksFile([2], { device: STATIC }), tenants, { probing: 'off' });
    const weights = [bestEffort(375e6), weight('db', 200e6, true), weight('web', 50e6, true)];
    t.like(portOf('h2', 'h2'), { quietBps: 50e6, weights });
    t.false(mapOf('h2').overfills);
  },
);

test.serial('aggressive probing overfills', async (t) => {
  t.true((await cloudOf(t, racksFile([2]), [], { probing: 'aggressive' })).mapOf('h1').overfills);
});

test.serial('a guess holds nothing back, nor does a trunk that its senders cannot fill', async (t) => {
  const file = racksFile([1, 2, 2], { device: FIFO });
  for (const link of file.links) if (['h2:eth0', 'tor3:up1'].includes(link.ends[0])) link.guessed = true;
  const { wayOf, portOf, assertAgreement } = await cloudOf(t, file);
  assertAgreement();
  t.deepEqual(
    ['h2', 'h3', 'h4'].map((host) => wayOf('h1', macOf(host))),
    [['spine1:swp2'], ['h3', 'spine1:swp2'], ['h4']],
  );
  t.is(portOf('h2', 'h2'), undefined);
});

test.serial("all of a host's links are one port, and a link that fails leaves the trunk that it was in", async (t) => {
  const cloud = await cloudOf(t, pairsFile([3, 3], { device: STATIC, bond: 'bond0' }), [
    tenantOf('db', 1e8, { h1: 1, h4: 1 }),
  ]);
  t.deepEqual(cloud.wayOf('h1', macOf('h4', 1)), ['h4', 'leaf1a:up1+', 'spine1:swp3+']);
  t.is(cloud.trunkOf('h1', 'leaf1a:up1').speedBps, 4e9);
  cloud.world.control.peers.hearPorts(cloud.world.control.fabric.switches.get('leaf1b'), ['up2']);
  await cloud.world.pass(1500);
  t.is(cloud.trunkOf('h1', 'leaf1a:up1').speedBps, 3e9);
  cloud.assertAgreement();
});

for (const agent of [false, true]) {
  test.serial(`a gateway with ${agent ? 'an' : 'no'} agent is where the outside is`, async (t) => {
    const file = racksFile([3], { device: STATIC, gateways: { gw: { agent, mac: [macOf('gw')] } } });
    file.links.push({ ends: ['gw:eth0', 'tor1:swp48'], speed: '1Gbit' });
    const cloud = await cloudOf(t, file, [tenantOf('web', 1e8, { h1: 1, h2: 1 }, { outside: 50e6 })]);
    cloud.assertAgreement();
    t.deepEqual([cloud.wayOf('h1', macOf('gw')), cloud.wayAt('h1', cloud.mapOf('h1').outsidePlace)], [['gw'], ['gw']]);
    const port = cloud.portOf('h1', 'gw');
    t.like(port, { isMetered: agent, arbiters: { length: agent ? 1 : 3 } });
    t.deepEqual(cloud.weightsAt(port).slice(1), [weight('web', 100e6)]);
    t.like(kernelTenantOf(cloud.stateOf('h1'), '>web'), { claimId: idOf('web'), limited: true });
    const [inside, outside] = ['web', '>web'].map((name) => kernelTenantOf(cloud.stateOf('h1'), name).express.bps);
    t.true(Math.abs(inside - 2 * outside) < 3 && inside + outside <= cloud.stateOf('h1').tenants[0].express.bps);
    if (agent) t.truthy(kernelTenantOf(cloud.stateOf('gw'), 'web').express);
    if (agent) t.deepEqual([cloud.wayOf('gw', macOf('h2', 1)), cloud.mapOf('gw').outsidePlace], [['h2'], 0]);
  });
}

test.serial('outside traffic that no gateway is known for claims as best effort', async (t) => {
  const tenant = tenantOf('web', 1e8, { h1: 1, h2: 1 }, { outside: 50e6 });
  const { stateOf } = await cloudOf(t, racksFile([2], { device: STATIC }), [tenant]);
  t.like(kernelTenantOf(stateOf('h1'), '>web'), { claimId: BEST_EFFORT_ID, limited: true });
});

test.serial('an arbiter that goes out of service is replaced', async (t) => {
  const cloud = await cloudOf(t, racksFile([4, 4], { device: FIFO }));
  const arbiter = cloud.arbiterOf(cloud.portOf('h4', 'tor1:swp49'));
  await cloud.world.running.admissions.repair(() => ({ down: [arbiter] }));
  await cloud.world.pass(1500);
  const { arbiters } = cloud.portOf('h4', 'tor1:swp49');
  t.deepEqual([arbiters.length, arbiters.includes(idOf(arbiter))], [3, false]);
});

test('no host arbitrates more ports than its controller can, and each port has one before any has two', (t) => {
  const hosts = ['h1', 'h2'];
  const crossings = range(2 * QS_MAX_ARBITRATED - 1).map(() => ({ neighbours: hosts }));
  const chosen = [...chooseArbiters(crossings, new Set(hosts)).values()];
  t.true(chosen.every(({ length }) => length > 0));
  for (const host of hosts) t.is(chosen.filter((some) => some.includes(host)).length, QS_MAX_ARBITRATED);
});

for (const device of [FIFO, STATIC]) {
  test.serial(
    `the maps of a large fabric of ${device.driver} switches agree, and its states list few hosts`,
    async (t) => {
      const everywhere = Object.fromEntries(range(1, 130).map((i) => [`h${i}`, 1]));
      const tenants = [tenantOf('large', 1e6, everywhere), tenantOf('small', 1e6, { h2: 1, h135: 1 })];
      const cloud = await cloudOf(t, racksFile([45, 45, 45], { device }), tenants);
      cloud.assertAgreement(['h1', 'h2', 'h60', 'h129', 'h135']);
      t.deepEqual(cloud.wayOf('h60', macOf('h129', 1)), ['h129', 'spine1:swp3', 'tor2:up1']);
      t.deepEqual(cloud.wayOf('h135', macOf('h2', 2)), ['h2', 'spine1:swp1', 'tor3:up1']);
      t.true(JSON.stringify(cloud.world.nodes.h80.state).length < 2000);
    },
  );
}
