import type { Control } from '../control/control.js';
import type { Follower } from '../tenants/following/follower.js';
import type { Monitor } from './monitor.js';

/** What is observed. Work that lets other work run keeps one of these, since a reload replaces the control loop. */
export interface View {
  control: Control;
  monitor: Monitor;
  follower: Follower | undefined;
}
