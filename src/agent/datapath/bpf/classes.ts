/**
 * A link's HTB classes.
 *
 *   5153:1      the link
 *     :2        control traffic
 *     :3        express: ARP and the like, and tenants' small flows
 *     :2000…    a tenant while it is dedicated. HTB lends by leaf, so one leaf for all its VMs keeps the weights.
 *     :3000…    a tenant while it is shared. Unless the tenant is open, this is held to the reservation. It is for
 *       :1000…  each of its VMs, which is then held to its guarantee, and
 *       :5200…  its VMs' lanes, which native/rates/ makes and holds to their rates
 *
 * A tenant has both at all times, so a rebinding changes only its entry in a map. The tenant of best effort has only the
 * first, with its VMs and their lanes under it. Their quanta are equal, and so are their shares.
 */
import { bytesIn, FRAME_BYTES, GSO_BYTES, quantaOf, shaperBurstMs } from '../../../model/htb.js';
import {
  QS_CLASS_EXPRESS,
  QS_CLASS_LANE,
  QS_CLASS_SHARED,
  QS_CLASS_SYSTEM,
  QS_CLASS_TENANT,
  QS_CLASS_VM,
  QS_CLASSES,
} from '../../../model/kernel/constants.js';
import { MIN_RATE_BPS } from '../../../model/rate.js';
import { QDISC_HANDLE, type HostSettings, type LinkSettings, type TenantSettings } from '../datapath.js';
import type { HtbClass } from '../netlink/htb.js';
import { BEST_EFFORT } from '../steering.js';
import { QUEUED_GSO_BYTES, SPLIT_ABOVE_BYTES, type Leaf } from './leaves.js';
import type { VmRecord } from './records.js';

export const LINK_CLASS = QDISC_HANDLE + 1;
export const SYSTEM_CLASS = QDISC_HANDLE + QS_CLASS_SYSTEM;
const EXPRESS_CLASS = QDISC_HANDLE + QS_CLASS_EXPRESS;
export const vmClass = (slot: number) => QDISC_HANDLE + QS_CLASS_VM + slot;
export const dedicatedClass = (slot: number) => QDISC_HANDLE + QS_CLASS_TENANT + slot;
const sharedClass = (slot: number) => QDISC_HANDLE + QS_CLASS_SHARED + slot;
export const LANE_CLASSES = { first: QDISC_HANDLE + QS_CLASS_LANE, last: QDISC_HANDLE + QS_CLASSES - 1 };
export const isLane = (handle: number) => handle >= LANE_CLASSES.first;

/** An open tenant's VMs may send above their guarantees. */
export const isOpen = ({ name, excessDscp }: TenantSettings) => name === BEST_EFFORT || Boolean(excessDscp);
export const parentOfVms = (slot: number, tenant: TenantSettings | undefined) =>
  (tenant?.name === BEST_EFFORT ? dedicatedClass : sharedClass)(slot);

const LIMITER_BURST_MS = 20;
/** A GSO packet that would take a class longer than this is queued as its segments. Splitting costs CPU. */
const SPLIT_MS = 50;
const LONGEST_TURN_MS = 1000;
const LONGEST_FIFO_MS = 500;
/** Behind a fixed limit. After a loss, TCP delivers nothing for as long as the queue takes. */
const LIMITER_FIFO_MS = 75;
const LEAST_FIFO_FRAMES = 6;
const MOST_QUEUE_BYTES = 16 << 20;

export interface WantedClass extends HtbClass {
  leaf?: Leaf;
  /** Of a class that limits: the most that it may send on all the links together. */
  capBps?: number;
}

/**
 * A leaf holds two whole GSO packets, and `ms` more. A FIFO holds no more than is sent at `bps` in
 * LONGEST_FIFO_MS, or than one GSO packet. CoDel must allow for a few slow frames.
 */
function leafOf(bps: number, ms: number): Leaf {
  const limitBytes = Math.min(MOST_QUEUE_BYTES, 2 * QUEUED_GSO_BYTES + bytesIn(bps, ms));
  const split = bytesIn(bps, SPLIT_MS) < GSO_BYTES;
  return {
    limitBytes,
    fifoBytes: Math.min(limitBytes, Math.max(QUEUED_GSO_BYTES, bytesIn(bps, LONGEST_FIFO_MS))),
    split,
    quantum: Math.max(split ? FRAME_BYTES : GSO_BYTES / 4, Math.min(GSO_BYTES, bytesIn(bps, 0.5))),
    targetMs: Math.min(1000, Math.max(5, (3 * FRAME_BYTES * 8000) / bps)),
  };
}

