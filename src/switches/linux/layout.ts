/**
 * A port's queues as HTB.
 *
 *   5153:1  the link
 *     :2    system: the DSCP of control traffic, ARP, and the switch's own protocols
 *     :3    best effort: every DSCP that has no queue on this port, and other frames that are not IP
 *     :10…  the shared queue, then the dedicated ones. They stay when unused: deleting a class drops its packets.
 *
 * The rates add up to the link's speed, and the quanta are in the same proportion.
 */
import { sum } from 'd3-array';
import { LEAST_OF_SYSTEM_SHARE } from '../../model/best-effort.js';
import { burstBytesAt } from '../../binding/express.js';
import { present } from '../../model/errors.js';
import { bytesIn, FRAME_BYTES, GSO_BYTES, portBurstBytes, quantaOf, shaperBurstMs } from '../../model/htb.js';
import { totalWeightOf, type PortState, type SwitchState } from '../driver.js';

export const MAJOR = '5153';
export const LINK_CLASS = '1';
export const SYSTEM_CLASS = '2';
export const BEST_EFFORT_CLASS = '3';

const IDLE_BPS = 8000;
/** The rate of a port whose speed is a guess. Its NIC then sets the pace, and the quanta still divide that by weight. */
const UNHELD_BPS = 400e9;
/**
 * The share of a class that DSCPs lead to before it is lent. HTB keeps a class's debt as time, through a change of its rate. At
 * IDLE_BPS, one stray frame would keep the next holder from its own rate for over a second.
 */
const UNLENT_SHARE = 1 / 200;

export interface HtbClass {
  rateBps: number;
  ceilBps: number;
  quantum: number;
  prio: number;
}

export interface Fifo {
  /** The handle has the DSCP in it, so a queue that changes hands gets a new FIFO, without the last holder's packets. */
  handle: string;
  limitBytes: number;
}

/** Classes and FIFOs are keyed by the class's minor number, in hexadecimal as tc writes it. */
export interface Layout {
  classes: Map<string, HtbClass>;
  fifos: Map<string, Fifo>;
  /** From a DSCP to its class. */
  filters: Map<number, string>;
  /** Bounds every class's burst, which would otherwise add to the port's buffer. */
  mostBurstBytes?: number;
}

export interface FoundLayout extends Layout {
  /** The u32 node numbers of each DSCP's filters: one, unless a change was cut short. */
  nodes: Map<number, number[]>;
}

export const burstBytes = (bps: number) => 1600 + bytesIn(bps, shaperBurstMs(bps));

export const classOf = (index: number | undefined) =>
  index === undefined ? SYSTEM_CLASS : (0x10 + index).toString(16);

