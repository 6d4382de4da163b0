/** Pairs and their lanes, and the structs of kmod/uapi/qshare.h in which both datapaths carry them. */

import { PROBINGS, type Probing } from '../../protocol/policy.js';
import { wordAt, zeroes } from './netlink/attributes.js';

export { wordAt };

const PROBING_EXCESS = 3;
const WHOLE_LINK = 0xffff;
const FEEDBACKS = ['none', 'clear', 'congested'] as const;
export type Feedback = (typeof FEEDBACKS)[number];

/** The lane for traffic whose pair has none. */
export const REST_LANE = 0;
/** As QS_PAIR_OUTWARD in kmod/core/pairs.h: all of a VM's best effort to the gateways. */
export const OUTWARD_PAIR = 2 ** 22 - 1;

export interface PairCount {
  id: number;
  bytes: number;
  packets: number;
  /** Frames that arrived with ECN's CE, or that this host's queue gave it. */
  marks: number;
}

export interface LaneReport {
  pair: number;
  backlogged: boolean;
  txBytes: number;
  rateBps: number;
}

export interface VmPairs {
  ifindex: number;
  sending: PairCount[];
  receiving: PairCount[];
  lanes: LaneReport[];
  /** Outside its lanes, packets wait or have just left as excess. */
  backlogged: boolean;
}

export interface LaneTerms {
  pair: number;
  guaranteeBps: number;
  sentBps: number;
  feedback: Feedback;
  /** 0 for the tenant's. */
  dscp: number;
  /** The most that it may probe to, as a multiple of the guarantee. */
  ceiling?: number | undefined;
  /** In place of that, where its excess is marked: its rate as a part of all the links' speed. */
  linkShare?: number | undefined;
}

/** All the lanes of one VM. Once the lease runs out, they hold nothing back. */
export interface VmLanes {
  ifindex: number;
  leaseMs: number;
  lanes: LaneTerms[];
  /** For what a lane sends above its guarantee. Its lanes then go by `linkShare`, and by no `Probing`. */
  excessDscp?: number | undefined;
}

/** As `enum qs_probing` has it. */
export const lawOf = ({ excessDscp }: VmLanes, probing: Probing) =>
  excessDscp ? PROBING_EXCESS : PROBINGS.indexOf(probing);

export function writeWord(value: Buffer, offset: number, word: number): void {
  value.writeUInt32LE(word % 2 ** 32, offset);
  value.writeUInt32LE(Math.floor(word / 2 ** 32), offset + 4);
}

const PAIR_BYTES = 32;
const LANE_BYTES = 24;

/** Leaves out entries that are empty, or that were last seen before `seenSince`. */
export function decodePairs(array: Buffer, seenSince = 0): PairCount[] {
  const pairs: PairCount[] = [];
  // Most entries are empty, and a typed array is far quicker to look through than a Buffer.
  const aligned = array.byteOffset % 4 ? Uint8Array.from(array) : array;
  const words = new Uint32Array(aligned.buffer, aligned.byteOffset, array.length / 4);
  for (let i = 0; i < words.length; i += PAIR_BYTES / 4) {
    const id = words[i];
    if (!id || (words[i + 1] ?? 0) < seenSince) continue;
    const at = 4 * i;
    pairs.push({ id, bytes: wordAt(array, at + 8), packets: wordAt(array, at + 16), marks: wordAt(array, at + 24) });
  }
  return pairs;
}

export function decodeLanes(array: Buffer): LaneReport[] {
  return Array.from({ length: array.length / LANE_BYTES }, (_, i) => ({
    pair: array.readUInt32LE(i * LANE_BYTES),
    backlogged: array.readUInt32LE(i * LANE_BYTES + 4) > 0,
    txBytes: wordAt(array, i * LANE_BYTES + 8),
    rateBps: wordAt(array, i * LANE_BYTES + 16),
  }));
}

export function encodeLanes(lanes: LaneTerms[]): Buffer {
  const array = zeroes(lanes.length * LANE_BYTES);
  lanes.forEach(({ pair, feedback, dscp, ceiling = 0, linkShare, guaranteeBps, sentBps }, i) => {
    const most = linkShare === undefined ? 100 * ceiling : Math.floor(WHOLE_LINK * linkShare);
    array.writeUInt32LE(pair, i * LANE_BYTES);
    array.writeUInt8(FEEDBACKS.indexOf(feedback), i * LANE_BYTES + 4);
    array.writeUInt8(dscp, i * LANE_BYTES + 5);
    array.writeUInt16LE(Math.min(0xffff, Math.round(most)), i * LANE_BYTES + 6);
    writeWord(array, i * LANE_BYTES + 8, Math.round(guaranteeBps));
    writeWord(array, i * LANE_BYTES + 16, Math.round(sentBps));
  });
  return array;
}
