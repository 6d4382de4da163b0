import { setFlagsFromString } from 'node:v8';
import * as z from 'zod';
import { DEFAULT_API, parseApiAddress, parseEndpoint } from '../allocator/addresses.js';
import { startAllocator, uninstallSwitches } from '../allocator/daemon.js';
import { policySchema } from '../allocator/policy.js';
import { InputError } from '../model/errors.js';
import { countField, durationField, intervalField, parsedBy } from '../model/fields.js';
import { DEFAULT_ENDPOINT } from '../protocol/transport.js';
import { readFabric } from '../system/documents.js';
import { defaultStateDir } from '../system/files.js';
import { createLogger } from '../system/log.js';
import { daemonFields, pathField, readSettings, runUntilInterrupted } from './daemon.js';
import { say } from './output.js';

const settingsSchema = z
  .strictObject({
    ...daemonFields,
    fabric: pathField,
    api: z.string().transform(parsedBy(parseApiAddress)),
    agents: z.string().transform(parsedBy(parseEndpoint)),
    ...policySchema.shape,
    switchWrites: z.coerce.string().transform(Number).pipe(countField(1, 1000)),
    insecure: z.boolean(),
    interval: intervalField,
    drain: durationField(0, 60_000),
  })
  .partial();

export async function allocator(flags: { config?: string; uninstall?: boolean }): Promise<void> {
  // Where memory is plentiful, V8 lets garbage reach several times the live heap, which a large fabric makes a gigabyte.
  setFlagsFromString('--heap-growing-percent=30');
  const given = await readSettings(settingsSchema, flags);
  const { fabric: file } = given;
  if (file === undefined) throw new InputError('name the fabric file with --fabric');
  const fabric = () => readFabric(file);
  if (flags.uninstall)
    return uninstallSwitches(await fabric()).then(() => say('the switch ports have their default qdiscs'));
  const settings = {
    api: given.api ?? parseApiAddress(DEFAULT_API),
    agents: given.agents ?? DEFAULT_ENDPOINT,
    insecure: given.insecure ?? false,
    intervalMs: given.interval ?? 4000,
    promotion: given.promotion ?? 'on-demand',
    probing: given.probing ?? 'conservative',
    switchWrites: given.switchWrites ?? 20,
    drainMs: given.drain ?? 100,
    stateDir: given.stateDir ?? defaultStateDir('allocator'),
  };
  await runUntilInterrupted(startAllocator(fabric, settings, createLogger('allocator', given.logLevel ?? 'info')));
}
