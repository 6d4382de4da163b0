/** What each driver declares that its switches can do. Placement and binding know switches only by this. */
import { FieldError, type Path } from './errors.js';
import { isUnwritten, UNWRITTEN_DRIVERS } from './levels.js';

export const DRIVERS = ['linux', 'ovs', 'sonic', 'none', ...UNWRITTEN_DRIVERS] as const;
export const QUEUE_CHOICES = ['port', 'class'] as const;
export const MAX_WEIGHT = 1000;
export const HARDWARE_QUEUES = 8;

export interface Capabilities {
  /** The queues for tenants, the shared one included. */
  queues: number;
  maxWeight: number;
  /** By `class`, a DSCP leads to the same queue on every port, and that map never changes. */
  queueChoice: (typeof QUEUE_CHOICES)[number];
  /** Hardware queues that QShare leaves alone, and the sum of their weights. */
  reservedQueues: number[];
  reservedWeight: number;
  reservedDscps: number[];
  /** The most that queues with no reservation can add to the sum of a port's weights. */
  fixedWeight: number;
}

type Asked = { driver: (typeof DRIVERS)[number] } & {
  [Key in Exclude<keyof Capabilities, 'fixedWeight'>]?: Capabilities[Key] | undefined;
};

/** Stock SONiC: queues 3 and 4 are lossless with a weight of 15 each, and 7 has no buffer profile. */
function ofSonic(asked: Asked, fail: (key: string, message: string) => Error): Capabilities {
  const { reservedQueues = [3, 4, 7], reservedWeight = 30, reservedDscps = [3, 4, 5, 8, 46, 48] } = asked;
  // One queue is the system's, and one takes best effort.
  const usable = HARDWARE_QUEUES - new Set(reservedQueues).size - 2;
  const { queues = usable, maxWeight = 100 } = asked;
  if (usable < 1) throw fail('reservedQueues', 'must leave QShare three queues');
  if (queues > usable) throw fail('queues', `has ${usable} for tenants, with ${reservedQueues.join(', ')} reserved`);
  if (maxWeight > 100) throw fail('maxWeight', 'takes weights up to 100');
  if (asked.queueChoice === 'port') throw fail('queueChoice', 'chooses queues by class');
  // A queue that nobody holds cannot have a weight of 0.
  const fixedWeight = reservedWeight + queues;
  return { queues, maxWeight, queueChoice: 'class', reservedQueues, reservedWeight, reservedDscps, fixedWeight };
}

export function capabilitiesOf(asked: Asked, path: Path): Capabilities {
  const fail = (key: string, message: string) =>
    new FieldError([...path, key], `${key}: a ${asked.driver} switch ${message}`);
  if (asked.driver === 'sonic') return ofSonic(asked, fail);
  if (asked.reservedQueues) throw fail('reservedQueues', 'has no hardware queues that QShare knows by number');
  const { queues = 7, maxWeight = MAX_WEIGHT, queueChoice = 'port', reservedWeight = 0, reservedDscps = [] } = asked;
  const fixedWeight = reservedWeight;
  const limits = { maxWeight, reservedQueues: [], reservedWeight, reservedDscps, fixedWeight };
  // A static or fifo switch lends no queue, however many it has.
  return isUnwritten(asked) ? { ...limits, queues: 1, queueChoice: 'port' } : { ...limits, queues, queueChoice };
}