export function layoutOf(port: PortState, queueCount: number, { controlDscp, classes = [] }: SwitchState): Layout {
  const { speedBps, queues, bestEffortWeight = 0 } = port;
  const ceilBps = port.isGuess ? Math.max(speedBps, UNHELD_BPS) : speedBps;
  // The module splits a GSO packet that would hold its link for more than 2 ms. The eBPF datapath cannot.
  const packetBytes = Math.max(FRAME_BYTES, Math.min(GSO_BYTES, bytesIn(speedBps, 2)));
  const fifoBytes = (bps: number) =>
    1024 * Math.ceil(Math.min(64 << 20, Math.max(8 * packetBytes, 3 * GSO_BYTES, bytesIn(bps, 25))) / 1024);
  // What a tenant does not send express waits behind its own large flows, and a loss there costs no one else, so its queue is short.
  const dedicatedBytes = (bps: number) => 1024 * Math.ceil(Math.max(3 * GSO_BYTES, bytesIn(bps, 1)) / 1024);
  const weights = queues.map(({ weight }) => weight);
  const rateOf = (weight: number) => 8 * Math.ceil((speedBps * weight) / totalWeightOf(port) / 8);
  // Only tenants' weights set the scale: a small one of the others would make every turn long.
  const quantumOf = quantaOf(
    weights.length > 1 ? weights.slice(1) : [Math.max(bestEffortWeight, ...weights)],
    packetBytes,
  );
  const idle = { rateBps: Math.min(IDLE_BPS, speedBps), ceilBps, quantum: packetBytes, prio: 0 };

  const [systemWeight = 0] = weights;
  const borrowedWeight = Math.max(0, LEAST_OF_SYSTEM_SHARE * systemWeight - bestEffortWeight);
  const restWeight = bestEffortWeight + borrowedWeight;
  const restBps = rateOf(restWeight);
  const layout: Layout = {
    classes: new Map([
      [LINK_CLASS, { ...idle, rateBps: ceilBps }],
      [BEST_EFFORT_CLASS, { ...idle, rateBps: restBps, quantum: quantumOf(restWeight) }],
    ]),
    fifos: new Map([[BEST_EFFORT_CLASS, { handle: BEST_EFFORT_CLASS, limitBytes: fifoBytes(restBps) }]]),
    filters: new Map(
      [...Array(64).keys()].map((dscp) => [dscp, dscp === controlDscp ? SYSTEM_CLASS : BEST_EFFORT_CLASS]),
    ),
  };
  for (let index = 0; index < queueCount; index++) layout.classes.set(classOf(index), idle);
  for (const { dscp, index } of classes) {
    layout.filters.set(dscp, classOf(index));
    // Until the queue is lent, whatever is in it has strayed off its tree.
    const rateBps = Math.max(idle.rateBps, 8 * Math.ceil((UNLENT_SHARE * speedBps) / 8));
    layout.classes.set(classOf(index), { ...idle, rateBps, prio: 7 });
    layout.fifos.set(classOf(index), { handle: (0x100 * (index + 1)).toString(16), limitBytes: fifoBytes(0) });
  }
  for (const { kind, weight, dscp, index } of queues) {
    const minor = classOf(index);
    const rateBps = rateOf(kind === 'system' ? weight - borrowedWeight : weight);
    const handle = index === undefined ? minor : (0x100 * (index + 1) + (dscp ?? 0)).toString(16);
    layout.classes.set(minor, { rateBps, ceilBps, quantum: quantumOf(weight), prio: 0 });
    // A FIFO must be deep enough for the rate that it has while best effort is idle.
    const fullBps = (speedBps * weight) / (totalWeightOf(port) - bestEffortWeight);
    const expressBytes = kind === 'system' ? 1024 * Math.ceil(burstBytesAt(rateBps) / 1024) : 0;
    const limitBytes = (kind === 'dedicated' ? dedicatedBytes : fifoBytes)(fullBps) + expressBytes;
    layout.fifos.set(minor, { handle, limitBytes });
    if (dscp !== undefined) layout.filters.set(dscp, minor);
  }
  return port.bufferBytes ? withinBuffer(layout, port.bufferBytes) : layout;
}

/**
 * In an ASIC, the queues that carry the most draw the most from a common pool. Linux has no pool, so each queue gets room for
 * one burst, and a part of the rest that is in proportion to its rate.
 */
function withinBuffer(layout: Layout, bufferBytes: number): Layout {
  const mostBurstBytes = portBurstBytes(bufferBytes);
  const restBytes = Math.max(0, bufferBytes - layout.fifos.size * mostBurstBytes);
  const rateOf = (minor: string) => present(layout.classes.get(minor)).rateBps;
  const totalBps = sum(layout.fifos.keys(), rateOf);
  const limitOf = (minor: string) =>
    1024 * Math.floor((mostBurstBytes + (restBytes * rateOf(minor)) / totalBps) / 1024);
  const fifos = new Map([...layout.fifos].map(([minor, fifo]) => [minor, { ...fifo, limitBytes: limitOf(minor) }]));
  return { ...layout, fifos, mostBurstBytes };
}
