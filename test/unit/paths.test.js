// Hosts with several links, and reservations on several paths. What is owed is worked out here by trying every path.
import test from 'ava';
import fc from 'fast-check';
import { plan } from '../../dist/binding/plan.js';
import { atOnce } from '../../dist/model/work.js';
import { Draft } from '../../dist/placement/draft.js';
import { repair } from '../../dist/placement/repair.js';
import { startAllocator } from '../support/allocator.js';
import { anyTenants, fabricOf, pairsFile, racksFile, SEEDED, tenantOf } from '../support/fabrics.js';
import { admit, assertWeightsKeepPromise, total } from '../support/invariants.js';

const farEnd = (port) => port.link.ends[1 - port.side];

/** Every shortest path from a switch to a host, as the ports that it leaves by, with the part that an even hash sends there. */
function pathsFrom(start, host, works) {
  let paths = [{ at: start, seen: [start], ports: [] }];
  while (paths.length && !paths.some(({ at }) => at === host)) {
    paths = paths.flatMap(({ at, seen, ports }) =>
      at.ports
        .filter((port) => works(port) && !seen.includes(farEnd(port).node))
        .filter((port) => farEnd(port).node === host || farEnd(port).node.kind === 'switch')
        .map((port) => ({ at: farEnd(port).node, seen: [...seen, at], ports: [...ports, port] })),
    );
  }
  const found = paths.filter(({ at }) => at === host).map(({ ports }) => ports);
  const choices = ({ node }) => new Set(found.flat().filter((port) => port.node === node)).size;
  return found.map((ports) => ({ ports, share: ports.reduce((share, port) => share / choices(port), 1) }));
}

/** By port: the share of each pair of hosts' traffic that can leave by it. */
function crossingsOf({ hosts }, failed) {
  const works = ({ link }) => link !== failed && !link.ends.some(({ node }) => node === failed);
  const crossings = new Map();
  for (const from of hosts.keys()) {
    for (const to of [...hosts.keys()].filter((host) => host !== from)) {
      const uplinks = from.ports.filter(works);
      const shares = new Map();
      for (const uplink of uplinks) {
        for (const { ports, share } of pathsFrom(farEnd(uplink).node, to, works))
          for (const port of [uplink, ...ports]) shares.set(port, (shares.get(port) ?? 0) + share / uplinks.length);
      }
      for (const [port, share] of shares) crossings.set(port, [...(crossings.get(port) ?? []), { from, to, share }]);
    }
  }
  return crossings;
}

/** The most that these pairs can send together within their hoses: the least cut, over every set of senders. */
function mostOf({ hosts, spec: { guarantee, inbound = guarantee } }, pairs) {
  const senders = [...new Set(pairs.map(({ from }) => from))];
  const vmsOn = (some) => total([...new Set(some)].map((host) => hosts.get(host)));
  const cuts = Array.from({ length: 2 ** senders.length }, (_, bits) => {
    const held = senders.filter((_, i) => (bits >> i) & 1);
    const reached = pairs.filter(({ from }) => !held.includes(from)).map(({ to }) => to);
    return guarantee * vmsOn(held) + inbound * vmsOn(reached);
  });
  return Math.min(...cuts);
}

const reservedAt = ({ links }, { link, side }) => links.get(link)?.[side] ?? 0;

/** Racks of one leaf or two, with or without a peer link, and now and then a host with one cable, or a second cable to a spine. */
const anyPairs = (paths) =>
  fc
    .record({
      racks: fc.array(fc.integer({ min: 1, max: 2 }), { minLength: 1, maxLength: 3 }),
      spines: fc.integer({ min: 1, max: 2 }),
      peerLinks: fc.integer({ min: 0, max: 2 }),
      cut: fc.infiniteStream(fc.constantFrom(false, false, false, false, true)),
      doubled: fc.boolean(),
    })
    .map(({ racks, spines, peerLinks, cut, doubled }) => {
      const file = pairsFile(racks, { spines, peerLinks, paths, slots: 3, speed: '2Gbit' });
      file.links = file.links.filter(({ ends }) => !(ends[0].endsWith(':eth1') && cut.next().value));
      if (doubled) file.links.push({ ends: ['leaf1a:extra', 'spine1:extra'], speed: '2Gbit' });
      return fabricOf(file);
    });

test('with all, the hose fits every path that a hash can take, before and after any single failure', (t) => {
  let checked = 0;
  fc.assert(
    fc.property(anyPairs('all'), anyTenants({ maxLength: 4 }), (fabric, specs) => {
      for (const tenant of admit(fabric, specs).tenants) {
        for (const failed of [undefined, ...fabric.links, ...fabric.switches.values()]) {
          for (const [port, pairs] of crossingsOf(tenant, failed)) {
            checked++;
            if (reservedAt(tenant, port) < mostOf(tenant, pairs))
              throw new Error(`${port.id} lacks room after ${failed?.name ?? failed?.ends[0].id} fails`);
          }
        }
      }
      for (const port of plan(fabric, specs).ports) assertWeightsKeepPromise(port, 1000);
    }),
    { ...SEEDED, numRuns: 120 },
  );
  t.true(checked > 20_000, `${checked}`);
});

