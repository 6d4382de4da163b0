/**
 * switches/pins/ adds to any driver the host routes that keep a tenant on its tree.
 */
import { isDeepStrictEqual } from 'node:util';
import type { Pin } from '../../binding/pins.js';
import { throwAny, type Device, type SwitchDriver, type SwitchState } from '../driver.js';
import { batch, listJson } from '../iproute.js';
import { routeChanges, type Route } from './routes.js';
import { watchSwitch } from './watch.js';

/** Adds tree pinning, and word of dead links, to the driver of a switch whose Linux kernel has its routes. */
export function withPins(queues: SwitchDriver, device: Device): SwitchDriver {
  let written: SwitchState | undefined;
  let warnings: string[] = [];
  const changesFor = async (pins: Pin[]) =>
    routeChanges(await listJson<Route>(device, 'ip', 'route show table all', ['-N']), pins);

  async function write(pins: Pin[]): Promise<string[]> {
    const changes = await changesFor(pins);
    const problems: string[] = [];
    await batch(device, 'ip', changes.commands, problems);
    // Queues that are right are not held up by a route that is not.
    warnings = [...changes.warnings, ...new Set(problems)].slice(0, 5);
    return changes.ports;
  }

  async function pin(state: SwitchState): Promise<string[]> {
    const before = written;
    written = state;
    // A rebinding need not wait for the routes to be read. The same state again is checked.
    if (before && before !== state && isDeepStrictEqual(before.pins, state.pins)) return [];
    return (state.pins ?? before?.pins) ? write(state.pins ?? []) : [];
  }

  return {
    async apply(state) {
      const pinning = pin(state).catch((error: unknown) => {
        written = undefined;
        throw error;
      });
      const applying = queues.apply(state);
      await Promise.allSettled([applying, pinning]);
      return [...new Set([...(await applying), ...(await pinning)])];
    },
    preview: async (state) => [
      ...(await queues.preview(state)),
      ...(await changesFor(state.pins ?? [])).commands.map((command) => `ip ${command}`),
    ],
    async remove() {
      await queues.remove();
      await write([]);
      throwAny(warnings);
    },
    warnings: () => [...(queues.warnings?.() ?? []), ...warnings],
    watch: (listener) =>
      watchSwitch(device, (down) => {
        written = undefined;
        listener(down);
      }),
    measure: queues.measure?.bind(queues),
  };
}
