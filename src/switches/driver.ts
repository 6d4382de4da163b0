/**
 * switches/ writes queues and weights to switches. Each kind has a folder that implements this file's SwitchDriver.
 */
import type { Pin } from '../binding/pins.js';
import type { PortQueue } from '../binding/ports.js';
import { lacksAgent, peerOf, type Port, type Switch } from '../model/fabric.js';
import type { Problem } from '../protocol/problems/problem.js';

export interface PortState {
  name: string;
  speedBps: number;
  /** Nobody has confirmed that speed, so the port must not be held to it. */
  isGuess?: boolean | undefined;
  /** The buffer of all the port's queues together. Without it, each is as deep as its rate needs. */
  bufferBytes?: number | undefined;
  queues: (Pick<PortQueue, 'weight' | 'dscp' | 'index'> & {
    kind: Exclude<PortQueue['kind'], 'best-effort' | 'excess'>;
  })[];
  /** This weight is beside those of `queues`, and is absent where they leave best effort none. */
  bestEffortWeight?: number | undefined;
  /** What enters by the port is best effort, whatever its DSCP. */
  untrusted?: boolean | undefined;
}

/** The queue for excess is as deep as a shared one, so that hosts see it grow before it drops anything. */
export function portStateOf(port: Port, planned: PortQueue[]): PortState {
  return {
    name: port.name,
    speedBps: port.link.speedBps,
    ...(port.link.isGuess && { isGuess: true }),
    ...(port.node.kind === 'switch' && port.node.buffer && { bufferBytes: port.node.buffer }),
    queues: planned.flatMap(({ kind, weight, dscp, index }) =>
      kind === 'best-effort' ? [] : { kind: kind === 'excess' ? 'shared' : kind, weight, dscp, index },
    ),
    bestEffortWeight: planned.find(({ kind }) => kind === 'best-effort')?.weight,
    ...(lacksAgent(peerOf(port).node) && { untrusted: true }),
  };
}

/** The whole of what a switch should have. */
export interface SwitchState {
  dscpPool: number[];
  /** This DSCP leads to the system queue. A DSCP that has no queue is best effort. */
  controlDscp: number;
  /** The fixed map of a switch that chooses by class. */
  classes?: { dscp: number; index: number }[] | undefined;
  ports: PortState[];
  /** Absent in a fabric with no choice of paths. */
  pins?: Pin[] | undefined;
  /** The fabric does not enforce. The switch is to be as it was found, and the rest is what enforcing would write. */
  isReleased?: boolean | undefined;
}

/** What a driver knows of its switch. */
export interface Device extends Pick<
  Switch,
  | 'name'
  | 'driver'
  | 'queues'
  | 'reservedQueues'
  | 'reservedWeight'
  | 'replaceQdisc'
  | 'forwardsInSoftware'
  | 'local'
  | 'netns'
  | 'redis'
  | 'ovsdb'
> {
  ports: { name: string }[];
}

/** What a port has sent since the last measurement. */
export interface PortMeasure {
  name: string;
  sentBps: number;
  queues: QueueMeasure[];
  bestEffort?: QueueMeasure | undefined;
}

export interface QueueMeasure {
  /** Only tenants' queues have an index. */
  index?: number | undefined;
  sentBps: number;
  drops: number;
  /** The most that the queue can have been sending, if it was watched and never ran empty. */
  backloggedBps?: number | undefined;
}

export const totalWeightOf = ({ queues, bestEffortWeight = 0 }: PortState) =>
  queues.reduce((sum, { weight }) => sum + weight, bestEffortWeight);

/** `down` lists the ports with no carrier, if that is known. */
export type SwitchListener = (down: string[] | undefined) => void;

export interface SwitchDriver {
  /** Compares with the switch and repairs the difference. Resolves with the ports that it changed. */
  apply(state: SwitchState): Promise<string[]>;
  /** What `apply` would write, a line for each command. It only reads the switch. */
  preview(state: SwitchState): Promise<string[]>;
  /** Takes QShare off the switch. */
  remove(): Promise<void>;
  /** What the last `apply` or `preview` found wrong that does not keep the queues from being used. */
  warnings?: (() => Problem[]) | undefined;
  /** The pins that the last `apply` could not make. A pin with no addresses is a port at which nothing can be pinned. */
  unpinned?(): Pin[];
  /** Calls back at first, and whenever the switch may need applying again. Returns a function that stops it. */
  watch?(listener: SwitchListener): () => void;
  measure?: ((state: SwitchState) => Promise<PortMeasure[]>) | undefined;
}

export function throwAny(problems: string[]): void {
  if (problems.length) throw new Error([...new Set(problems)].slice(0, 5).join('; '));
}
