/** Requests and answers with thousands of tenants or ports, read and written between other work. */
import { Readable } from 'node:stream';
import * as z from 'zod';
import { InputError } from '../../model/errors.js';
import { MAX_DEPTH, MAX_ITEMS, MAX_VALUES } from '../../model/input/limits.js';
import { formatPath, validateInput } from '../../model/input/validate.js';
import { mapInSlices } from '../../system/time.js';

const LONG_LIST = 100;

const isLongList = (value: unknown): value is unknown[] => Array.isArray(value) && value.length > LONG_LIST;

/** A request has the limits of a file. */
function checkSize(request: unknown): void {
  let values = 0;
  const visit = (value: unknown, depth: number): void => {
    if (depth > MAX_DEPTH) throw new InputError(`the request is nested more than ${MAX_DEPTH} deep`);
    if (++values > MAX_VALUES) throw new InputError(`the request has more than ${MAX_VALUES} values`);
    if (typeof value !== 'object' || value === null) return;
    const items: unknown[] = Array.isArray(value) ? value : Object.values(value);
    if (items.length > MAX_ITEMS) throw new InputError(`the request lists more than ${MAX_ITEMS} items`);
    for (const item of items) visit(item, depth + 1);
  };
  visit(request, 0);
}

export const takesTenants = (schema: z.ZodType | undefined) =>
  schema instanceof z.ZodObject && 'tenants' in schema.shape;

/** As `validateInput`, for a request that may have a long list of `tenants`. */
export async function validateInSlices(schema: z.ZodType, request: unknown): Promise<unknown> {
  checkSize(request);
  const list: unknown = schema instanceof z.ZodObject ? schema.shape.tenants : undefined;
  const { tenants } = Object(request) as { tenants?: unknown };
  if (!(list instanceof z.ZodArray) || !isLongList(tenants)) return validateInput(schema, request);
  const rest = validateInput(schema, { ...(request as object), tenants: [] }) as object;
  const check = ([index, tenant]: [number, unknown]) =>
    validateInput(list.element as z.ZodType, tenant, (path) => formatPath(['tenants', index, ...path]));
  return { ...rest, tenants: await mapInSlices(tenants.entries(), check) };
}

/** For the log, where a line of megabytes would be cut. */
export function abridged(request: unknown): unknown {
  const { tenants } = Object(request) as { tenants?: unknown };
  if (!isLongList(tenants)) return request;
  return { ...(request as object), tenants: tenants.slice(0, LONG_LIST), moreTenants: tenants.length - LONG_LIST };
}

function* piecesOf(answer: object): Generator<string> {
  const entries: [string, unknown][] = Object.entries(answer).filter(([, value]) => value !== undefined);
  for (const [i, [key, value]] of entries.entries()) {
    yield `${i ? ',' : '{'}${JSON.stringify(key)}:`;
    if (!isLongList(value)) yield JSON.stringify(value);
    else {
      for (let start = 0; start < value.length; start += LONG_LIST)
        yield (start ? ',' : '[') + JSON.stringify(value.slice(start, start + LONG_LIST)).slice(1, -1);
      yield ']';
    }
  }
  yield '}';
}

/** The JSON of an answer. */
export async function jsonInSlices(answer: unknown): Promise<string | Readable> {
  if (!Object.values(Object(answer) as object).some(isLongList)) return JSON.stringify(answer);
  return Readable.from(await mapInSlices(piecesOf(answer as object), (piece) => Buffer.from(piece)));
}
