import type * as z from 'zod';
import type { Path } from '../model/errors.js';
import { validate } from '../model/input/validate.js';

export const flagName = ([key, ...rest]: Path) =>
  [`--${String(key).replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`, ...rest].join(' ');

/** Flags arrive as text. Turns those that are whole numbers into numbers, except the ones that must stay `text`. */
export function withNumbers(flags: object, text: string[]): object {
  const whole = (key: string, value: unknown) =>
    typeof value === 'string' && /^\d+$/.test(value) && !text.includes(key);
  return Object.fromEntries(
    Object.entries(flags).map(([key, value]) => [key, whole(key, value) ? Number(value) : value]),
  );
}

/** Validates the flags that `schema` has a key for. An error names the flag. */
export function parseFlags<S extends z.ZodObject>(schema: S, flags: object): z.output<S> {
  const known = Object.entries(flags).filter(([key, value]) => key in schema.shape && value !== undefined);
  return validate(schema, Object.fromEntries(known), flagName);
}
