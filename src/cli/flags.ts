import type * as z from 'zod';
import type { Path } from '../model/errors.js';
import { validate } from '../model/validate.js';

const flagName = ([key, ...rest]: Path) =>
  [`--${String(key).replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`, ...rest].join(' ');

/** Validates the flags that `schema` has a key for. An error names the flag. */
export function parseFlags<S extends z.ZodObject>(schema: S, flags: object): z.output<S> {
  const known = Object.entries(flags).filter(([key, value]) => key in schema.shape && value !== undefined);
  return validate(schema, Object.fromEntries(known), flagName);
}
