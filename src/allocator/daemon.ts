import { InputError, messageOf } from '../model/errors.js';
import type { Fabric, Switch } from '../model/fabric.js';
import { AllocatorChannel } from '../protocol/transport.js';
import { LinuxDriver } from '../switches/linux/driver.js';
import { noDriver } from '../switches/none.js';
import type { Logger } from '../system/log.js';
import { claimSocketPath } from '../system/unix-socket.js';
import { staysOnMachine, type ApiAddress } from './addresses.js';
import { createApi } from './api.js';
import type { Timing } from './control.js';
import type { Wiring } from './peers.js';
import { Running } from './running.js';
import { Store } from './store.js';

export interface AllocatorSettings extends Timing {
  api: ApiAddress;
  agents: string;
  stateDir: string;
  insecure: boolean;
}

const driverOf = (device: Switch) => (device.driver === 'none' ? noDriver : new LinuxDriver(device));

/** Resolves with a function that stops it. Hosts and switches then keep enforcing what they have. */
export async function startAllocator(
  readFabric: () => Promise<Fabric>,
  settings: AllocatorSettings,
  log: Logger,
): Promise<() => Promise<void>> {
  const fabric = await readFabric();
  const { api: address, agents, insecure } = settings;
  if (!insecure && !(staysOnMachine(address) && staysOnMachine(agents))) {
    throw new InputError(
      'whoever can reach the allocator controls it; to listen beyond loopback on a network that you trust, add --insecure',
    );
  }
  if ('path' in address) await claimSocketPath(address.path, 'allocator');
  if (agents.startsWith('ipc://')) await claimSocketPath(agents.slice('ipc://'.length), 'allocator');

  const channel = await AllocatorChannel.listenOn(agents, log);
  const wiring: Wiring = { send: (host, message) => channel.send(host, message), driverOf, log };
  const running = new Running(fabric, Store.open(settings.stateDir), settings, wiring, readFabric);
  const api = createApi(running, !insecure && 'host' in address, log);
  const url = await api.listen(address).catch((error: unknown) => {
    throw new Error(`cannot serve the API: ${messageOf(error)}`);
  });
  // Only now, so that a second allocator that cannot listen leaves the first one its store.
  running.start();
  channel.listen((host, report) => running.control.peers.hear(host, report));
  log.info(
    { api: url, agents: channel.endpoint, stateDir: settings.stateDir, tenants: running.control.tenants.size },
    'started',
  );
  return async () => {
    await api.close();
    channel.close();
    running.control.stop();
    await running.control.store.close();
  };
}

/** Gives every switch port its default qdisc back. */
export async function uninstallSwitches(fabric: Fabric): Promise<void> {
  const failures = await Promise.all(
    [...fabric.switches.values()].map((device) =>
      driverOf(device)
        .remove()
        .then(
          () => [],
          (error: unknown) => [`${device.name}: ${messageOf(error)}`],
        ),
    ),
  );
  if (failures.flat().length) throw new Error(failures.flat().join('\n'));
}
