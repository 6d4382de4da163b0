/**
 * A link's HTB classes.
 *
 *   5153:1      the link
 *     :2        control traffic
 *     :3        express: ARP and the like, and tenants' small flows
 *     :2000…    a tenant while it is dedicated. HTB lends by leaf, so one leaf for all its VMs keeps the weights.
 *     :3000…    a tenant while it is shared and has no lanes, for
 *       :1000…  each of its VMs. Unless the tenant marks its excess, these are held to the reservation and the guarantee.
 *     :4000…    a shared tenant's share of the link, for
 *       :5200…  its pairs' lanes, each held to its rate
 *
 * A tenant has all three at all times, so a rebinding changes only its entry in a map. The tenant of best effort has
 * the first, with a leaf under it for each of its VMs. Their quanta are equal, and so are their shares. It also has the
 * last, for its lanes where a fifo switch needs it held back.
 */
import { bytesIn, FRAME_BYTES, GSO_BYTES, quantaOf, shaperBurstMs } from '../../../model/htb.js';
import { MIN_RATE_BPS } from '../../../model/rate.js';
import { QDISC_HANDLE, type HostSettings, type LinkSettings, type TenantSettings } from '../datapath.js';
import type { HtbClass } from '../netlink/htb.js';
import { BEST_EFFORT } from '../steering.js';
import { QUEUED_GSO_BYTES, SPLIT_ABOVE_BYTES, type Leaf } from './leaves.js';
import type { VmRecord } from './records.js';

export const LINK_CLASS = QDISC_HANDLE + 1;
export const SYSTEM_CLASS = QDISC_HANDLE + 2;
const EXPRESS_CLASS = QDISC_HANDLE + 3;
export const vmClass = (slot: number) => QDISC_HANDLE + 0x1000 + slot;
export const dedicatedClass = (slot: number) => QDISC_HANDLE + 0x2000 + slot;
const sharedClass = (slot: number) => QDISC_HANDLE + 0x3000 + slot;
export const probingClass = (slot: number) => QDISC_HANDLE + 0x4000 + slot;
export const LANE_CLASSES = { first: QDISC_HANDLE + 0x5200, last: QDISC_HANDLE + 0x7fff };
export const isLane = (handle: number) => handle >= LANE_CLASSES.first;

const LIMITER_BURST_MS = 20;
/** A GSO packet that would take a class longer than this is queued as its segments. Splitting costs CPU. */
const SPLIT_MS = 50;
const LONGEST_TURN_MS = 1000;
const LONGEST_FIFO_MS = 500;
/** Behind a fixed limit. After a loss, TCP delivers nothing for as long as the queue takes. */
const LIMITER_FIFO_MS = 75;
const LEAST_FIFO_FRAMES = 6;
const MOST_QUEUE_BYTES = 16 << 20;
/** A VM's lanes together hold this, and so long at the sum of their rates, as in kmod/core/room.h. */
const VM_QUEUE_BYTES = 1 << 20;
const VM_QUEUE_MS = 40;

export interface WantedClass extends HtbClass {
  leaf?: Leaf;
  /** Of a class that limits: the most that it may send on all the links together. */
  capBps?: number;
}

/**
 * It holds two whole GSO packets, and `ms` more at `topBps`. A FIFO holds no more than is sent at `bps` in
 * LONGEST_FIFO_MS, or than one GSO packet. CoDel must allow for a few slow frames.
 */
export function leafOf(bps: number, ms: number, topBps = bps): Leaf {
  const limitBytes = Math.min(MOST_QUEUE_BYTES, 2 * QUEUED_GSO_BYTES + bytesIn(topBps, ms));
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

export interface LaneSize {
  rateBps: number;
  /** Its part of what all its VM's lanes may hold. */
  roomBytes: number;
}

/** Divides a VM's room between all its lanes. Resizing a leaf is slow, so a part stays until it is well out. */
export function divideRoom(lanes: LaneSize[], speedBps: number): void {
  const sumBps = lanes.reduce((sum, { rateBps }) => sum + rateBps, 0);
  const earnedBytes = Math.min(MOST_QUEUE_BYTES, bytesIn(Math.min(sumBps, speedBps), VM_QUEUE_MS));
  for (const lane of lanes) {
    const bytes = VM_QUEUE_BYTES / lanes.length + (earnedBytes * lane.rateBps) / sumBps;
    if (lane.roomBytes < bytes || lane.roomBytes > 3 * bytes) lane.roomBytes = Math.ceil(1.5 * bytes);
  }
}

/** A leaf with no room for a GSO packet keeps the start of one. */
function within(roomBytes: number, leaf: Leaf): Leaf {
  const mostBytes = Math.max(LEAST_FIFO_FRAMES * FRAME_BYTES, roomBytes);
  return {
    ...leaf,
    limitBytes: Math.min(leaf.limitBytes, mostBytes),
    fifoBytes: Math.min(leaf.fifoBytes, mostBytes),
    split: leaf.split || mostBytes < QUEUED_GSO_BYTES,
  };
}

/** Its leaf suits any rate from the guarantee up to `topBps`, so that most steps change only the class. */
export function laneOf(tenantSlot: number, guaranteeBps: number, topBps: number, size: LaneSize): WantedClass {
  const lane = held(probingClass(tenantSlot), MIN_RATE_BPS, size.rateBps);
  const leaf = topBps > guaranteeBps ? leafOf(guaranteeBps, 2, topBps) : limiterLeaf(guaranteeBps);
  return Object.assign(lane, { capBps: size.rateBps, leaf: within(size.roomBytes, leaf) });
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
      classes.set(probingClass(slot), share);
      continue;
    }
    const bps = Math.min(reservationBps, host.speedBps);
    classes.set(dedicatedClass(slot), lent(bps));
    const borrowing = { ...held(LINK_CLASS, onLink(bps), speedBps), burstMs };
    const capped = { ...held(LINK_CLASS, onLink(bps), Math.min(bps, speedBps)), capBps: bps };
    classes.set(sharedClass(slot), excessDscp ? borrowing : capped);
    classes.set(probingClass(slot), borrowing);
  }
  for (const [slot, { tenantSlot, guaranteeBps }] of vms) {
    const tenant = tenants.get(tenantSlot);
    const parent = (tenant?.name === BEST_EFFORT ? dedicatedClass : sharedClass)(tenantSlot);
    if (tenant?.name === BEST_EFFORT || tenant?.excessDscp) {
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
