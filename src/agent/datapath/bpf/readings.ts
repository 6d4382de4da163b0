/** What the programs have counted and seen, read for many slots at once. */
import type { Counters } from '../datapath.js';
import type { FoundClass } from '../netlink/htb.js';
import { decodeSightings, decodeSteering } from '../steering.js';
import { wordAt } from '../words.js';
import { vmClass } from './classes.js';
import type { RawMap } from './load.js';
import { keyOf, type Maps } from './records.js';

const METER_BYTES = 9 * 8;

/** Its functions take the index of a key. */
function column(map: RawMap, keys: Buffer) {
  const values = map.getAll(keys);
  const { valueSize } = map;
  return {
    value: (i: number) => values.subarray(i * valueSize, (i + 1) * valueSize),
    word: (i: number, index: number) => wordAt(values, i * valueSize + 8 * index),
  };
}

/** Summed over the CPUs. */
function decodeMeter(value: Buffer) {
  const sum = (index: number) => {
    let total = 0;
    for (let at = 8 * index; at < value.length; at += METER_BYTES) total += wordAt(value, at);
    return total;
  };
  return {
    offeredBytes: sum(0),
    offeredPackets: sum(1),
    txBytes: sum(2),
    txPackets: sum(3),
    rxBytes: sum(4),
    rxPackets: sum(5),
    untaggedDrops: sum(6),
    malformedDrops: sum(7),
    remarkedPackets: sum(8),
  };
}

/** `classOf` gives a slot's HTB class, if the classes have been read. */
export function readCounters(
  maps: Maps,
  slots: number[],
  classOf: (slot: number) => FoundClass | undefined,
): Counters[] {
  const keys = keyOf(...slots);
  const meters = column(maps.meters, keys);
  const activities = column(maps.activities, keys);
  const limitUses = column(maps.limitUses, keys);
  const expressed = column(maps.expressed, keys);
  const cappings = column(maps.cappings, keyOf(...slots.map((slot) => vmClass(slot) & 0xffff)));
  return slots.map((slot, i) => {
    const htb = classOf(slot);
    return Object.assign(decodeMeter(meters.value(i)), {
      held: (htb?.overlimits ?? 0) + activities.word(i, 0),
      overflowDrops: htb ? htb.drops + cappings.word(i, 1) : 0,
      flushedDrops: 0,
      limitDrops: limitUses.word(i, 1),
      expressPackets: expressed.word(i, 0),
      markedPackets: 0,
    });
  });
}

/** What a VM has besides its record and its counters. */
export function readDetails(maps: Maps, slots: number[]) {
  const keys = keyOf(...slots);
  const limits = column(maps.limits, keys);
  const steerings = column(maps.steerings, keys);
  const sightings = column(maps.sightings, keys);
  return slots.map((_, i) => ({
    ...(limits.word(i, 0) > 0 && { limitBps: limits.word(i, 0) }),
    steering: decodeSteering(steerings.value(i)),
    sightings: decodeSightings(sightings.value(i)),
  }));
}
