// Flow completion times of a tenant that is owed 9.4% of the core link. Three others use their guarantees, which add
// up to the load. Each of its clients fetches flows back to back, from random servers.
import { sizesFrom } from './support/sizes.js';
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
import { play } from './support/traffic.js';

export { sandbox } from './support/testbed.js';

/** Sizes are evenly spaced quantiles, shuffled, so that every run moves the same bytes. */
const FLOWS = 600;
const WARM_UP_MS = 500;
const CLASSES = { all: [0, Infinity], small: [0, 1e5], medium: [1e5, 1e7], large: [1e7, Infinity] };
const OTHERS = ['b1', 'b2', 'b3'];

export default async function measure(options) {
  const sizeAt = sizesFrom(options.sizes);
  const sizes = Array.from({ length: FLOWS }, (_, i) => sizeAt((i + 0.5) / FLOWS));
  const loads = {};
  for (const load of [0.2, 0.5, 0.8]) {
    const tenants = [spreadTenant('T', 0.094), ...OTHERS.map((name) => spreadTenant(name, load / 3))];
    const owedBps = (load * SPEED_BPS) / 3;
    loads[load] = await compare(options, { tenants }, async (lab, random) => {
      const flows = sizes
        .map((bytes) => ({ bytes, server: Math.floor(random() * RACK), order: random() }))
        .sort((a, b) => a.order - b.order);
      const from = SENDERS.map((host) => lab.vm('T', host));
      const clients = RECEIVERS.map((host, i) => ({
        group: 'T',
        at: lab.vm('T', host),
        from,
        startMs: WARM_UP_MS,
        flows: flows.filter((_, n) => n % RACK === i),
      }));
      const paceBps = Math.round(((owedBps / RACK) * 1448) / 1514);
      const result = await play([...clients, ...OTHERS.flatMap((name) => backlog(lab, name, { paceBps }))], 60, 'T');
      if (result.flows.length !== FLOWS) throw new Error(`only ${result.flows.length} of ${FLOWS} flows finished`);
      const mean = ([least, most]) => {
        const inside = result.flows.filter(({ bytes }) => bytes > least && bytes <= most);
        return inside.reduce((sum, { ms }) => sum + ms, 0) / inside.length;
      };
      return {
        ...Object.fromEntries(Object.entries(CLASSES).map(([name, range]) => [name, mean(range)])),
        others: (100 * Math.min(...OTHERS.map((name) => result.bps(name, WARM_UP_MS)))) / owedBps,
      };
    });
  }
  return { speed: SPEED_BPS, loads };
}

export function describe({ loads }) {
  const columns = (load) => ({
    all: `MEAN MS AT LOAD ${load}`,
    small: 'SMALL',
    medium: 'MEDIUM',
    large: 'LARGE',
    others: 'OTHERS, % OF GUARANTEE',
  });
  return Object.entries(loads)
    .map(([load, schemes]) => schemeTable(schemes, columns(load), 1, 1))
    .join('\n\n');
}

export function plots({ loads }) {
  const chart = (name) => {
    const groups = Object.entries(loads).map(([load, schemes]) => [`Load ${100 * load}%`, [schemes, name]]);
    return [
      name,
      schemeChart(`Mean completion time, ${name} flows`, { label: 'ms', log: true }, Object.fromEntries(groups), 1),
    ];
  };
  return Object.fromEntries(Object.keys(CLASSES).map(chart));
}
