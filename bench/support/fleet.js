// Scripted agents in a process of their own, since one process cannot open enough files for ten thousand of them.
import { context } from 'zeromq';
import { randomOf } from '../../dist/simulator/workload.js';
import { onEachInterval } from '../../dist/system/time.js';
import { scriptedAgent } from '../../test/support/allocator.js';

const agents = [];
let flipChance = 0;

/** Every agent reports at each interval. Before that, each tenant changes between busy and idle with `flipChance`. */
function start({ endpoint, hosts, tenants, intervalMs, seed }) {
  context.maxSockets = hosts.length + 1;
  const first = randomOf(seed, 'idleness');
  const busy = new Set(tenants.filter(() => first() < 0.5));
  for (const host of hosts) {
    const agent = scriptedAgent({ teardown() {} }, { agents: endpoint }, host);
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
  const counts = { waiting: agents.filter(({ state }) => !state).length, sent: 0, repeated: 0 };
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
