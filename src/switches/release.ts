/** Gives a switch back as it was found, when the fabric stops enforcing or no longer has it. */
import { messageOf } from '../model/errors.js';
import type { Problem } from '../protocol/problems/problem.js';
import type { Device, SwitchDriver } from './driver.js';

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

/**
 * The part of a switch that the driver of `after` would never look at again, and so must be removed first. SONiC's driver
 * finds its own edits on any port. A static switch has been configured by its operator, perhaps already.
 */
export function droppedPartOf<D extends Device>(before: D, after: Device | undefined): D | undefined {
  if (after?.driver === 'static' || (before.driver === 'sonic' && after?.driver === 'sonic')) return undefined;
  const kept = after?.driver === before.driver ? after.ports.map(({ name }) => name) : [];
  const ports = before.ports.filter(({ name }) => !kept.includes(name));
  return ports.length ? { ...before, ports } : undefined;
}
