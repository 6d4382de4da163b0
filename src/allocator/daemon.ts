/**
 * allocator/ is the central daemon. It admits tenants, lends queues, and tells hosts and switches what to enforce.
 */
import { InputError, messageOf } from '../model/errors.js';
import { Gate } from '../protocol/gate.js';
import type { Mode } from '../protocol/mode.js';
import { AllocatorChannel } from '../protocol/transport.js';
import { openDriver } from '../switches/open.js';
import { readFabric } from '../system/documents.js';
import { staysOnMachine, type ApiAddress } from '../system/listen-address.js';
import type { Logger } from '../system/log.js';
import { Access } from '../system/security/access.js';
import { readKeyFile } from '../system/security/keys.js';
import { checkExposure, readTls, renewTls, type TlsFiles } from '../system/security/tls.js';
import type { Daemon } from '../system/service.js';
import { claimSocketPath } from '../system/unix-socket.js';
import { createApi } from './api/server.js';
import type { Timing } from './control/situation.js';
import { readFabricAside } from './control/fabric-reader.js';
import { Leadership } from './control/leadership.js';
import { openBackend, type StorePlace } from './store/open.js';

export interface AllocatorSettings extends Timing, StorePlace, TlsFiles {
  api: ApiAddress;
  agents: string;
  /** Of a new store. */
  firstMode: Mode;
  key?: string | undefined;
  access?: string | undefined;
  advertise?: string | undefined;
}

function checkCredentials(settings: AllocatorSettings): void {
  const { api, agents, key, access } = settings;
  if (key && !access) throw new InputError('--key needs --access, the file that lists whose keys are enrolled');
  if (!staysOnMachine(agents) && !key)
    throw new InputError(`to listen for agents on ${agents}, give --key and --access; "qshare keys" makes both`);
  checkExposure('the API', api, settings);
}

async function openAccess({ access: path, key: keyPath, etcd, stateDir }: AllocatorSettings, log: Logger) {
  const key = keyPath === undefined ? undefined : readKeyFile(keyPath);
  if (path === undefined) return {};
  if (!etcd) return { access: new Access(path, log), key };
  const { SharedAccess } = await import('./store/etcd/shared-access.js');
  const shared = new SharedAccess({ etcd, stateDir, access: path }, key, log);
  return { access: shared.access, key: await shared.open(), close: () => shared.close() };
}

/** When the allocator stops, hosts and switches keep enforcing what they have. */
export async function startAllocator(fabricFile: string, settings: AllocatorSettings, log: Logger): Promise<Daemon> {
  // etcd may keep it waiting, and a mistake in the fabric file should not.
  if (settings.etcd) await readFabric(fabricFile);
  checkCredentials(settings);
  const { api: address, agents, stateDir } = settings;
  const { access, key, close: closeAccess } = await openAccess(settings, log);
  const gate = access && key && new Gate(key, access);
  const tls = readTls(settings);
  if ('path' in address) await claimSocketPath(address.path, 'allocator');
  if (agents.startsWith('ipc://')) await claimSocketPath(agents.slice('ipc://'.length), 'allocator');

  const channel = await AllocatorChannel.listenOn(agents, log, gate);
  // Agents shake hands on ZeroMQ's thread while a large fabric is read. The first start uses that reading.
  let unused = settings.etcd ? undefined : await readFabric(fabricFile);
  const nextFabric = async () => {
    const fabric = unused;
    unused = undefined;
    return fabric ?? readFabricAside(fabricFile);
  };
  const backend = await openBackend(settings, { api: settings.advertise, warn: (warning) => log.warn(warning) });
  const leadership = new Leadership(backend, settings, {
    send: (name, message) => channel.send(name, message),
    backlogMs: () => channel.backlogMs,
    driverOf: (device) => openDriver(device, stateDir),
    authenticated: gate !== undefined,
    enrolledKeys: () => access?.keys,
    readFabric: nextFabric,
    log,
  });
  const api = createApi(leadership, { access, tls, loopbackOnly: !access && 'host' in address }, log);
  const url = await api.listen(address).catch((error: unknown) => {
    throw new Error(`cannot serve the API: ${messageOf(error)}`);
  });
  // Only now, so that a second allocator that cannot listen leaves the first one its store.
  await leadership.open();
  channel.listen((name, message) => leadership.running?.hear(name, message));
  log.info(
    {
      api: url,
      agents: channel.endpoint,
      key: key?.publicKey,
      stateDir,
      tenants: leadership.running?.control.tenants.size,
    },
    'started',
  );
  return {
    async reload() {
      renewTls(api.server, settings);
      await leadership.running?.reload(false);
    },
    async stop() {
      await api.close();
      channel.close();
      closeAccess?.();
      await leadership.close();
    },
  };
}
