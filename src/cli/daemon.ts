/** What the two daemons' commands have in common. */
import { dirname, resolve } from 'node:path';
import * as z from 'zod';
import { formatField } from '../model/fields.js';
import { LOG_LEVELS } from '../system/log.js';
import { parseFlags } from './flags.js';
import { onInterrupt } from './signals.js';

export const pathField = z
  .string()
  .refine((path) => /^[^\0\ufffd]+$/.test(path), { error: 'must be a path, in UTF-8' });

export const daemonFields = { version: formatField, stateDir: pathField, logLevel: z.enum(LOG_LEVELS) };

const PATH_KEYS = ['fabric', 'stateDir', 'socket'];

/** Flags win over the file that --config names. A path in that file starts from the file's folder. */
export async function readSettings<S extends z.ZodObject>(schema: S, flags: { config?: string }): Promise<z.output<S>> {
  const given = parseFlags(schema, flags);
  const { config } = flags;
  if (config === undefined) return given;
  const { readDocument } = await import('../system/documents.js');
  const { value } = await readDocument(config, schema, (settings) => settings);
  const anchored = Object.entries(value).map(([key, setting]): [string, unknown] => [
    key,
    PATH_KEYS.includes(key) ? resolve(dirname(config), String(setting)) : setting,
  ]);
  return { ...Object.fromEntries(anchored), ...given };
}

export async function runUntilInterrupted(start: Promise<() => Promise<void>>): Promise<void> {
  const interrupted = new Promise(onInterrupt);
  const stop = await start;
  await interrupted;
  await stop();
}
