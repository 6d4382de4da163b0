import type { PortQueue } from '../binding/ports.js';

export interface PortState {
  name: string;
  speedBps: number;
  queues: Omit<PortQueue, 'tenants' | 'reserved'>[];
}

/** The whole of what a switch should have. */
export interface SwitchState {
  dscpPool: number[];
  ports: PortState[];
}

export interface SwitchDriver {
  /** Compares with the switch and repairs the difference. Resolves with the ports that it changed. */
  apply(state: SwitchState): Promise<string[]>;
  /** Takes QShare's queues off the switch. */
  remove(): Promise<void>;
}
