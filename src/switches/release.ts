/** Makes any driver follow the fabric's mode. */
import { messageOf } from '../model/errors.js';
import type { Problem } from '../protocol/problems/problem.js';
import type { SwitchDriver } from './driver.js';

/**
 * A released state takes QShare off the switch, once. After that the switch is only read, and the warnings say what
 * would keep that state from being written.
 */
export function withRelease(driver: SwitchDriver): SwitchDriver {
  /** Undefined unless the switch is known to have nothing of QShare's. */
  let obstacles: Problem[] | undefined;
  return {
    async apply(state) {
      if (!state.isReleased) {
        obstacles = undefined;
        return driver.apply(state);
      }
      if (!obstacles) await driver.remove();
      obstacles = await driver.preview(state).then(
        () => [],
        (error: unknown) => [{ code: 'switch-failing', message: messageOf(error) }],
      );
      return [];
    },
    preview: driver.preview.bind(driver),
    remove: driver.remove.bind(driver),
    warnings: () => [...(obstacles ?? []), ...(driver.warnings?.() ?? [])],
    unpinned: () => (obstacles ? [] : (driver.unpinned?.() ?? [])),
    watch: driver.watch?.bind(driver),
    measure: driver.measure?.bind(driver),
  };
}
