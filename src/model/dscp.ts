import { InputError, quote } from './errors.js';
import { isUnwritten } from './levels.js';

/** The DSCPs that QShare may use, by role. */
export interface DscpPool {
  all: number[];
  dedicated: number[];
  /** By DSCP: its place in `dedicated`. */
  ranks: number[];
  /** The DSCP of VMs' best effort. Switches treat it as they do any DSCP that has no queue. */
  unreserved: number;
  shared: number;
  /** The DSCP of what tenants send above their hoses. Only a fabric with a static or fifo switch has one. */
  excess?: number | undefined;
  /** The DSCP of control traffic. Where a switch has classes, it is not in the pool. */
  control: number;
  /** A host's own packets keep these: those that switches have other uses for, or all if no switch has classes. */
  kept: number[];
}

/** Odd values, which no CS, AF or EF class uses, without 3 and 5 (stock SONiC) and 45 (non-queue-building). */
export const DEFAULT_DSCPS = Array.from({ length: 32 }, (_, i) => 2 * i + 1).filter((n) => ![3, 5, 45].includes(n));

/** Reads a list such as "1, 9-15". */
export function parseDscps(text: string): number[] {
  const values = new Set<number>();
  for (const part of text.split(',')) {
    const [, first, last = first] = /^\s*(\d{1,3})\s*(?:[-–]\s*(\d{1,3})\s*)?$/.exec(part) ?? [];
    const low = Number(first);
    const high = Number(last);
    if (!(low >= 1 && low <= high && high <= 63)) {
      throw new InputError(`${quote(part.trim())} is not a DSCP from 1 to 63, or a range of them like 9-15`);
    }
    for (let dscp = low; dscp <= high; dscp++) values.add(dscp);
  }
  if (values.size < 3) throw new InputError(`the pool needs at least 3 DSCPs, and has ${values.size}`);
  return [...values].sort((a, b) => a - b);
}

/** CS6, which routing protocols use. */
const NETWORK_CONTROL = 48;

const ALL_DSCPS = [...Array(64).keys()];
/** Switches, Linux and Wi-Fi treat these as they do 0. That is not so of 1 (lower effort), or of 2 to 5. */
const PLAIN_DSCPS = [6, 7];

/**
 * A switch that QShare takes for one queue may still trust DSCP, and a high one would put bulk traffic above its
 * routing protocols. Hosts need only to tell best effort from the rest.
 */
function fifoPoolOf(listed: number[], reserved: number[]): DscpPool {
  const isFree = (dscp: number) => !reserved.includes(dscp);
  const isDefault = listed.join() === DEFAULT_DSCPS.filter(isFree).join();
  const preferred = PLAIN_DSCPS.filter((dscp) => (isDefault ? isFree(dscp) : listed.includes(dscp)));
  const all = [...new Set([...preferred, ...listed])].slice(0, 2).sort((a, b) => a - b);
  const [unreserved = 0, shared = 0] = all;
  return { all, dedicated: [], ranks: [], unreserved, shared, excess: shared, control: shared, kept: ALL_DSCPS };
}

/** A pool that has CS6 leaves control traffic the highest value that is free. One that has every value gives CS6 up. */
export function dscpPoolOf(listed: number[], reserved: number[], switches: { driver: string }[]): DscpPool {
  if (switches.length && switches.every(({ driver }) => driver === 'fifo')) return fifoPoolOf(listed, reserved);
  const free = ALL_DSCPS.findLast((dscp) => dscp && !listed.includes(dscp) && !reserved.includes(dscp));
  const control = listed.includes(NETWORK_CONTROL) ? (free ?? NETWORK_CONTROL) : NETWORK_CONTROL;
  const all = listed.filter((dscp) => dscp !== control);
  const [unreserved = 0, shared = 0] = all.slice(-2);
  const ranks = ALL_DSCPS.map((dscp) => Math.max(0, all.indexOf(dscp)));
  const roles = { all, dedicated: all.slice(0, -2), ranks, unreserved, shared, control, kept: reserved };
  return switches.some(isUnwritten) ? { ...roles, dedicated: all.slice(0, -3), excess: all.at(-3) } : roles;
}

/** A set of DSCPs as the kernel takes it: bit n for DSCP n. */
export const dscpBits = (dscps: number[]) => dscps.reduce((bits, dscp) => bits | (1n << BigInt(dscp)), 0n);
export const dscpsIn = (bits: bigint) => ALL_DSCPS.filter((dscp) => (bits >> BigInt(dscp)) & 1n);
