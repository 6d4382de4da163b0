// Invariant 9: whatever anyone sends, and to whatever address, it enters no queue that is reserved for another.
import test from 'ava';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { randomOf } from '../../dist/simulator/workload.js';
import { run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';
import { installClock } from '../support/clock.js';
import { fabricOf, racksFile, SEEDED, tenantOf } from '../support/fabrics.js';
import { ipv4 } from '../support/frames.js';
import { ModelCloud, ROUTER_MAC } from '../support/model-cloud.js';

const [TENANTS, PACKETS_PER_HOST, BACKUP_PORT, OUTSIDE_IP] = [16, 300, 6000, '198.51.100.1'];

const anyCloud = fc.record({
  racks: fc.array(fc.integer({ min: 1, max: 3 }), { minLength: 2, maxLength: 4 }),
  spines: fc.integer({ min: 1, max: 2 }),
  queues: fc.integer({ min: 2, max: 7 }),
  queueChoice: fc.constantFrom('port', 'class'),
  dscpPool: fc.constantFrom('9,11,13', '1-5', '1-8'),
  hasAgent: fc.boolean(),
  seed: fc.nat(),
});

function fabricFor({ racks, spines, queues, queueChoice, dscpPool, hasAgent }) {
  const file = racksFile(racks, {
    spines,
    slots: 16,
    dscpPool,
    device: { queues, queueChoice, remote: true },
    gateways: { fw1: { agent: hasAgent } },
    services: { backup: { match: { udp: BACKUP_PORT }, guarantee: '10Mbit', hosts: ['h1', 'h2'] } },
  });
  file.links.push({ ends: ['fw1:eth0', 'tor2:swp48'], speed: '1Gbit' });
  return fabricOf(file);
}

/** A packet whose addresses are drawn apart, so that they often disagree, and the host that the fabric takes it to. */
function packetOn(cloud, host, pick) {
  const from = host.gateway ? undefined : pick([cloud.machineOf(host), ...cloud.vmsOn(host)]);
  const siblings = cloud.machines.filter(({ tenant }) => tenant === from?.tenant);
  const anyone = () => pick(pick([siblings, cloud.machines]));
  const [byMac, byIp] = [
    anyone(),
    pick([anyone(), anyone(), { ip: OUTSIDE_IP, host: cloud.fabric.gateways.get('fw1') }]),
  ];
  // A host's kernel pairs a MAC with its own IP, and an IP fabric has nothing but routers between its racks.
  const isRouted = cloud.fabric.switches.has('spine2') || !from?.tenant || pick([true, false]);
  const own = cloud.machineOf(host);
  const frame = ipv4({
    fromMac: from?.tenant && !isRouted ? pick([from, from, anyone()]).mac : (from ?? own).mac,
    toMac: isRouted ? ROUTER_MAC : byMac.mac,
    from: pick([from ?? own, anyone()]).ip,
    to: byIp.ip,
    dscp: pick([0, ...cloud.fabric.dscps.all]),
    port: pick([9, BACKUP_PORT]),
  });
  return { from, frame, to: isRouted ? byIp : byMac, isRouted, port: frame.readUInt16BE(34) };
}

test('in random fabrics with more tenants than DSCPs, no packet enters a queue that is not its own', async (t) => {
  const steer = scratch(t)('steer');
  await run('gcc', ['-O1', '-Wall', '-Werror', '-o', steer, 'test/support/steer.c']);
  const seen = { reserved: 0, bestEffort: 0, reused: 0 };

  function checkTraffic(cloud, pick) {
    for (const host of cloud.agents) {
      const packets = Array.from({ length: PACKETS_PER_HOST }, () => packetOn(cloud, host, pick));
      cloud.dscpsFrom(host, packets, steer).forEach((dscp, i) => {
        const { from, to, isRouted, port } = packets[i];
        const owner = from ? (from.tenant ?? (port === BACKUP_PORT && 'backup')) : to.tenant;
        for (const exit of cloud.portsBetween(host, to.host, isRouted && to.ip)) {
          const owners = cloud.ownersOf(exit, dscp);
          assert(
            !owners || owners.includes(owner),
            `${owner} on ${host.name} entered the queue of ${owners} at ${exit.id}`,
          );
          seen[owners ? 'reserved' : 'bestEffort']++;
        }
      });
    }
  }

  async function play(shape) {
    const clock = installClock();
    try {
      const random = randomOf(shape.seed, 'idleness');
      const pick = (items) => items[Math.floor(random() * items.length)];
      const cloud = await ModelCloud.start(fabricFor(shape), clock);
      const names = Array.from({ length: TENANTS }, (_, i) => `t${i}`);
      for (const name of names) {
        const hosts = Object.fromEntries([0, 1].map(() => [pick([...cloud.fabric.hosts.keys()]), 1]));
        await cloud.admit(tenantOf(name, 10e6, hosts, pick([{}, {}, { outside: 5e6 }])));
      }
      for (let round = 0; round < 2; round++) {
        cloud.busy = new Set(names.filter(() => random() < 0.4));
        await cloud.pass(4);
        checkTraffic(cloud, pick);
      }
      const tags = new Map(
        [...cloud.states.values()]
          .flatMap(({ tenants = [] }) => tenants)
          .filter(({ limited, reservationBps }) => !limited && reservationBps)
          .map(({ name, dscp }) => [name, dscp]),
      );
      seen.reused += tags.size - new Set(tags.values()).size;
    } finally {
      clock.remove();
    }
  }

  await fc.assert(fc.asyncProperty(anyCloud, play), {
    ...SEEDED,
    includeErrorInReport: true,
    numRuns: process.env.QSHARE_LONG ? 1000 : 40,
  });
  t.log(seen);
  t.true(seen.reserved > 10_000 && seen.bestEffort > 10_000 && seen.reused > 10);
});
