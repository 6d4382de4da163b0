import * as z from 'zod';
import { FieldError, quote, type Path } from '../errors.js';

const KINDS: Partial<Record<string, string>> = {
  object: 'a map of keys and values',
  record: 'a map of keys and values',
  array: 'a list',
  tuple: 'a list',
  string: 'a single value',
  number: 'a number',
  boolean: 'true or false',
};

function explain(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return 'is missing';
  switch (issue.code) {
    case 'invalid_type':
      return `must be ${KINDS[issue.expected] ?? issue.expected}`;
    case 'invalid_value':
      return `must be ${issue.values.map(String).join(' or ')}, not ${JSON.stringify(issue.input)}`;
    case 'unrecognized_keys':
      return `unknown key ${issue.keys.map(quote).join(', ')}`;
    case 'invalid_key':
      return issue.issues[0]?.message;
    default:
      return undefined;
  }
}

export function formatPath(path: Path): string {
  return path.map((step, i) => (typeof step === 'number' ? `[${step}]` : i ? `.${step}` : step)).join('');
}

/** Compiling a schema pays only if it is used again. */
const used = new WeakSet<z.ZodType>();

/** Parses `value`, or throws a FieldError that names the first field at fault. `within` is the path to `value`. */
export function validate<S extends z.ZodType>(
  schema: S,
  value: unknown,
  nameOf: (path: Path) => string = formatPath,
  within: Path = [],
): z.output<S> {
  const result = schema.safeParse(value, { error: explain, jitless: !used.has(schema) });
  used.add(schema);
  if (result.success) return result.data;
  const { issues } = result.error;
  const issue = issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0];
  const path = [...within, ...(issue?.path ?? [])].filter((step) => typeof step !== 'symbol');
  throw new FieldError(path, [nameOf(path), issue?.message].filter(Boolean).join(': '));
}

export type Schema = z.core.$ZodType | undefined;

const LONG_LIST = 10;

/** Throws the fault of the first bad item in any long list or map. */
function validateItems(schema: Schema, value: unknown, path: Path, nameOf: (path: Path) => string): void {
  if (typeof value !== 'object' || value === null) return;
  if (schema instanceof z.ZodOptional || schema instanceof z.ZodNullable || schema instanceof z.ZodDefault)
    return validateItems(schema.unwrap(), value, path, nameOf);
  if (schema instanceof z.ZodPipe && schema.in instanceof z.ZodTransform)
    return validateItems(schema.out, schema.in.parse(value), path, nameOf);
  if (schema instanceof z.ZodObject) {
    for (const [key, item] of Object.entries(value))
      if (Object.hasOwn(schema.shape, key)) validateItems(schema.shape[key] as Schema, item, [...path, key], nameOf);
    return;
  }
  const isList = Array.isArray(value);
  const itemSchema = isList
    ? schema instanceof z.ZodArray && schema.element
    : schema instanceof z.ZodRecord && schema.valueType;
  if (!itemSchema) return;
  const items: [string | number, unknown][] = isList ? [...value.entries()] : Object.entries(value);
  for (const [step, item] of items) {
    validateItems(itemSchema, item, [...path, step], nameOf);
    if (items.length > LONG_LIST) validate(itemSchema as z.ZodType, item, nameOf, [...path, step]);
  }
}

/**
 * As `validate`, for a file or a request. The schema library gathers every fault before it reports one, and the faults of
 * a large input take it many seconds, or overflow its stack.
 */
export function validateInput<S extends z.ZodType>(
  schema: S,
  value: unknown,
  nameOf: (path: Path) => string = formatPath,
): z.output<S> {
  validateItems(schema, value, [], nameOf);
  return validate(schema, value, nameOf);
}
