/** JSON files that a daemon keeps for itself. */
import { readFileSync } from 'node:fs';
import type * as z from 'zod';
import { codeOf, messageOf } from '../model/errors.js';
import { validate } from '../model/input/validate.js';
import { replaceFile } from './files.js';

/** Undefined if there is no such file. `advice` ends the message for a file that is damaged. */
export function readStateFile<S extends z.ZodType>(path: string, schema: S, advice: string): z.output<S> | undefined {
  try {
    return validate(schema, JSON.parse(readFileSync(path, 'utf8')));
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw new Error(`cannot read ${path} (${messageOf(error)}); ${advice}`, { cause: error });
  }
}

export function writeStateFile(path: string, content: { version: number } & Record<string, unknown>): void {
  try {
    replaceFile(path, JSON.stringify(content));
  } catch (error) {
    throw new Error(`cannot write ${path}: ${messageOf(error)}`, { cause: error });
  }
}
