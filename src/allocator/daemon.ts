import { InputError, messageOf } from '../model/errors.js';
import type { Fabric, Switch } from '../model/fabric.js';
import { AllocatorChannel } from '../protocol/transport.js';
import { LinuxDriver } from '../switches/linux/driver.js';
import type { Logger } from '../system/log.js';
import { claimSocketPath } from '../system/unix-socket.js';
import { staysOnMachine, type ApiAddress } from './addresses.js';
import { Admissions } from './admissions.js';
import { createApi } from './api.js';
import { Control, type Timing } from './control.js';
import { Store } from './store.js';

export interface AllocatorSettings extends Timing {
  api: ApiAddress;
  agents: string;
  stateDir: string;
  insecure: boolean;
}

const driverOf = (device: Switch) => new LinuxDriver(device);

/** Resolves with a function that stops it. Hosts and switches then keep enforcing what they have. */
export async function startAllocator(
  fabric: Fabric,
  settings: AllocatorSettings,
  log: Logger,
): Promise<() => Promise<void>> {
  const { api: address, agents, insecure } = settings;
  if (!insecure && !(staysOnMachine(address) && staysOnMachine(agents))) {
    throw new InputError(
      'whoever can reach the allocator controls it; to listen beyond loopback on a network that you trust, add --insecure',
    );
  }
  if ('path' in address) await claimSocketPath(address.path, 'allocator');
  if (agents.startsWith('ipc://')) await claimSocketPath(agents.slice('ipc://'.length), 'allocator');

  const channel = await AllocatorChannel.listenOn(agents, log);
  const store = Store.open(settings.stateDir);
  const control = new Control(fabric, settings, store, {
    send: (host, message) => channel.send(host, message),
    driverOf,
    log,
  });
  const api = createApi(control, new Admissions(control), !insecure && 'host' in address, log);
  const url = await api.listen(address).catch((error: unknown) => {
    throw new Error(`cannot serve the API: ${messageOf(error)}`);
  });
  // Only now, so that a second allocator that cannot listen leaves the first one its store.
  store.claim();
  control.start();
  channel.listen((host, report) => control.peers.hear(host, report));
  log.info(
    { api: url, agents: channel.endpoint, stateDir: settings.stateDir, tenants: control.tenants.size },
    'started',
  );
  return async () => {
    await api.close();
    channel.close();
    control.stop();
    await store.close();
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
