import { tenantOf } from '../test/support/fabrics.js';
import { evenSizes, shuffled, sizesFrom } from '../test/support/sizes.js';
import { mean, quantile } from './support/summary.js';
import {
  backlog,
  compare,
  RACK,
  RECEIVERS,
  schemeChart,
  schemeTable,
  SENDERS,
  SPEED_BPS,
  spreadTenant,
} from './support/testbed.js';
import { play } from '../test/support/traffic.js';

export const about = {
  title: 'Flow completion times',
  runs: 5,
  method:
    "It runs on [the paper's testbed](lab.md#the-papers-testbed). A tenant's five clients fetch 600 flows back " +
    'to back, while three other tenants use guarantees that add up to the load. In the fan-in, flows from 16 servers ' +
    "to one client arrive at random, each on its own connection. They ask for 40% of the client's link, beside a " +
    'tenant that uses another 40%. A run has five rounds. Small is up to 100 kB, and large is over 10 MB.',
};

export { sandbox } from './support/testbed.js';

/** Sizes are evenly spaced quantiles, shuffled, so that every round moves the same bytes. */
const FLOWS = 600;
/** A round has only one or two large flows. */
const ROUNDS = 5;
const WARM_UP_MS = 500;
const CLASSES = { all: [0, Infinity], small: [0, 1e5], medium: [1e5, 1e7], large: [1e7, Infinity] };
const SHARE = 0.094;
const OTHERS = ['b1', 'b2', 'b3'];
const FAN_IN = { servers: 16, load: 0.4, othersLoad: 0.4 };

const payloadBps = (bps) => Math.round((bps * 1448) / 1514);

function backToBack(load) {
  const owedBps = (load * SPEED_BPS) / OTHERS.length;
  return {
    tenants: [spreadTenant('T', SHARE), ...OTHERS.map((name) => spreadTenant(name, load / OTHERS.length))],
    others: OTHERS,
    owedBps,
    clientsOf(lab, sizes, random) {
      const from = SENDERS.map((host) => lab.vm('T', host));
      const flows = sizes.map((bytes) => ({ bytes, server: Math.floor(random() * RACK) }));
      return [
        ...RECEIVERS.map((host, i) => ({
          group: 'T',
          at: lab.vm('T', host),
          from,
          startMs: WARM_UP_MS,
          flows: flows.filter((_, n) => n % RACK === i),
        })),
        ...OTHERS.flatMap((name) => backlog(lab, name, { paceBps: payloadBps(owedBps / RACK) })),
      ];
    },
  };
}

function fanIn() {
  const [client, neighbour] = RECEIVERS;
  const owedBps = FAN_IN.othersLoad * SPEED_BPS;
  const serverHosts = [...SENDERS, ...RECEIVERS.slice(1)];
  const hosts = { [client]: 1 };
  for (let i = 0; i < FAN_IN.servers; i++) {
    const host = serverHosts[i % serverHosts.length];
    hosts[host] = (hosts[host] ?? 0) + 1;
  }
  return {
    tenants: [tenantOf('T', (SHARE * SPEED_BPS) / 2, hosts), tenantOf('b1', owedBps, { [client]: 1, [neighbour]: 1 })],
    others: ['b1'],
    owedBps,
    clientsOf(lab, sizes, random) {
      const servers = lab.vms.filter(({ tenant, host }) => tenant === 'T' && host !== client);
      const meanGapMs = (8000 * mean(sizes)) / (FAN_IN.load * SPEED_BPS);
      let startMs = WARM_UP_MS;
      return [
        ...sizes.map((bytes) => {
          startMs -= meanGapMs * Math.log(1 - random());
          const from = [servers[Math.floor(random() * servers.length)]];
          return { group: 'T', at: lab.vm('T', client), from, startMs, flows: [{ bytes }] };
        }),
        { group: 'b1', at: lab.vm('b1', client), from: [lab.vm('b1', neighbour)], paceBps: payloadBps(owedBps) },
      ];
    },
  };
}

export default async function measure(options) {
  const sizes = evenSizes(sizesFrom(options.sizes), FLOWS);
  const scenarios = { 0.2: backToBack(0.2), 0.5: backToBack(0.5), 0.8: backToBack(0.8), 'fan-in': fanIn() };
  const loads = {};
  for (const [name, { tenants, others, owedBps, clientsOf }] of Object.entries(scenarios)) {
    loads[name] = await compare(options, { tenants }, async (lab, random) => {
      const results = [];
      while (results.length < ROUNDS) {
        const result = await play(clientsOf(lab, shuffled(sizes, random), random), 60, { until: 'T' });
        if (result.flows.length !== FLOWS) throw new Error(`only ${result.flows.length} of ${FLOWS} flows finished`);
        results.push(result);
      }
      const timesOf = ([least, most]) =>
        results.flatMap(({ flows }) => flows.filter(({ bytes }) => bytes > least && bytes <= most).map(({ ms }) => ms));
      const bpsOf = (other) => mean(results.map(({ bps }) => bps(other, WARM_UP_MS)));
      return {
        ...Object.fromEntries(Object.entries(CLASSES).map(([size, range]) => [size, mean(timesOf(range))])),
        smallP99: quantile(timesOf(CLASSES.small), 0.99),
        others: (100 * Math.min(...others.map(bpsOf))) / owedBps,
      };
    });
  }
  return { speed: SPEED_BPS, loads };
}

const titleOf = (load) => (Number(load) ? `Load ${100 * load}%` : 'Fan-in');

export function describe({ loads }) {
  const columns = (load) => ({
    all: `${titleOf(load)}, mean ms`,
    small: 'Small',
    smallP99: 'Their p99',
    medium: 'Medium',
    large: 'Large',
    others: 'Others, % of guarantee',
  });
  return Object.entries(loads)
    .map(([load, schemes]) => schemeTable(schemes, columns(load), 1, 2))
    .join('\n\n');
}

export function plots({ loads }) {
  const chart = (name) => {
    const groups = Object.entries(loads).map(([load, schemes]) => [titleOf(load), [schemes, name]]);
    return [
      name,
      schemeChart(`Mean completion time, ${name} flows`, { label: 'ms', log: true }, Object.fromEntries(groups), 1),
    ];
  };
  return Object.fromEntries(Object.keys(CLASSES).map(chart));
}
