/** Schemas for the values that several files and messages have in common. */
import * as z from 'zod';
import { InputError, quote } from '../errors.js';
import { parseRate } from '../rate.js';
import { parseDurationMs } from './duration.js';
import { parseSizeBytes } from './size.js';

/** Turns a parser that throws InputError into a zod transform. */
export function parsedBy<In, Out>(parse: (value: In) => Out) {
  return (value: In, context: z.RefinementCtx): Out => {
    try {
      return parse(value);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      context.addIssue({ code: 'custom', message: error.message });
      return z.NEVER;
    }
  };
}

export const nameField = z.string().regex(/^[A-Za-z0-9][\w.-]{0,62}$/, {
  error: ({ input }) =>
    `${quote(String(input))} is not a name; use up to 63 letters, digits, ".", "_" and "-", with a letter or digit first`,
});

export const interfaceField = z.string().regex(/^(?!\.\.?$)[^\s/:\p{Cc}\p{Cf}\p{Cs}]{1,15}$/u, {
  error: ({ input }) =>
    `${quote(String(input))} is not an interface name; Linux allows 15 characters, without "/", ":" or spaces`,
});

export const rateField = z.string().transform(parsedBy(parseRate));

export function durationField(leastMs: number, mostMs: number) {
  return z.string().transform(parsedBy((text) => parseDurationMs(text, leastMs, mostMs)));
}

export const intervalField = durationField(100, 3_600_000);

/** A switch port's buffer. A number is in bytes. */
export const bufferField = z
  .union([z.number(), z.string()])
  .transform(parsedBy((value) => parseSizeBytes(String(value), 16e3, 1e9)));

export function countField(least: number, most: number) {
  const error = ({ input }: { input?: unknown }) =>
    input === undefined ? undefined : `must be a whole number from ${least} to ${most}, not ${JSON.stringify(input)}`;
  return z.number({ error }).int({ error }).min(least, { error }).max(most, { error });
}

/** 0.05, or "5%". */
export function fractionField(least: number, most: number) {
  return z.union([z.number(), z.string()]).transform(
    parsedBy((value) => {
      const [, number = '', power = 0, percent] =
        /^(\d+(?:\.\d+)?|\.\d+)(?:e([-+]?\d+))?\s*(%?)$/i.exec(String(value).trim()) ?? [];
      const fraction = Number(`${number}e${Number(power) - (percent ? 2 : 0)}`);
      if (fraction >= least && fraction <= most) return fraction;
      throw new InputError(`must be a fraction from ${least} to ${most}, or a percentage, not ${quote(String(value))}`);
    }),
  );
}

/** Files may state their format, so that a later one is refused and not misread. */
export const formatField = z
  .number()
  .refine((version) => version === 1, { error: 'this release reads version 1 of the format' })
  .optional();

export const idempotencyKeyField = z
  .string()
  .regex(/^[!-~]{1,200}$/, { error: 'must be 1 to 200 printable ASCII characters, with no space' });

export const descriptionField = z
  .string()
  .max(200, { error: 'has at most 200 characters' })
  .regex(/^[^\p{Cc}\ufffd]*$/u, { error: 'must be one line of text, in UTF-8 or UTF-16' });

/** The items of a flag's value, which has commas between them. */
export const splitList = (text: string) => text.split(',').map((item) => item.trim());

const MOST_LISTED = 128;

/** A list, or text with commas or semicolons. `parse` checks each item, and gives its usual spelling. */
export function listField(parse: (item: string) => string) {
  const item = z.union([z.string(), z.number()]);
  return z.union([item, z.array(item)], { error: 'must be a value, or a list of values' }).transform(
    parsedBy((value) => {
      const items = String(value).split(/[,;]/, MOST_LISTED + 1);
      if (items.length > MOST_LISTED) throw new InputError(`has more than ${MOST_LISTED} items`);
      return [...new Set(items.map((each) => parse(each.trim())))];
    }),
  );
}
