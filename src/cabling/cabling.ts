/**
 * cabling/ makes a fabric from other tools' topology files.
 */
/** What every kind of topology file is read into. */
export type Role = 'host' | 'switch' | 'management' | 'outside';

export interface End {
  node: string;
  port: string;
}

export interface Cable {
  ends: [End, End];
  speedBps?: number | undefined;
}

export interface Cabling {
  /** Undefined where the file does not say. */
  nodes: Map<string, Role | undefined>;
  cables: Cable[];
  leftOut: LeftOut[];
}

export interface LeftOut {
  what: string;
  why: string;
}

export const MAX_CABLES = 200_000;