test('with spread, each link has room for the part that an even hash sends it, whoever sends to whom', (t) => {
  let checked = 0;
  fc.assert(
    fc.property(anyPairs('spread'), anyTenants({ maxLength: 4 }), (fabric, specs) => {
      for (const tenant of admit(fabric, specs).tenants) {
        for (const [port, pairs] of crossingsOf(tenant)) {
          for (const least of new Set(pairs.map(({ share }) => share))) {
            checked++;
            const heavy = pairs.filter(({ share }) => share >= least);
            if (reservedAt(tenant, port) + 1 < least * mostOf(tenant, heavy)) throw new Error(`${port.id} lacks room`);
          }
        }
      }
    }),
    { ...SEEDED, numRuns: 200 },
  );
  t.true(checked > 2000, `${checked}`);
});

const linksOf = (file, ...specs) => {
  const { links } = plan(fabricOf(file), specs).tenants.at(-1);
  return Object.fromEntries(links.map(({ ends, reserved }) => [ends.join(' '), reserved / 1e6]));
};

test('a host with two links reserves in full on both, even where the fabric asks for pinned paths', (t) => {
  const onBoth = {
    'h1:eth0 leaf1a:swp1': 200,
    'h1:eth1 leaf1b:swp1': 200,
    'h2:eth0 leaf1a:swp2': 200,
    'h2:eth1 leaf1b:swp2': 200,
  };
  const db = tenantOf('db', 100e6, { h1: 2, h2: 2 });
  for (const paths of [undefined, 'pinned', 'all']) {
    t.deepEqual(linksOf(pairsFile([2], { spines: 0, paths }), db), onBoth);
    t.deepEqual(linksOf(pairsFile([2], { spines: 2, peerLinks: 1, paths }), db), {
      ...onBoth,
      'leaf1a:peer1 leaf1b:peer1': 200,
    });
  }
  t.is(
    linksOf(pairsFile([2], { spines: 2 }), db)['leaf1b:up2 spine2:swp2'],
    200,
    'with no peer link, a detour takes the spines',
  );
  t.deepEqual(
    new Set(Object.values(linksOf(pairsFile([2], { spines: 2, peerLinks: 1, paths: 'spread' }), db))),
    new Set([100]),
  );
});

test('a port channel is parallel cables: each has all of the reservation, or its part', (t) => {
  const file = racksFile([1, 1]);
  file.links.push({ ends: ['tor1:swp50', 'tor2:swp50'], speed: '1Gbit' });
  const db = tenantOf('db', 600e6, { h1: 1, h2: 1 });
  t.like(linksOf({ ...file, paths: 'all' }, db), { 'tor1:swp49 tor2:swp49': 600, 'tor1:swp50 tor2:swp50': 600 });
  t.like(linksOf({ ...file, paths: 'spread' }, db), {
    'h1:eth0 tor1:swp1': 600,
    'tor1:swp49 tor2:swp49': 300,
    'tor1:swp50 tor2:swp50': 300,
  });
});

test('placement sells both links of a host under spread, and one under all', (t) => {
  const specs = ['a', 'b', 'c'].map((name) => tenantOf(name, 900e6, 2, { survivability: 0.5 }));
  const admitted = (paths) => admit(fabricOf(pairsFile([1, 1], { spines: 2, paths })), specs).tenants.length;
  t.deepEqual([admitted('all'), admitted('spread')], [1, 2]);
});

test('a slow second link bounds what a host can have, and the refusal names it', (t) => {
  const file = pairsFile([2], { spines: 0 });
  file.links[1].speed = '100Mbit';
  t.regex(
    admit(fabricOf(file), [tenantOf('db', 200e6, 2, { survivability: 0.5 })]).reasons[0],
    /on leaf1b:swp1, where 95 Mbit/,
  );
});

test('under all, a failure only takes links away, and placement goes on beside a dead leaf', (t) => {
  const fabric = fabricOf(pairsFile([2, 2], { spines: 2, peerLinks: 1 }));
  for (const down of ['leaf1a', 'leaf2b', 'spine1', 'leaf1a:swp1', 'leaf1b:up2', 'leaf1a:peer1']) {
    const { ledger, tenants } = admit(fabric, [tenantOf('db', 900e6, { h1: 1, h3: 1 })]);
    ledger.outages = { down: [down], draining: [] };
    const draft = new Draft(ledger);
    atOnce(repair(draft, tenants));
    const after = draft.current(tenants[0]);
    t.is(after.degraded, undefined, down);
    const live = fabric.links.filter((link) => !ledger.dead.has(link));
    const onLive = ({ links }) => live.map((link) => links.get(link));
    t.deepEqual(onLive(after), onLive(tenants[0]), down);
    t.false([...ledger.dead].some((link) => after.links.has(link)));
    t.is(admit(fabric, [tenantOf('web', 1e6, 4, { survivability: 0.75 })], draft.ledger).tenants.length, 1, down);
  }
});

test('a store follows its fabric from pinned paths to all and back', async (t) => {
  const file = racksFile([1, 1], { spines: 2, device: { driver: 'none' } });
  const countLinks = async ({ client }) => (await client.show('db')).links.length;
  const first = await startAllocator(t, file);
  await first.client.addAll([{ name: 'db', vms: 2, guarantee: 100e6, hosts: { h1: 1, h2: 1 } }]);
  t.is(await countLinks(first), 4);
  let allocator = first;
  for (const [paths, links] of [
    ['all', 6],
    ['spread', 6],
    ['pinned', 4],
  ]) {
    await allocator.kill();
    allocator = await startAllocator(t, { ...file, paths }, { file: first.file });
    t.is(await countLinks(allocator), links, paths);
  }
});
