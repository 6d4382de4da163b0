/** From bindings to what each switch port needs: its queues, their DSCPs and their weights. */
import { bestEffortBpsOf } from '../model/best-effort.js';
import { present } from '../model/errors.js';
import { furtherRoomBpsAt } from './express.js';
import type { Fabric, Link, Port, Switch } from '../model/fabric.js';
import { reservedAt, untaggedAt } from '../model/hose.js';
import { isUnwritten, staticWeightsOf, totalOf } from '../model/levels.js';
import type { Tenant } from '../model/tenant.js';
import { classOf } from './classes.js';
import type { Binding } from './queues.js';
import { exactWeights, expressible, roundedWeights } from './weights.js';

export interface PortQueue {
  kind: 'system' | 'shared' | 'dedicated' | 'best-effort' | 'excess';
  weight: number;
  tenants: string[];
  reserved: number;
  /** Absent for the system queue, which has control traffic, and for best effort, which has whatever no other takes. */
  dscp?: number;
  /** Which of the port's tenant queues it is. 0 is the shared one. */
  index?: number;
  /** Of best effort: the rate that its weight gives it while every other queue is busy. */
  floor?: number;
  /** Of the system queue: the rate that its weight has besides `reserved`, for tenants' small flows. */
  express?: number;
}

export interface Occupant {
  tenant: Tenant;
  binding?: Binding | undefined;
  /** It is being rebound: some of its hosts may tag for the shared queue, and some for its own. */
  moving?: boolean;
}

/** How a port differs from what the ledger's tenants and the fabric file say of it. */
export interface Conditions {
  /** What hosts may still send into the shared queue, for reservations that have ended. */
  lingeringBps: number;
  /** The link's stated speed over its real one. A reservation needs a larger weight in that proportion. */
  slowdown: number;
}

const AS_PLANNED: Conditions = { lingeringBps: 0, slowdown: 1 };

type Unweighted = Omit<PortQueue, 'weight'>;

/** A degraded tenant may have less than it would send untagged. */
const untaggedOf = (tenant: Tenant, port: Port) => Math.min(untaggedAt(tenant, port), reservedAt(tenant, port));

