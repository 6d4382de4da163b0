import { spawn, type ChildProcess } from 'node:child_process';
import { createInterface } from 'node:readline';
import { withSystemPath } from '../../system/programs.js';
import { Serial } from '../../system/serial.js';
import type { Device } from '../driver.js';
import { listJson, placeFlags } from '../iproute.js';
import { PROTOCOL } from './routes.js';

/** Events come in bursts. */
const GATHER_MS = 20;
const RETRY_MS = 1000;
const LINK_EVENT = /^(Deleted )?\d+: /;

async function readDownPorts(device: Device): Promise<string[]> {
  const links = await listJson<{ ifname: string; flags: string[] }>(device, 'ip', 'link show');
  const up = new Set(links.filter(({ flags }) => flags.includes('LOWER_UP')).map(({ ifname }) => ifname));
  return device.ports.map(({ name }) => name).filter((name) => !up.has(name));
}

/**
 * Calls back with the ports that have no carrier, at first and after any change to a link or to someone else's route.
 * `onlyRoutes` says that no link has changed.
 */
export function watchSwitch(device: Device, listener: (down: string[], onlyRoutes: boolean) => void): () => void {
  const looks = new Serial();
  let monitor: ChildProcess | undefined;
  let gathering: NodeJS.Timeout | undefined;
  let retrying: NodeJS.Timeout | undefined;
  let stopped = false;
  /** The last reading of the links, until one may have changed. */
  let reading: Promise<string[]> | undefined;

  const look = async () => {
    const onlyRoutes = reading !== undefined;
    const down = await (reading ??= readDownPorts(device));
    if (!stopped) listener(down, onlyRoutes);
  };
  const lookSoon = () => {
    gathering ??= setTimeout(() => {
      gathering = undefined;
      looks.run(look).catch(() => (reading = undefined)); // a switch that cannot be read is reported by its driver
    }, GATHER_MS);
  };
  const lookAtLinks = () => {
    reading = undefined;
    lookSoon();
  };
  const start = () => {
    const args = ['--pdeathsig', 'KILL', 'ip', ...placeFlags(device), '-oneline', 'monitor', 'link', 'route'];
    const child = spawn('setpriv', args, { env: withSystemPath(), stdio: ['ignore', 'pipe', 'ignore'] });
    createInterface(child.stdout).on('line', (line) => {
      if (LINK_EVENT.test(line)) lookAtLinks();
      else if (!line.includes(` proto ${PROTOCOL} `)) lookSoon();
    });
    monitor = child
      .on('error', () => undefined)
      .on('close', () => {
        clearTimeout(retrying);
        if (!stopped) retrying = setTimeout(start, RETRY_MS);
      });
    lookAtLinks();
    retrying = setTimeout(lookAtLinks, RETRY_MS); // for what happened before it was listening
  };
  start();
  return () => {
    stopped = true;
    for (const timer of [gathering, retrying]) clearTimeout(timer);
    monitor?.kill();
  };
}
