/** What the programs have counted and seen, read for many slots at once. */
import type { Counters } from '../datapath.js';
import { QsActivity, QsCapping, QsLimitUse, QsMeter } from '../layouts.js';
import type { FoundClass } from '../netlink/htb.js';
import { decodeSightings, decodeSteering } from '../steering.js';
import { vmClass } from './classes.js';
import type { RawMap } from './load.js';
import { keyOf, WORD, type Maps } from './records.js';

/** The values of a map for these keys. `i` is the index of a key. */
function column(map: RawMap, keys: Buffer) {
  const values = map.getAll(keys);
  const { valueSize } = map;
  return {
    value: (i: number) => values.subarray(i * valueSize, (i + 1) * valueSize),
    word: (i: number, field = WORD) => field.read(values, i * valueSize),
  };
}

/** Summed over the CPUs. */
function decodeMeter(value: Buffer) {
  const { fields, size } = QsMeter;
  const sum = (field: typeof WORD) => {
    let total = 0;
    for (let base = 0; base < value.length; base += size) total += field.read(value, base);
    return total;
  };
  return {
    offeredBytes: sum(fields.offeredBytes),
    offeredPackets: sum(fields.offeredPackets),
    txBytes: sum(fields.queuedBytes),
    txPackets: sum(fields.queuedPackets),
    rxBytes: sum(fields.rxBytes),
    rxPackets: sum(fields.rxPackets),
    untaggedDrops: sum(fields.untaggedDrops),
    malformedDrops: sum(fields.malformedDrops),
    remarkedPackets: sum(fields.remarkedPackets),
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
      held: (htb?.overlimits ?? 0) + activities.word(i, QsActivity.fields.held),
      overflowDrops: htb ? htb.drops + cappings.word(i, QsCapping.fields.drops) : 0,
      flushedDrops: 0,
      limitDrops: limitUses.word(i, QsLimitUse.fields.drops),
      expressPackets: expressed.word(i),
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
    ...(limits.word(i) > 0 && { limitBps: limits.word(i) }),
    steering: decodeSteering(steerings.value(i)),
    sightings: decodeSightings(sightings.value(i)),
  }));
}
