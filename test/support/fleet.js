// Scripted agents in a process of their own, since one process cannot open enough files for ten thousand of them.
import { context } from 'zeromq';
import { randomOf } from '../../dist/simulator/workload.js';
import { hashOf } from '../../dist/system/security/access.js';
import { pairOf, routingIdOf, z85Of } from '../../dist/system/security/keys.js';
import { onEachInterval } from '../../dist/system/time.js';
import { scriptedAgent } from './allocator.js';

const agents = [];
let flipChance = 0;

const curveOf = (host, own, allocatorKey) => ({
  routingId: routingIdOf(host, own, allocatorKey),
  curveServerKey: z85Of(allocatorKey),
  curvePublicKey: z85Of(own.publicKey),
  curveSecretKey: z85Of(own.secretKey),
  // As a real agent, it drops reports while the allocator is away.
  reconnectMaxInterval: 1000,
  sendTimeout: 0,
});

/** Gives the host its addresses, and one VM of that tenant if there is one, whose MAC is as random as a real one. */
function equip(agent, i, tenant) {
  const ip = `10.0.${i >> 8}.${i & 255}`;
  const mac = ['52', '54', '00', ...hashOf(ip).match(/../g).slice(0, 3)].join(':');
  agent.address = { ip, port: 7472, probePort: 7473 };
  agent.own = { macs: [], ips: [ip], subnets: ['10.0.0.0/16'], routerMacs: [] };
  agent.vms = tenant && [{ tenant, id: `tap${i}`, macs: [mac] }];
  // Only the last message is kept, and of its pages only their names.
  agent.messages.push = ({ state, pages = {} }) =>
    (agent.messages[0] = { state, pages: Object.fromEntries(Object.keys(pages).map((id) => [id])) });
}

/** Every agent reports at each interval. Before that, each tenant changes between busy and idle with `flipChance`. */
function start({ endpoint, hosts, tenants = [], intervalMs, seed = 1, secrets, allocatorKey, hasAddresses, runs }) {
  context.maxSockets = hosts.length + 1;
  const first = randomOf(seed, 'idleness');
  const busy = new Set(tenants.filter(() => first() < 0.5));
  for (const [i, host] of hosts.entries()) {
    const options = secrets && curveOf(host, pairOf(secrets[i]), allocatorKey);
    const agent = scriptedAgent({ teardown() {} }, { agents: endpoint }, host, options);
    if (hasAddresses) equip(agent, i, runs);
    agent.usage = () =>
      (agent.state?.tenants ?? []).map(({ name, vms, reservationBps }) => {
        const bps = busy.has(name) ? reservationBps : 0;
        return { name, attached: vms, txBps: bps, rxBps: bps };
      });
    agents.push(agent);
  }
  onEachInterval(intervalMs, 0, () => {
    // By the clock, so that every fleet flips the same tenants.
    const random = randomOf(seed + Math.round(Date.now() / intervalMs), 'idleness');
    for (const name of tenants) if (random() < flipChance && !busy.delete(name)) busy.add(name);
    for (const agent of agents) agent.report();
  });
}

/** Since the last tally: the states received, and how many of them told a host nothing new. */
function tally() {
  const content = ({ state }) => JSON.stringify({ ...state, generation: undefined });
  const epoch = Math.max(...agents.map(({ state }) => state?.generation.epoch ?? 0));
  const isTold = ({ state }) => state?.generation.epoch === epoch && state.tenants.length > 0;
  const waiting = agents.filter(({ state }) => !state).length;
  const counts = { waiting, told: agents.filter(isTold).length, epoch, sent: 0, repeated: 0 };
  for (const { messages } of agents) {
    for (; messages.length > 1; messages.shift()) {
      counts.sent++;
      if (content(messages[0]) === content(messages[1])) counts.repeated++;
    }
  }
  return counts;
}

process.on('message', (order) => {
  if (order.hosts) start(order);
  flipChance = order.flipChance ?? flipChance;
  process.send(tally());
});
process.on('disconnect', () => process.exit());
