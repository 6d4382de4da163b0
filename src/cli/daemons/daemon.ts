/**
 * cli/daemons/ has the commands that start a daemon, or look after its keys and its store.
 *
 * What the daemons' commands have in common.
 */
import { dirname, resolve } from 'node:path';
import type * as z from 'zod';
import { InputError, messageOf } from '../../model/errors.js';
import { DEFAULT_ENDPOINT } from '../../protocol/defaults.js';
import type { Contact } from '../../protocol/transport.js';
import { staysOnMachine } from '../../system/listen-address.js';
import type { Logger } from '../../system/log.js';
import { readKeyFile } from '../../system/security/keys.js';
import { Serial } from '../../system/serial.js';
import { announceReady, type Daemon } from '../../system/service.js';
import { parseFlags } from '../flags.js';
import { PATH_KEYS, type switchAgentSchema } from './settings.js';

/** Flags win over the file that --config names. A path in that file starts from the file's folder. */
export async function readSettings<S extends z.ZodObject>(
  schema: S,
  flags: { config?: string | undefined },
): Promise<z.output<S>> {
  const given = parseFlags(schema, flags);
  const { config } = flags;
  if (config === undefined) return given;
  const { readDocument } = await import('../../system/documents.js');
  const { value } = await readDocument(config, schema, (settings) => settings);
  // A file that was cut short must not start a daemon without its credentials.
  if (!Object.keys(value).length)
    throw new InputError(`${config}: has no settings; for the defaults, write "version: 1"`);
  const anchored = Object.entries(value).map(([key, setting]): [string, unknown] => [
    key,
    PATH_KEYS.includes(key) ? resolve(dirname(config), String(setting)) : setting,
  ]);
  return { ...Object.fromEntries(anchored), ...given };
}

export function contactOf(
  name: string,
  settings: Pick<z.output<typeof switchAgentSchema>, 'allocator' | 'key' | 'allocatorKey'>,
): Contact {
  const { allocator: endpoints = [DEFAULT_ENDPOINT], key, allocatorKey } = settings;
  if (key && allocatorKey) return { name, endpoints, credentials: { own: readKeyFile(key), allocatorKey } };
  if (key ?? allocatorKey)
    throw new InputError(
      'give --key and --allocator-key together; "qshare keys show" prints the second on the allocator',
    );
  const far = endpoints.find((endpoint) => !staysOnMachine(endpoint));
  if (far)
    throw new InputError(`an allocator at ${far} needs --key and --allocator-key; "qshare keys make" makes the first`);
  return { name, endpoints };
}

/**
 * A daemon that reloads by starting afresh, which costs nothing because what it set stays in force meanwhile. `prepare`
 * checks the settings, and gives a function that starts it.
 */
export async function restartable(
  prepare: () => Promise<() => Promise<() => Promise<void>>>,
  log: Logger,
): Promise<Daemon> {
  let stop = await (await prepare())();
  return {
    async reload() {
      const start = await prepare();
      await stop();
      stop = await start().catch((error: unknown) => {
        log.error(`cannot start with the new settings: ${messageOf(error)}`);
        process.exit(1);
      });
    },
    stop: () => stop(),
  };
}

/** Runs a daemon until SIGINT or SIGTERM. SIGHUP reloads it. */
export async function runDaemon(starting: Promise<Daemon>, log: Logger): Promise<void> {
  const steps = new Serial();
  const interrupted = new Promise((resolve) => process.once('SIGINT', resolve).once('SIGTERM', resolve));
  process.on('SIGHUP', () => {
    steps
      .run(async () => (await starting).reload())
      .then(
        () => log.info('reloaded'),
        (error: unknown) => log.error(`not reloaded: ${messageOf(error)}`),
      );
  });
  const daemon = await starting;
  await announceReady();
  await interrupted;
  await steps.run(() => daemon.stop());
}