export const lentLeaf = ({ speedBps }: Pick<LinkSettings, 'speedBps'>) => leafOf(speedBps, 10);

function limiterLeaf(bps: number): Leaf {
  const leaf = leafOf(bps, 20);
  const fifoBytes = Math.max(LEAST_FIFO_FRAMES * FRAME_BYTES, bytesIn(bps, LIMITER_FIFO_MS));
  return { ...leaf, fifoBytes: Math.min(leaf.fifoBytes, fifoBytes) };
}

function held(parent: number, rateBps: number, ceilBps: number): WantedClass {
  return { parent, rateBps, ceilBps, burstMs: LIMITER_BURST_MS, quantum: GSO_BYTES };
}

/** Parents come before their children. */
export function classesOf(
  host: HostSettings,
  { speedBps, framingBytes: overheadBytes }: LinkSettings,
  tenants: ReadonlyMap<number, TenantSettings>,
  vms: ReadonlyMap<number, VmRecord>,
): Map<number, WantedClass> {
  const { systemBps } = host;
  // Links that carry the reservations between them each have their part.
  const onLink = (bps: number) =>
    Math.max(MIN_RATE_BPS, Math.min(speedBps, Math.round(bps * Math.min(1, speedBps / host.speedBps))));
  const reservations = [...tenants.values()].flatMap(({ name, reservationBps }) =>
    name === BEST_EFFORT ? [] : reservationBps,
  );
  const reservedBps = reservations.reduce((sum, bps) => sum + bps, systemBps);
  const expressBps = [...tenants.values()].reduce((sum, { express }) => sum + (express?.bps ?? 0), 0);
  const leaf = lentLeaf({ speedBps });
  const quantumOf = quantaOf(
    reservations.length ? reservations : [systemBps],
    leaf.split ? SPLIT_ABOVE_BYTES : GSO_BYTES,
  );
  const burstMs = shaperBurstMs(speedBps);
  const lent = (bps: number): WantedClass => ({
    parent: LINK_CLASS,
    rateBps: onLink(bps),
    ceilBps: speedBps,
    burstMs,
    // On a device that is slower than the classes' rates together, a class must have the credit to use its whole turn.
    rateBurstMs: Math.min(LONGEST_TURN_MS, (8000 * quantumOf(bps)) / onLink(bps)),
    quantum: quantumOf(bps),
    overheadBytes,
    leaf,
  });

  const classes = new Map<number, WantedClass>([
    [LINK_CLASS, { ...held(QDISC_HANDLE, speedBps, speedBps), burstMs, overheadBytes }],
    [SYSTEM_CLASS, lent(systemBps)],
    [EXPRESS_CLASS, lent(Math.max(systemBps / 2, expressBps))],
  ]);
  for (const [slot, { name, reservationBps, excessDscp }] of tenants) {
    if (name === BEST_EFFORT) {
      // HTB lends by leaf, so only a rate can give these leaves together what their weight would.
      const shareBps = Math.round((speedBps * reservationBps) / (reservationBps + reservedBps));
      const share = { ...held(LINK_CLASS, Math.max(MIN_RATE_BPS, shareBps), speedBps), burstMs, overheadBytes };
      classes.set(dedicatedClass(slot), share);
      continue;
    }
    const bps = Math.min(reservationBps, host.speedBps);
    classes.set(dedicatedClass(slot), lent(bps));
    const borrowing = { ...held(LINK_CLASS, onLink(bps), speedBps), burstMs };
    const capped = { ...held(LINK_CLASS, onLink(bps), Math.min(bps, speedBps)), capBps: bps };
    classes.set(sharedClass(slot), excessDscp ? borrowing : capped);
  }
  for (const [slot, { tenantSlot, guaranteeBps }] of vms) {
    const tenant = tenants.get(tenantSlot);
    const parent = parentOfVms(tenantSlot, tenant);
    if (tenant && isOpen(tenant)) {
      classes.set(vmClass(slot), { ...lent(MIN_RATE_BPS), parent, quantum: GSO_BYTES });
      continue;
    }
    const bps = guaranteeBps ?? tenant?.guaranteeBps ?? MIN_RATE_BPS;
    // Sending at its own rate would bypass the tenant's limit, so it has next to none and borrows the rest.
    classes.set(vmClass(slot), {
      ...held(parent, MIN_RATE_BPS, bps),
      capBps: bps,
      leaf: limiterLeaf(bps),
    });
  }
  return classes;
}
