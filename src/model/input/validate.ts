import type * as z from 'zod';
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

/** Parses `value`, or throws a FieldError that names the first field at fault. */
export function validate<S extends z.ZodType>(
  schema: S,
  value: unknown,
  nameOf: (path: Path) => string = formatPath,
): z.output<S> {
  const result = schema.safeParse(value, { error: explain, jitless: !used.has(schema) });
  used.add(schema);
  if (result.success) return result.data;
  const { issues } = result.error;
  const issue = issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0];
  const path = issue?.path.filter((step) => typeof step !== 'symbol') ?? [];
  throw new FieldError(path, [nameOf(path), issue?.message].filter(Boolean).join(': '));
}
