/**
 * model/input/ turns what users write into checked values, and names the place of each mistake.
 *
 * Reads YAML or JSON against a schema, and keeps the line of every value.
 *
 * The schema decides what a scalar is, so a tenant called 007 or no keeps its name. Keys and choices match in any
 * letter case.
 */
import { Composer, isAlias, isMap, isScalar, isSeq, Lexer, LineCounter, Parser, type Node } from 'yaml';
import * as z from 'zod';
import { FieldError, InputError, messageOf, quote, type Path } from '../errors.js';
import { decodeText } from './text.js';
import { formatPath, validate } from './validate.js';

export const MAX_DOCUMENT_BYTES = 8 << 20;
const MAX_DEPTH = 32;
const MAX_VALUES = 1_000_000;

export interface Document<T> {
  value: T;
  /** "file:line" of the value at `path`, or of the nearest one around it. */
  locate: (path: Path) => string;
}

type Schema = z.core.$ZodType | undefined;

export function bare(schema: Schema): Schema {
  if (schema instanceof z.ZodPipe) return bare(schema.in);
  if (schema instanceof z.ZodOptional || schema instanceof z.ZodDefault) return bare(schema.unwrap());
  return schema;
}

export const fold = (key: string) => key.trim().toLowerCase().replace(/[-_]/g, '');

/** What a value's text means where `schema` is expected. */
export function scalar(text: string, schema: Schema): unknown {
  const trimmed = text.trim();
  if (schema instanceof z.ZodNumber && /^-?\d+(\.\d+)?$/.test(trimmed)) return Number(trimmed);
  if (schema instanceof z.ZodBoolean && /^(true|yes|false|no)$/i.test(trimmed)) return /^[ty]/i.test(trimmed);
  if (schema instanceof z.ZodEnum) return schema.options.find((option) => fold(String(option)) === fold(text)) ?? text;
  if (schema instanceof z.ZodUnion && schema.options.some((option) => option instanceof z.ZodEnum))
    return schema.options.map((option) => scalar(trimmed, option)).find((value) => value !== trimmed) ?? trimmed;
  if (trimmed === '' && schema instanceof z.ZodArray) return [];
  if (trimmed === '' && (schema instanceof z.ZodObject || schema instanceof z.ZodRecord)) return {};
  return trimmed;
}

class Reader {
  readonly offsets = new Map<string, number>();
  readonly #anchors = new Map<string, Node>();
  #values = 0;

  constructor(private readonly fail: (offset: number, message: string) => never) {}

