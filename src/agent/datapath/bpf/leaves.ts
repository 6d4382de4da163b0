/**
 * What holds an HTB class's packets: fq_codel, or a byte FIFO where the kernel lacks it. HTB cannot split GSO packets,
 * but TBF splits those above its burst, so a slow class has a TBF of unlimited rate in between.
 */
import { codeOf } from '../../../model/errors.js';
import { GSO_BYTES } from '../../../model/htb.js';
import { nested, u32, u64, words } from '../netlink/attributes.js';
import { Flag } from '../netlink/request.js';
import { deleteQdisc, setQdisc, TcAttribute } from '../netlink/tc.js';

const CodelAttribute = { target: 1, interval: 3, ecn: 4, flows: 5, quantum: 6, memoryLimit: 9 } as const;
const TbfAttribute = { parameters: 1, rate64: 4, burst: 6 } as const;
const ETHERNET = 1 << 8;
/** TBF drops a plain frame above its burst, so it must pass a jumbo one. */
export const SPLIT_ABOVE_BYTES = 9400;
/** With the headers of its segments. */
export const QUEUED_GSO_BYTES = GSO_BYTES + 4096;
/** Stands for whichever handle the kernel has chosen. */
const SOME_HANDLE = 0x8000_0000;

export interface Leaf {
  limitBytes: number;
  /** The same without CoDel, where TCP keeps the queue full. */
  fifoBytes: number;
  /** CoDel's. */
  targetMs: number;
  /** fq_codel goes round once for each quantum of a GSO packet. */
  quantum: number;
  split: boolean;
}

const missingKinds = new Set<string>();

/** A splitter's major number is its class's minor. Those stay clear of the root's, and of 8000: and up, the kernel's. */
const splitterOf = (htbClass: number) => (htbClass & 0xffff) * 0x10000;

export const isInsideSplitter = (parent: number) => (parent & 0xffff) === 1 && parent < SOME_HANDLE;

/** Resolves with whether the kernel has that kind of qdisc. */
async function trySet(
  ifindex: number,
  parent: number,
  handle: number,
  kind: string,
  options: Buffer,
): Promise<boolean> {
  if (missingKinds.has(kind)) return false;
  try {
    await setQdisc({ ifindex, parent, handle }, Flag.create | Flag.replace, kind, options);
    return true;
  } catch (error) {
    if (codeOf(error) !== 'ENOENT' || !/kind is unknown/.test(String(error))) throw error;
    missingKinds.add(kind);
    return false;
  }
}

function splitterOptions({ fifoBytes }: Leaf): Buffer {
  return nested(
    TcAttribute.options,
    words(TbfAttribute.parameters, ETHERNET, 0, 0xffffffff, 0, 0, 0, fifoBytes, 1, 0),
    u64(TbfAttribute.rate64, 2 ** 50),
    u32(TbfAttribute.burst, SPLIT_ABOVE_BYTES),
  );
}

function codelOptions({ limitBytes, targetMs, quantum }: Leaf, fresh: boolean): Buffer {
  return nested(
    TcAttribute.options,
    ...(fresh ? [u32(CodelAttribute.flows, 128)] : []),
    u32(CodelAttribute.target, Math.round(1000 * targetMs)),
    u32(CodelAttribute.interval, Math.round(1000 * Math.max(100, 2 * targetMs))),
    u32(CodelAttribute.quantum, quantum),
    u32(CodelAttribute.ecn, 0),
    // A queue pins about twice its length in full frames.
    u32(CodelAttribute.memoryLimit, 2 * limitBytes),
  );
}

export const removeLeaf = (ifindex: number, htbClass: number) => deleteQdisc(ifindex, undefined, htbClass);

/** `had` is the present leaf's handle, or 0. A leaf of the right shape keeps its packets. Returns the new handle. */
export async function setLeaf(ifindex: number, htbClass: number, leaf: Leaf, had: number): Promise<number> {
  const splitter = splitterOf(htbClass);
  const reshaped = had !== 0 && (had === splitter) !== (leaf.split && !missingKinds.has('tbf'));
  if (reshaped) await removeLeaf(ifindex, htbClass);
  const split = leaf.split && (await trySet(ifindex, htbClass, splitter, 'tbf', splitterOptions(leaf)));
  const parent = split ? splitter + 1 : htbClass;
  // A TBF comes with a byte FIFO. With none to split a GSO packet, the queue must hold a whole one.
  const limitBytes = Math.max(leaf.limitBytes, split ? 0 : QUEUED_GSO_BYTES);
  const codel = codelOptions({ ...leaf, limitBytes }, reshaped || !had);
  const flowQueued = await trySet(ifindex, parent, 0, 'fq_codel', codel);
  const fifoBytes = Math.max(leaf.fifoBytes, QUEUED_GSO_BYTES);
  if (!flowQueued && !split) await trySet(ifindex, parent, 0, 'bfifo', u32(TcAttribute.options, fifoBytes));
  return split ? splitter : SOME_HANDLE;
}
