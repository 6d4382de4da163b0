/** The paper's example: three tenants are each owed 30% of a link that has two queues. */
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../system/files.js';

/** The example has 100 Mbit/s links, which the guest can carry. This kernel can carry ten times that. */
export const NATIVE_SPEEDUP = 10;
/** play.ts, bundled. */
export const PLAYER_PATH = join(PACKAGE_ROOT, 'dist/bin/play-demo.js');
export const INTERVAL_MS = 1000;

export const STREAMS = new Map([
  ['A', 16],
  ['B', 1],
  ['C', 1],
]);

/** A phase's figures leave out its first `settleSeconds`. The last one must wait for the queue to change hands. */
export const PHASES = [
  { name: 'A alone', busy: ['A'], seconds: 4, settleSeconds: 1 },
  { name: 'all three', busy: ['A', 'B', 'C'], seconds: 7, settleSeconds: 1 },
  { name: 'B alone', busy: ['B'], seconds: 7, settleSeconds: 4 },
];

export type Act = 'with' | 'without';

export interface TenantRate {
  name: string;
  flows: number;
  guarantee: number;
  rate: number;
  /** "none" without QShare. */
  queue: 'dedicated' | 'shared' | 'none';
}

export interface PhaseResult {
  phase: string;
  tenants: TenantRate[];
}

/** What the process in the lab prints, a line each. */
export interface DemoEvent extends PhaseResult {
  type: 'sample' | 'result';
  act: Act;
}