  read(written: unknown, wrapped: Schema, path: Path): unknown {
    const node = this.#resolve(written, path.length);
    const schema = bare(wrapped);
    if (isSeq(node)) {
      return node.items.map((item, i) => {
        this.offsets.set(formatPath([...path, i]), offsetOf(item));
        return this.read(item, schema instanceof z.ZodArray ? schema.element : undefined, [...path, i]);
      });
    }
    if (isMap(node)) return Object.fromEntries(this.#entries(node, schema, path, path.length));
    return scalar(isScalar(node) ? String(node.value) : '', schema);
  }

  #resolve(node: unknown, depth: number): unknown {
    if (depth > MAX_DEPTH) this.fail(offsetOf(node), `is nested more than ${MAX_DEPTH} deep`);
    if (++this.#values > MAX_VALUES) this.fail(offsetOf(node), `has more than ${MAX_VALUES} values`);
    if (isAlias(node)) {
      return this.#anchors.get(node.source) ?? this.fail(offsetOf(node), `unknown anchor ${quote(node.source)}`);
    }
    if ((isMap(node) || isSeq(node) || isScalar(node)) && node.anchor) this.#anchors.set(node.anchor, node);
    return node;
  }

  #entries(node: unknown, schema: Schema, path: Path, depth: number): Map<string, unknown> {
    if (!isMap(node)) return this.fail(offsetOf(node), '"<<" must be followed by a map, or a list of maps');
    const entries = new Map<string, unknown>();
    const merged: [string, unknown][] = [];
    for (const pair of node.items) {
      const offset = offsetOf(pair.key);
      const written = isScalar(pair.key) ? String(pair.key.value) : this.fail(offset, 'a key must be a single value');
      if (written === '<<') {
        const value = this.#resolve(pair.value, depth);
        const maps = isSeq(value) ? value.items.map((item) => this.#resolve(item, depth)) : [value];
        // Of several maps, the earlier has the last word.
        for (const map of maps.reverse()) merged.push(...this.#entries(map, schema, path, depth + 1));
        continue;
      }
      const [key, valueSchema] = this.#field(written, schema, path, offset);
      if (entries.has(key)) this.fail(offset, `${quote(written)} appears twice`);
      this.offsets.set(formatPath([...path, key]), offset);
      entries.set(key, this.read(pair.value, valueSchema, [...path, key]));
    }
    return new Map([...merged, ...entries]);
  }

  #field(written: string, schema: Schema, path: Path, offset: number): [string, Schema] {
    if (written === '__proto__') this.fail(offset, `${quote(written)} is not a name`);
    if (schema instanceof z.ZodRecord) return [written.trim(), schema.valueType];
    if (!(schema instanceof z.ZodObject)) return [written, undefined];
    const fields = Object.entries<z.core.$ZodType>(schema.shape);
    const place = path.length ? ` in ${formatPath(path)}` : '';
    const takesAny = schema.def.catchall instanceof z.ZodUnknown;
    return (
      fields.find(([key]) => fold(key) === fold(written)) ??
      (takesAny ? [written, undefined] : undefined) ??
      this.fail(offset, `unknown key ${quote(written)}${place}; the keys are ${fields.map(([key]) => key).join(', ')}`)
    );
  }
}

function offsetOf(node: unknown): number {
  return (node as Node | null)?.range?.[0] ?? 0;
}

/** Tokenises in steps, to stop at a nesting that would overflow the composer's stack. */
function* tokens(text: string, lines: LineCounter, fail: (offset: number, message: string) => never) {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    if (parser.stack.length > 2 * MAX_DEPTH) fail(parser.offset, `is nested more than ${MAX_DEPTH} deep`);
  }
  yield* parser.end();
}

/** Throws an InputError that starts with "file:line:". `build` may throw a FieldError. */
export function parseDocument<S extends z.ZodType, T>(
  file: string,
  bytes: Uint8Array,
  schema: S,
  build: (value: z.output<S>) => T,
): Document<T> {
  const lines = new LineCounter();
  const at = (offset: number) => `${file}:${Math.max(1, lines.linePos(offset).line)}`;
  const fail = (offset: number, message: string): never => {
    throw new InputError(`${at(offset)}: ${message}`);
  };
  if (bytes.length > MAX_DOCUMENT_BYTES) fail(0, `is larger than ${MAX_DOCUMENT_BYTES >> 20} MiB`);
  let text = '';
  try {
    // People comment JSON with //, and YAML has #.
    text = decodeText(bytes).replace(/^([ \t]*)\/\//gm, '$1#');
  } catch (error) {
    fail(0, messageOf(error));
  }

  const composer = new Composer({ schema: 'failsafe', uniqueKeys: false });
  const documents = [...composer.compose(tokens(text, lines, fail))];
  const [error] = documents.flatMap(({ errors }) => errors);
  if (error) fail(error.pos[0], `is not valid YAML or JSON: ${error.message}`);
  const [first, second] = documents.filter(({ contents }) => contents && !(isScalar(contents) && !contents.value));
  if (second) fail(second.range[0], 'a second document starts here; a file holds one');

  const reader = new Reader(fail);
  const locate = (path: Path): string => {
    const offset = reader.offsets.get(formatPath(path));
    return offset === undefined && path.length ? locate(path.slice(0, -1)) : at(offset ?? 0);
  };
  try {
    return { value: build(validate(schema, reader.read(first?.contents, schema, []))), locate };
  } catch (error) {
    throw error instanceof FieldError ? new InputError(`${locate(error.path)}: ${error.message}`) : error;
  }
}
