/**
 * cabling/ makes a fabric from other tools' topology files.
 */
import { InputError, messageOf } from '../model/errors.js';
import { parseRate } from '../model/rate.js';

/** An `exit` is a switch that leads out of the fabric. It stays only if it has hosts. */
export type Role = 'host' | 'switch' | 'management' | 'outside' | 'exit';

export interface End {
  node: string;
  port: string;
}

export interface Cable {
  ends: [End, End];
  speedBps?: number | undefined;
}

/** What every kind of topology file is read into. */
export interface Cabling {
  /** Each node's role, or undefined where the file does not say. */
  nodes: Map<string, Role | undefined>;
  /** What the file calls a node's job, such as "leaf". */
  jobs?: Map<string, string>;
  cables: Cable[];
  leftOut: LeftOut[];
}

export interface LeftOut {
  what: string;
  why: string;
}

export const MAX_CABLES = 200_000;

/** 1 for what is called a leaf, and 2 for what stands above leaves. */
export function layerByName(name: string): 1 | 2 | undefined {
  if (/spine|(?<![a-z])(core|agg)(?![a-z])/i.test(name)) return 2;
  return /leaf|(?<![a-z])tor(?![a-z])/i.test(name) ? 1 : undefined;
}

/** A bare number is Mbit/s, as ethtool has it. `place` says where the text stands. */
export function speedOf(text: string, place: string): number {
  try {
    return parseRate(/^\d+(\.0|(\.\d+)?e\+?\d+)?$/i.test(text.trim()) ? `${Number(text)}Mbit` : text);
  } catch (error) {
    throw new InputError(`${place}: ${messageOf(error)}`);
  }
}
