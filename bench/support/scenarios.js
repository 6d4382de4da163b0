// The traffic of the experiments that several benchmarks run. Each resolves with its figures.
import { tenantOf } from '../../test/support/fabrics.js';
import { backlog, onOff, RECEIVERS, SENDERS, SPEED_BPS } from './testbed.js';
import { play } from '../../test/support/traffic.js';

const [[VICTIM, ...OTHERS], [SENDER, ...REST]] = [RECEIVERS, SENDERS];
const FLOODERS = [...REST, ...OTHERS].slice(0, 4);
/** One client a VM would ask for a quarter of the link at most, whatever the scheme. These ask for about three times it. */
const CLIENTS_PER_VM = SPEED_BPS < 500e6 ? 4 : 12;

const reservationOf = ({ guarantee }) => guarantee * SENDERS.length;

/** Five tenants are backlogged throughout, with ten flows from each VM. The other five join one by one, with one. */
export async function predictable(lab, tenants, random) {
  const order = tenants
    .map((tenant) => [random(), tenant])
    .sort(([a], [b]) => a - b)
    .map(([, tenant]) => tenant);
  const startMs = (i) => (i < 5 ? 0 : 1000 + 400 * (i - 5));
  const many = order.slice(0, 5).flatMap(({ name }) => Array(10).fill(backlog(lab, name)).flat());
  const few = order.slice(5).flatMap(({ name }, i) => backlog(lab, name, { startMs: startMs(5 + i) }));
  // One process can take longer to go round 250 flows than a single flow's buffers last.
  const [early, late] = await Promise.all([many, few].map((clients) => play(clients, 5)));
  const shareOf = (tenant, i) => (i < 5 ? early : late).bps(tenant.name, startMs(i) + 1000) / reservationOf(tenant);
  return {
    guarantee: Math.min(...order.map(shareOf)),
    use: (early.bps(undefined, 1000) + late.bps(undefined, 1000)) / SPEED_BPS,
  };
}

export async function unpredictable(lab, tenants, sizeAt, random) {
  const clients = tenants.flatMap(({ name }) => onOff(lab, name, CLIENTS_PER_VM, sizeAt, random));
  const { bps } = await play(clients, 5);
  return { use: bps(undefined, 1500) / SPEED_BPS };
}

export const floodTenants = (flood, neighbour) => [
  tenantOf('flood', flood * SPEED_BPS, Object.fromEntries([VICTIM, ...FLOODERS].map((host) => [host, 1]))),
  tenantOf('neighbour', neighbour * SPEED_BPS, { [SENDER]: 1, [VICTIM]: 1 }),
  tenantOf('small', 0.05 * SPEED_BPS, { [SENDER]: 1, [VICTIM]: 1 }),
];

/** All of one tenant's VMs flood one of them, on the host of a neighbour's receiver. Then a small tenant is alone. */
export async function hose(lab, [, neighbour]) {
  const flow = (group, from = SENDER) => ({ group, at: lab.vm(group, VICTIM), from: [lab.vm(group, from)] });
  const floods = FLOODERS.map((host) => ({ ...flow('flood', host), floodBps: 0.4 * SPEED_BPS }));
  const flooded = await play([flow('neighbour'), ...floods], 4);
  const alone = await play([flow('small')], 3);
  return {
    neighbour: flooded.bps('neighbour', 1000) / neighbour.guarantee,
    alone: alone.bps('small', 1500) / SPEED_BPS,
  };
}
