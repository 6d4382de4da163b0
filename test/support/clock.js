// A simulated clock for the whole process, so the tests that use one are serial.
import { install } from '@sinonjs/fake-timers';
import { syncBuiltinESMExports } from 'node:module';

const TIMERS = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'setImmediate', 'clearImmediate'];

/** Work takes none of its time. Call `remove` when done. */
export function installClock(now = 1e12) {
  const clock = install({ now, toFake: [...TIMERS, 'Date', 'performance'] });
  // The clock also replaces what node:timers/promises exports.
  syncBuiltinESMExports();
  const remove = () => {
    // Long work notes the end of each turn of the event loop with an immediate, which must not be lost.
    clock.tick(0);
    clock.uninstall();
    syncBuiltinESMExports();
  };
  return Object.assign(clock, { remove });
}
