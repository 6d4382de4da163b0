import type { SwitchDriver } from './driver.js';

/**
 * For a switch that QShare does not configure: someone else does, from the ports in `qshare status`, or it is never the
 * bottleneck. It confirms every state at once, so rebinding does not wait for that switch to have a queue.
 */
export const noDriver: SwitchDriver = {
  apply: () => Promise.resolve([]),
  preview: () => Promise.resolve([]),
  remove: () => Promise.resolve(),
};
