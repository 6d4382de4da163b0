/** Requests and answers with thousands of tenants or ports, read and written between other work. */
import { Readable } from 'node:stream';
import * as z from 'zod';
import { formatPath, validate } from '../../model/input/validate.js';
import { mapInSlices } from '../../system/time.js';

const LONG_LIST = 100;

const isLongList = (value: unknown): value is unknown[] => Array.isArray(value) && value.length > LONG_LIST;

/** As `validate`, for a request that may have a long list of `tenants`. */
export async function validateInSlices(schema: z.ZodType, request: unknown): Promise<unknown> {
  const list: unknown = schema instanceof z.ZodObject ? schema.shape.tenants : undefined;
  const { tenants } = Object(request) as { tenants?: unknown };
  if (!(list instanceof z.ZodArray) || !isLongList(tenants)) return validate(schema, request);
  const rest = validate(schema, { ...(request as object), tenants: [] }) as object;
  const check = ([index, tenant]: [number, unknown]) =>
    validate(list.element as z.ZodType, tenant, (path) => formatPath(['tenants', index, ...path]));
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
