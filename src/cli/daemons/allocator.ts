import { setFlagsFromString } from 'node:v8';
import { storedStates } from '../../allocator/control/preview.js';
import { startAllocator } from '../../allocator/daemon.js';
import { mayExist, openBackend, type StorePlace } from '../../allocator/store/open.js';
import { Store } from '../../allocator/store/store.js';
import { InputError } from '../../model/errors.js';
import type { Fabric } from '../../model/fabric.js';
import { DEFAULT_API, DEFAULT_ENDPOINT } from '../../protocol/defaults.js';
import { previewSwitches, throwFailures, uninstallSwitches } from '../../switches/offline.js';
import { readFabric } from '../../system/documents.js';
import { parseApiAddress } from '../../system/listen-address.js';
import { createLogger } from '../../system/log.js';
import { say } from '../render/output.js';
import { readSettings, runDaemon } from './daemon.js';
import { printWrites } from './dry-run.js';
import { allocatorSchema } from './settings.js';
import { storePlaceOf } from './store.js';

interface Flags {
  config?: string;
  uninstall?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

async function dryRun(flags: Flags, fabric: Fabric, place: StorePlace): Promise<void> {
  const backend = mayExist(place) ? await openBackend(place) : undefined;
  try {
    const stateOf = storedStates(fabric, backend && (await Store.open(backend)));
    printWrites(flags, await previewSwitches(fabric, place.stateDir, stateOf));
  } finally {
    await backend?.close();
  }
}

export async function allocator(flags: Flags): Promise<void> {
  // Where memory is plentiful, V8 lets garbage reach several times the live heap, which a large fabric makes a gigabyte.
  setFlagsFromString('--heap-growing-percent=30');
  const given = await readSettings(allocatorSchema, flags);
  const { fabric: file } = given;
  if (file === undefined) throw new InputError('name the fabric file with --fabric');
  const fabric = () => readFabric(file);
  const place = storePlaceOf(given);
  if (flags.dryRun) return dryRun(flags, await fabric(), place);
  if (flags.uninstall) {
    throwFailures(await uninstallSwitches(await fabric(), place.stateDir));
    return say('the switches are as QShare found them');
  }
  const settings = {
    ...given,
    stateDir: place.stateDir,
    etcd: place.etcd,
    api: given.api ?? parseApiAddress(DEFAULT_API),
    agents: given.agents ?? DEFAULT_ENDPOINT,
    firstMode: given.firstMode ?? 'enforce',
    intervalMs: given.interval ?? 4000,
    promotion: given.promotion ?? 'on-demand',
    probing: given.probing ?? 'conservative',
    switchWrites: given.switchWrites ?? 20,
    drainMs: given.drain ?? 100,
    keepPlaceMs: given.keepPlace ?? 30_000,
  };
  const log = createLogger('allocator', given.logLevel ?? 'info');
  await runDaemon(startAllocator(file, settings, log), log);
}
