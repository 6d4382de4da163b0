/**
 * switches/pins/ adds to any driver the host routes that keep a tenant on its tree.
 */
import { isDeepStrictEqual } from 'node:util';
import type { Pin } from '../../binding/pins.js';
import { isIpv6 } from '../../model/ip.js';
import { throwAny, type Device, type SwitchDriver, type SwitchState } from '../driver.js';
import { batch, listJson } from '../iproute.js';
import { MAIN_TABLE, OWN_TABLE, routeChanges, type Route } from './routes.js';
import { obstaclesAt, ruleChanges, ruledFamiliesOf } from './rules.js';
import { watchSwitch } from './watch.js';

/** For a switch whose routes QShare cannot write. Every pin is refused. */
export function withoutPins(queues: SwitchDriver): SwitchDriver {
  let pins: Pin[] = [];
  return {
    apply(state) {
      pins = state.pins ?? [];
      return queues.apply(state);
    },
    preview: queues.preview.bind(queues),
    remove: queues.remove.bind(queues),
    warnings: queues.warnings?.bind(queues),
    measure: queues.measure?.bind(queues),
    unpinned: () => pins.map(wholePort),
  };
}

/** How long a reading of a switch's rules and tunnels is trusted. */
const KNOWN_MS = 2500;

const wholePort = ({ port }: Pin): Pin => ({ port, addresses: [] });

/** Adds tree pinning, and word of dead links, to the driver of a switch whose Linux kernel has its routes. */
export function withPins(queues: SwitchDriver, device: Device): SwitchDriver {
  const table = device.driver === 'sonic' ? MAIN_TABLE : OWN_TABLE;
  let written: SwitchState | undefined;
  /** The last write or check of the queues, unless a link has changed since. */
  let queued: { state: SwitchState; atMs: number } | undefined;
  let haveRoutesChanged = false;
  let warnings: string[] = [];
  let unpinned: Pin[] = [];
  let known: { atMs: number; ports: string[]; obstacles: Map<string, string>; ruled: string[] } | undefined;

  async function changesFor(pins: Pin[]) {
    // A failure brings many changes of routes in a row, and reading all of this each time would hold up the rebinding.
    const ports = pins.map(({ port }) => port);
    const nowMs = performance.now();
    const isKnown = known && nowMs - known.atMs < KNOWN_MS && ports.every((port) => known?.ports.includes(port));
    const all = ports.length ? device.ports.map(({ name }) => name) : [];
    const [routes, setting] = await Promise.all([
      listJson<Route>(device, 'ip', 'route show table all', ['-N']),
      isKnown && known
        ? known
        : Promise.all([obstaclesAt(device, all), ruledFamiliesOf(device)]).then(([obstacles, ruled]) => ({
            atMs: nowMs,
            ports: all,
            obstacles,
            ruled,
          })),
    ]);
    known = setting;
    const obstacles = new Map([...setting.obstacles].filter(([port]) => ports.includes(port)));
    const possible = pins.filter(({ port }) => !obstacles.has(port));
    const needsRule = (family: string) =>
      table === OWN_TABLE &&
      possible.some(({ addresses }) => addresses.some((address) => isIpv6(address) === (family === '-6')));
    const changes = routeChanges(routes, possible, table);
    return {
      ...changes,
      rules: ruleChanges(setting.ruled, needsRule),
      warnings: [...new Set(obstacles.values())].map((cause) => `${cause}; set paths: all`).concat(changes.warnings),
      unpinned: [...pins.filter(({ port }) => obstacles.has(port)).map(wholePort), ...changes.unpinned],
    };
  }

  async function write(pins: Pin[]): Promise<string[]> {
    const changes = await changesFor(pins);
    const problems: string[] = [];
    if (changes.rules.length) known = undefined;
    for (const { family, command } of changes.rules) await batch(device, 'ip', [command], problems, [family]);
    await batch(device, 'ip', changes.commands, problems);
    // Queues that are right are not held up by a route that is not.
    warnings = [...changes.warnings, ...new Set(problems)].slice(0, 5);
    unpinned = problems.length ? pins.map(wholePort) : changes.unpinned;
    return changes.ports;
  }

  async function pin(state: SwitchState): Promise<string[]> {
    const before = written;
    written = state;
    // A rebinding need not wait for the routes to be read. The same state again is checked.
    if (before && before !== state && isDeepStrictEqual(before.pins, state.pins)) return [];
    return (state.pins ?? before?.pins) ? write(state.pins ?? []) : [];
  }

  /** A change of routes does not touch the queues, and a failure brings many, so they are not read again for each. */
  async function queue(state: SwitchState): Promise<string[]> {
    const atMs = performance.now();
    const isSpared = haveRoutesChanged && queued?.state === state && atMs - queued.atMs < KNOWN_MS;
    haveRoutesChanged = false;
    if (isSpared) return [];
    queued = { state, atMs };
    return queues.apply(state).catch((error: unknown) => {
      queued = undefined;
      throw error;
    });
  }

  return {
    async apply(state) {
      const pinning = pin(state).catch((error: unknown) => {
        written = undefined;
        throw error;
      });
      const applying = queue(state);
      await Promise.allSettled([applying, pinning]);
      return [...new Set([...(await applying), ...(await pinning)])];
    },
    async preview(state) {
      const { rules, commands } = await changesFor(state.pins ?? []);
      const words = [...rules.map(({ family, command }) => `${family} ${command}`), ...commands];
      return [...(await queues.preview(state)), ...words.map((command) => `ip ${command}`)];
    },
    async remove() {
      await queues.remove();
      known = undefined;
      queued = undefined;
      written = undefined;
      await write([]);
      throwAny(warnings);
    },
    warnings: () => [
      ...(queues.warnings?.() ?? []),
      ...warnings.map((message) => ({ code: 'switch-warning' as const, message })),
    ],
    unpinned: () => unpinned,
    watch: (listener) =>
      watchSwitch(device, (down, onlyRoutes) => {
        written = undefined;
        if (onlyRoutes) haveRoutesChanged = true;
        else queued = undefined;
        listener(down);
      }),
    measure: queues.measure?.bind(queues),
  };
}