function queuesOf(
  fabric: Fabric,
  port: Port,
  device: Switch,
  occupants: Occupant[],
  shares: (occupant: Occupant) => boolean,
  { lingeringBps, slowdown }: Conditions,
) {
  const { link } = port;
  const holding = (members: Occupant[], moreBps = 0) => ({
    tenants: members.map(({ tenant }) => tenant.spec.name),
    reserved: Math.ceil(
      slowdown *
        members.reduce((sum, { tenant }) => sum + reservedAt(tenant, port) - untaggedOf(tenant, port), moreBps),
    ),
  });
  const queues: Unweighted[] = [{ kind: 'system', tenants: [], reserved: link.systemBps }];
  const shared = holding(occupants.filter(shares), lingeringBps);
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

const BISECTIONS = 8;

/** About the highest rate up to `highBps` that is allowed. Undefined if not even `lowBps` is. */
function mostAllowed(lowBps: number, highBps: number, allows: (bps: number) => boolean): number | undefined {
  if (allows(highBps)) return highBps;
  if (!allows(lowBps)) return undefined;
  for (let i = 0; i < BISECTIONS && lowBps < highBps; i++) {
    const middleBps = Math.ceil((lowBps + highBps) / 2);
    if (allows(middleBps)) lowBps = middleBps;
    else highBps = middleBps;
  }
  return lowBps;
}

/**
 * Adds the queue of best effort, with what it is owed or the most of that which whole weights allow. Undefined if they
 * leave it none at all. Drivers then give it the least that their switch can. After that, the system queue gets as much of
 * `expressBps` as they allow.
 */
function withBestEffort(
  { link }: Port,
  { maxWeight, fixedWeight }: Switch,
  queues: Unweighted[],
  owedBps: number,
  expressBps: number,
) {
  const [systemBps = 0, ...tenantsBps] = queues.map(({ reserved }) => reserved);
  const beside = (bps: number, moreBps: number) => [systemBps + moreBps, bps, ...tenantsBps];
  const allows = (bps: number, moreBps = 0) => expressible(link.speedBps, beside(bps, moreBps), maxWeight, fixedWeight);
  const givenBps = mostAllowed(1, owedBps, allows);
  if (givenBps === undefined) return undefined;
  const express = expressBps && (mostAllowed(0, expressBps, (bps) => allows(givenBps, bps)) ?? 0);
  // With no tenant to lend the rest of the link to, best effort has it.
  const capped = tenantsBps.some(Boolean) ? 2 : 1;
  const weights = present(exactWeights(link.speedBps, beside(givenBps, express), maxWeight, fixedWeight, capped));
  const total = weights.reduce((sum, weight) => sum + weight, fixedWeight);
  const [weight = 1] = weights.splice(1, 1);
  const floor = Math.floor((link.speedBps * weight) / total);
  return [
    ...weighted(queues, weights).map((queue) => (express && queue.kind === 'system' ? { ...queue, express } : queue)),
    { kind: 'best-effort', weight, tenants: [], reserved: 0, floor } satisfies PortQueue,
  ];
}

const weighted = (queues: Unweighted[], weights: number[]): PortQueue[] =>
  queues.map(({ kind, ...rest }, i) => ({ kind, weight: weights[i] ?? 1, ...rest }));

/** The queues of a switch that QShare never writes. Only their tenants change. */
function planFixedPort({ spec, dscps }: Fabric, port: Port, device: Switch, occupants: Occupant[]): PortQueue[] {
  const tenants = occupants.map(({ tenant }) => tenant.spec.name);
  const reserved = occupants.reduce((sum, { tenant }) => sum + reservedAt(tenant, port), 0);
  const shared = { kind: 'shared', tenants, reserved, dscp: dscps.shared, index: 0 } as const;
  if (device.driver === 'fifo') return [{ ...shared, weight: 1 }];
  const weights = staticWeightsOf(spec.systemShare, device.maxWeight);
  const { speedBps, systemBps } = port.link;
  const lesser = { tenants: [], reserved: 0 };
  const leftBps = Math.max(
    speedBps - systemBps - reserved,
    (speedBps * (weights.bestEffort + weights.excess)) / totalOf(weights),
  );
  const floor = Math.floor((leftBps * weights.bestEffort) / (weights.bestEffort + weights.excess + device.fixedWeight));
  return [
    { kind: 'system', weight: weights.control, tenants: [], reserved: systemBps },
    { ...shared, weight: weights.within },
    { kind: 'excess', weight: weights.excess, ...lesser, dscp: present(dscps.excess), index: 1 },
    { kind: 'best-effort', weight: weights.bestEffort, ...lesser, floor },
  ];
}

/** A moving tenant is counted in both of its queues where the link has room, so its guarantee holds in either. */
export function planPort(
  fabric: Fabric,
  port: Port,
  device: Switch,
  occupants: Occupant[],
  conditions = AS_PLANNED,
): PortQueue[] {
  if (isUnwritten(device)) return planFixedPort(fabric, port, device, occupants);
  const { maxWeight, fixedWeight } = device;
  const { link } = port;
  const reservations = (queues: Unweighted[]) => queues.map(({ reserved }) => reserved);
  const queueless = ({ binding }: Occupant) => !binding?.queues.has(link);
  const mayShare = (occupant: Occupant) => queueless(occupant) || occupant.moving === true;
  const fits = (queues: Unweighted[]) => expressible(link.speedBps, reservations(queues), maxWeight, fixedWeight);
  const settled = (lingeringBps: number) =>
    queuesOf(fabric, port, device, occupants, queueless, { ...conditions, lingeringBps });
  let queues = queuesOf(fabric, port, device, occupants, mayShare, conditions);
  if (!fits(queues)) {
    // Where there is no room for all that hosts may still send, the shared queue has what room there is.
    const keptBps = mostAllowed(0, conditions.lingeringBps, (bps) => fits(settled(bps)));
    queues =
      keptBps === undefined ? queuesOf(fabric, port, device, occupants, queueless, AS_PLANNED) : settled(keptBps);
  }

  const total = (bpsOf: typeof reservedAt) => occupants.reduce((sum, { tenant }) => sum + bpsOf(tenant, port), 0);
  const reservedBps = conditions.slowdown * total(reservedAt);
  const bestEffortBps = bestEffortBpsOf({ ...link, reservedBps });
  const owedBps = bestEffortBps + total(untaggedOf);
  const spareBps = conditions.slowdown > 1 ? 0 : link.reservableBps - reservedBps - bestEffortBps;
  const expressBps = furtherRoomBpsAt(
    fabric,
    port,
    occupants.map(({ tenant }) => tenant),
    spareBps,
  );
  return (
    withBestEffort(port, device, queues, Math.max(1, owedBps), expressBps) ??
    weighted(
      queues,
      exactWeights(link.speedBps, reservations(queues), maxWeight, fixedWeight) ??
        roundedWeights(reservations(queues), maxWeight),
    )
  );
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
