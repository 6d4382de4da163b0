/** HTB's root and classes. */
import { nested, payloadAt, string, u64, wordAt, words } from './attributes.js';
import { Flag } from './request.js';
import { call, Type } from './route.js';
import { replaceRootQdisc, ROOT_PARENT, TcAttribute, tcHeader, TCMSG_LENGTH } from './tc.js';

const HtbAttribute = { parameters: 1, init: 2, rate64: 6, ceil64: 7 } as const;
const TCA_STATS_QUEUE = 3;
const HTB_KIND = Buffer.from('htb\0').readUInt32LE();
const HTB_VERSION = 3;
const TICKS_PER_MS = 1e6 / 64;
const ETHERNET = 1 << 8;
const LEAST_FRAME = 60 << 16;

export interface HtbClass {
  parent: number;
  rateBps: number;
  ceilBps: number;
  /** How long a rest the class is credited with. */
  burstMs: number;
  /** The same for `rateBps` alone, if that is longer. */
  rateBurstMs?: number;
  quantum: number;
  /** Charged for each packet. HTB charges a GSO packet once. */
  overheadBytes?: number | undefined;
}

export interface FoundClass extends Omit<HtbClass, 'burstMs'> {
  /** The handle of its leaf qdisc, or 0 for HTB's default. */
  leafHandle: number;
  backlogBytes: number;
  drops: number;
  overlimits: number;
}

/** The kernel keeps whole bytes per second. */
export const bytesPerSecond = (bps: number) => Math.max(1, Math.round(bps / 8));

export function addHtbRoot(ifindex: number, handle: number, defaultMinor: number): Promise<void> {
  const init = words(HtbAttribute.init, HTB_VERSION, 10, defaultMinor, 0, 0);
  return replaceRootQdisc(ifindex, handle, 'htb', nested(TcAttribute.options, init));
}

/** Adds the class, or changes it. */
export async function setHtbClass(ifindex: number, handle: number, htb: HtbClass): Promise<void> {
  const rate = bytesPerSecond(htb.rateBps);
  const ceil = bytesPerSecond(htb.ceilBps);
  const spec = (perSecond: number) => [
    ETHERNET | ((htb.overheadBytes ?? 0) << 16),
    LEAST_FRAME,
    Math.min(perSecond, 0xffffffff),
  ];
  const ticks = Math.round(htb.burstMs * TICKS_PER_MS);
  const rateTicks = Math.max(ticks, Math.round((htb.rateBurstMs ?? 0) * TICKS_PER_MS));
  const options = nested(
    TcAttribute.options,
    words(HtbAttribute.parameters, ...spec(rate), ...spec(ceil), rateTicks, ticks, htb.quantum, 0, 0),
    u64(HtbAttribute.rate64, rate),
    u64(HtbAttribute.ceil64, ceil),
  );
  const header = tcHeader({ ifindex, handle, parent: htb.parent });
  await call('set an HTB class', Type.newClass, Flag.create, header, string(TcAttribute.kind, 'htb'), options);
}

export async function deleteHtbClass(ifindex: number, handle: number): Promise<void> {
  await call('remove an HTB class', Type.deleteClass, 0, tcHeader({ ifindex, handle }));
}

/** A busy host's classes are listed many times a second, so this reads them where they lie. */
function classIn(reply: Buffer, root: number): FoundClass | undefined {
  const kind = payloadAt(reply, TCMSG_LENGTH, reply.length, TcAttribute.kind);
  if (!kind || reply.readUInt32LE(kind) !== HTB_KIND) return undefined;
  const inside = (outer: number, type: number) => {
    const from = payloadAt(reply, TCMSG_LENGTH, reply.length, outer);
    return payloadAt(reply, from, from + reply.readUInt16LE(from - 4) - 4, type);
  };
  const parameters = inside(TcAttribute.options, HtbAttribute.parameters);
  const bpsOf = (wide: number, narrowAt: number) => {
    const at = inside(TcAttribute.options, wide);
    return 8 * (at ? wordAt(reply, at) : reply.readUInt32LE(parameters + narrowAt));
  };
  const queue = inside(TcAttribute.statistics, TCA_STATS_QUEUE);
  const parent = reply.readUInt32LE(12);
  return {
    parent: parent === ROOT_PARENT ? root : parent,
    rateBps: bpsOf(HtbAttribute.rate64, 8),
    ceilBps: bpsOf(HtbAttribute.ceil64, 20),
    overheadBytes: reply.readUInt16LE(parameters + 2),
    quantum: reply.readUInt32LE(parameters + 32),
    leafHandle: reply.readUInt32LE(16),
    backlogBytes: reply.readUInt32LE(queue + 4),
    drops: reply.readUInt32LE(queue + 8),
    overlimits: reply.readUInt32LE(queue + 16),
  };
}

/** By handle. A class at the top has the root qdisc as its parent. */
export async function listHtbClasses(ifindex: number, root: number): Promise<Map<number, FoundClass>> {
  const classes = new Map<number, FoundClass>();
  for (const reply of await call('list HTB classes', Type.getClass, Flag.dump, tcHeader({ ifindex, parent: root }))) {
    const found = classIn(reply, root);
    if (found) classes.set(reply.readUInt32LE(8), found);
  }
  return classes;
}
