/**
 * lab/demo/ is the traffic that `qshare demo` plays.
 *
 * What the demo plays. Each scene has a lab of its own, and is played with QShare and then without.
 */
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../system/files.js';

/** The examples have 100 Mbit/s links, which the guest can carry. This kernel can carry ten times that. */
export const NATIVE_SPEEDUP = 10;
/** play.ts, bundled. */
export const PLAYER_PATH = join(PACKAGE_ROOT, 'dist/bin/play-demo.js');
export const INTERVAL_MS = 1000;

/** A tenant sends from its first VM to its second, or else to the outside. A service sends from h1 to h2. */
export interface SceneSender {
  name: string;
  streams: number;
  port?: number;
}

export interface Phase {
  name: string;
  busy: string[];
  seconds: number;
  /** The phase's figures leave out so much of its start. */
  settleSeconds: number;
}

export interface Scene {
  /** A folder of examples/. */
  example: string;
  introduction: (speed: string) => string;
  senders: SceneSender[];
  phases: Phase[];
  /** h1 pings h2 meanwhile, as a cluster's members do. */
  hasHeartbeat: boolean;
}

const ISCSI_PORT = 3260;

export const SCENES: Scene[] = [
  {
    example: 'three-tenants',
    introduction: (speed) =>
      `three tenants are each guaranteed 30% of a ${speed} link, whose port has two queues for them`,
    senders: [
      { name: 'A', streams: 16 },
      { name: 'B', streams: 1 },
      { name: 'C', streams: 1 },
    ],
    // The last one must wait for the queue to change hands.
    phases: [
      { name: 'A alone', busy: ['A'], seconds: 3, settleSeconds: 1 },
      { name: 'all three', busy: ['A', 'B', 'C'], seconds: 5, settleSeconds: 1 },
      { name: 'B alone', busy: ['B'], seconds: 4, settleSeconds: 2 },
    ],
    hasHeartbeat: false,
  },
  {
    example: 'open-cloud',
    introduction: (speed) =>
      `on one host's ${speed} link, a web VM serves the outside, the host writes to its storage and sends a heartbeat, and a noisy tenant opens 16 flows`,
    senders: [
      { name: 'web', streams: 1 },
      { name: 'storage', streams: 1, port: ISCSI_PORT },
      { name: 'noisy', streams: 16 },
    ],
    phases: [{ name: 'a real host', busy: ['web', 'storage', 'noisy'], seconds: 5, settleSeconds: 1 }],
    hasHeartbeat: true,
  },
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
  /** Round trips, where the scene has a heartbeat. */
  heartbeat?: { medianMs: number; worstMs: number } | undefined;
}

/** What the process in the lab prints, a line each. */
export interface DemoEvent extends PhaseResult {
  type: 'sample' | 'result';
  act: Act;
}
