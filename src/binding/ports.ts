/** From bindings to what each switch port needs: its queues, their DSCPs and their weights. */
import type { Fabric, Link, Port, Switch } from '../model/fabric.js';
import { reservedAt } from '../model/hose.js';
import type { Tenant } from '../model/tenant.js';
import { classOf } from './classes.js';
import type { Binding } from './queues.js';
import { exactWeights, roundedWeights } from './weights.js';

export interface PortQueue {
  kind: 'system' | 'shared' | 'dedicated';
  weight: number;
  tenants: string[];
  reserved: number;
  /** Absent for the system queue, which takes everything that has no DSCP from the pool. */
  dscp?: number;
  /** Which of the port's tenant queues it is. 0 is the shared one. */
  index?: number;
}

export interface Occupant {
  tenant: Tenant;
  binding?: Binding | undefined;
  /** It is being rebound: some of its hosts may tag for the shared queue, and some for its own. */
  moving?: boolean;
}

type Unweighted = Omit<PortQueue, 'weight'>;

function queuesOf(
  fabric: Fabric,
  port: Port,
  device: Switch,
  occupants: Occupant[],
  shares: (occupant: Occupant) => boolean,
) {
  const { link } = port;
  const holding = (members: Occupant[]) => ({
    tenants: members.map(({ tenant }) => tenant.spec.name),
    reserved: members.reduce((sum, { tenant }) => sum + reservedAt(tenant, port), 0),
  });
  const queues: Unweighted[] = [{ kind: 'system', tenants: [], reserved: link.systemBps }];
  const shared = holding(occupants.filter(shares));
  if (shared.reserved) queues.push({ kind: 'shared', ...shared, dscp: fabric.dscps.shared, index: 0 });
  for (const occupant of occupants) {
    const { binding } = occupant;
    const lent = binding?.queues.get(link);
    if (!binding || !lent) continue;
    const index =
      device.queueChoice === 'class' ? classOf(fabric.dscps, Math.max(1, device.queues - 1), binding.dscp) : lent;
    queues.push({ kind: 'dedicated', ...holding([occupant]), dscp: binding.dscp, index });
  }
  return queues;
}

/** A moving tenant is counted in both of its queues where the link has room, so its guarantee holds in either. */
export function planPort(fabric: Fabric, port: Port, device: Switch, occupants: Occupant[]): PortQueue[] {
  const { maxWeight, fixedWeight } = device;
  const { link } = port;
  const reservations = (queues: Unweighted[]) => queues.map(({ reserved }) => reserved);
  const queueless = ({ binding }: Occupant) => !binding?.queues.has(link);
  let queues = queuesOf(fabric, port, device, occupants, (occupant) => queueless(occupant) || occupant.moving === true);
  let weights = exactWeights(link.speedBps, reservations(queues), maxWeight, fixedWeight);
  if (!weights) {
    queues = queuesOf(fabric, port, device, occupants, queueless);
    weights = exactWeights(link.speedBps, reservations(queues), maxWeight, fixedWeight);
  }
  weights ??= roundedWeights(reservations(queues), maxWeight);
  return queues.map(({ kind, ...rest }, i) => ({ kind, weight: weights[i] ?? 1, ...rest }));
}

export interface PortPlan {
  port: string;
  speed: number;
  queues: PortQueue[];
}

export function planSwitch(fabric: Fabric, device: Switch, occupantsOf: (link: Link) => Occupant[]): PortPlan[] {
  return device.ports.map((port) => ({
    port: port.id,
    speed: port.link.speedBps,
    queues: planPort(fabric, port, device, occupantsOf(port.link)),
  }));
}
