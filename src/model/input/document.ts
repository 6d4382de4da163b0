/**
 * model/input/ turns what users write into checked values, and names the place of each mistake.
 *
 * Reads YAML or JSON against a schema, and keeps the line of every value.
 *
 * The schema decides what a scalar is, so a tenant called 007 or no keeps its name. Keys and choices match in any
 * letter case, and null leaves out a key that is optional.
 */
import * as z from 'zod';
import { FieldError, InputError, quote, type Path } from '../errors.js';
import { MAX_DEPTH, MAX_DOCUMENT_BYTES, MAX_ITEMS, MAX_VALUES } from './limits.js';
import { textOfFile } from './text.js';
import { formatPath, validateInput, type Schema } from './validate.js';
import { YamlTree, type NodeId } from './yaml-tree.js';

export interface Document<T> {
  value: T;
  /** "file:line" of the value at `path`, or of the nearest one around it. */
  locate: (path: Path) => string;
  /** What was passed over, for the user to hear of. */
  notes?: string[];
}

export function bare(schema: Schema): Schema {
  if (schema instanceof z.ZodPipe) return bare(schema.in);
  if (schema instanceof z.ZodOptional || schema instanceof z.ZodDefault) return bare(schema.unwrap());
  return schema;
}

const isOptional = (schema: Schema) => schema instanceof z.ZodOptional || schema instanceof z.ZodDefault;

export const fold = (key: string) => key.trim().toLowerCase().replace(/[-_]/g, '');

const NUMBER = /^-?\d+(\.\d+)?(e[-+]?\d+)?$/i;
/** 1.000 is one in some countries, and a thousand in others. */
export const MAY_BE_THOUSANDS = /^[1-9]\d{0,2}\.\d{3}(?![\de])/i;

/** What a value's text means where `schema` is expected. */
export function scalar(text: string, schema: Schema): unknown {
  const trimmed = text.trim();
  if (schema instanceof z.ZodNumber && NUMBER.test(trimmed) && !MAY_BE_THOUSANDS.test(trimmed)) return Number(trimmed);
  if (schema instanceof z.ZodBoolean && /^(true|yes|false|no)$/i.test(trimmed)) return /^[ty]/i.test(trimmed);
  if (schema instanceof z.ZodEnum) return schema.options.find((option) => fold(String(option)) === fold(text)) ?? text;
  if (schema instanceof z.ZodUnion && schema.options.some((option) => option instanceof z.ZodEnum))
    return schema.options.map((option) => scalar(trimmed, option)).find((value) => value !== trimmed) ?? trimmed;
  if (trimmed === '' && schema instanceof z.ZodArray) return [];
  if (trimmed === '' && (schema instanceof z.ZodObject || schema instanceof z.ZodRecord)) return {};
  return trimmed;
}

interface Field {
  key: string;
  schema: Schema;
}

const knownFields = new WeakMap<z.ZodObject, Map<string, Field>>();

/** An object's fields, by each key as the schema spells it, and folded. */
function fieldsOf(object: z.ZodObject): Map<string, Field> {
  let fields = knownFields.get(object);
  if (!fields) {
    const all = Object.entries<z.core.$ZodType>(object.shape).map(([key, schema]) => ({ key, schema }));
    fields = new Map(all.flatMap((field) => [field.key, fold(field.key)].map((spelling) => [spelling, field])));
    knownFields.set(object, fields);
  }
  return fields;
}

/** Turns nodes into plain values. Its counts include what aliases repeat. */
class Reader {
  /** Leads to the node that is being read. */
  readonly #path: (string | number)[] = [];
  #values = 0;
  #characters = 0;

  constructor(private readonly tree: YamlTree) {}

  read(written: NodeId, wrapped: Schema): unknown {
    const node = this.#enter(written, this.#path.length);
    const schema = bare(wrapped);
    switch (this.tree.kindOf(node)) {
      case 'list': {
        const element = schema instanceof z.ZodArray ? schema.element : undefined;
        return this.#childrenOf(node).map((item, index) => this.#readAt(index, item, element));
      }
      case 'map':
        return this.#readMap(node, schema, this.#path.length);
      case 'scalar':
        return scalar(this.#textOf(node), schema);
    }
  }

  #readAt(step: string | number, node: NodeId, schema: Schema): unknown {
    this.#path.push(step);
    const value = this.read(node, schema);
    this.#path.pop();
    return value;
  }

  #enter(node: NodeId, depth: number): NodeId {
    if (depth > MAX_DEPTH) throw this.tree.fault(node, `is nested more than ${MAX_DEPTH} deep`);
    if (++this.#values > MAX_VALUES) throw this.tree.fault(node, `has more than ${MAX_VALUES} values`);
    return this.tree.resolve(node);
  }

  #childrenOf(node: NodeId): NodeId[] {
    const children = this.tree.childrenOf(node);
    if (children.length > MAX_ITEMS) throw this.tree.fault(node, `lists more than ${MAX_ITEMS} items`);
    return children;
  }

  #textOf(node: NodeId): string {
    const text = this.tree.textOf(node);
    this.#characters += text.length;
    if (this.#characters > MAX_DOCUMENT_BYTES)
      throw this.tree.fault(node, `is larger than ${MAX_DOCUMENT_BYTES >> 20} MiB with its aliases written out`);
    return text;
  }

  #readMap(node: NodeId, schema: Schema, depth: number): Record<string, unknown> {
    const { tree } = this;
    if (tree.kindOf(node) !== 'map') throw tree.fault(node, '"<<" must be followed by a map, or a list of maps');
    const own: Record<string, unknown> = {};
    const cleared: string[] = [];
    let merged: Record<string, unknown> | undefined;
    for (const keyNode of this.#childrenOf(node)) {
      if (tree.kindOf(tree.resolve(keyNode)) !== 'scalar') throw tree.fault(keyNode, 'a key must be a single value');
      const written = this.#textOf(tree.resolve(keyNode));
      if (written === '<<') {
        const value = this.#enter(tree.after(keyNode), depth);
        const maps = tree.kindOf(value) === 'list' ? this.#childrenOf(value) : [value];
        // Of several maps, the earlier has the last word.
        for (const map of maps.reverse())
          merged = Object.assign(merged ?? {}, this.#readMap(this.#enter(map, depth), schema, depth + 1));
        continue;
      }
      const field = this.#fieldOf(written, schema, keyNode);
      if (Object.hasOwn(own, field.key) || cleared.includes(field.key))
        throw tree.fault(keyNode, `${quote(written)} appears twice`);
      if (schema instanceof z.ZodObject && isOptional(field.schema) && tree.isNull(tree.after(keyNode)))
        cleared.push(field.key);
      else own[field.key] = this.#readAt(field.key, tree.after(keyNode), field.schema);
    }
    if (!merged) return own;
    for (const key of cleared) Reflect.deleteProperty(merged, key);
    return Object.assign(merged, own);
  }

  #fieldOf(written: string, schema: Schema, node: NodeId): Field {
    if (written.trim() === '__proto__') throw this.tree.fault(node, `${quote(written)} is not a name`);
    if (schema instanceof z.ZodRecord) return { key: written.trim(), schema: schema.valueType };
    if (!(schema instanceof z.ZodObject)) return { key: written, schema: undefined };
    const field = fieldsOf(schema).get(written) ?? fieldsOf(schema).get(fold(written));
    if (field) return field;
    if (schema.def.catchall instanceof z.ZodUnknown) return { key: written, schema: undefined };
    const place = this.#path.length ? ` in ${formatPath(this.#path)}` : '';
    const keys = Object.keys(schema.shape).join(', ');
    throw this.tree.fault(node, `unknown key ${quote(written)}${place}; the keys are ${keys}`);
  }
}

function locatorOf(tree: YamlTree, root: NodeId | undefined): Document<unknown>['locate'] {
  // Every tenant of a long list may be located.
  const children = new Map<NodeId, NodeId[]>();
  const childOf = (node: NodeId, step: string | number): NodeId | undefined => {
    if (!children.has(node)) children.set(node, tree.childrenOf(node));
    const all = children.get(node) ?? [];
    if (tree.kindOf(node) === 'list') return all[Number(step)];
    const keyOf = (child: NodeId) => tree.textOf(tree.resolve(child)).trim();
    return all.find((key) => keyOf(key) === step) ?? all.find((key) => fold(keyOf(key)) === fold(String(step)));
  };
  return (path) => {
    let nearest: NodeId | undefined;
    let node = root;
    for (const step of path) {
      const child = node === undefined ? undefined : childOf(node, step);
      if (node === undefined || child === undefined) break;
      nearest = child;
      node = tree.resolve(tree.kindOf(node) === 'map' ? tree.after(child) : child);
    }
    return tree.placeOf(nearest);
  };
}

/** Gives a FieldError of `make` its file and line. */
export function located<T>(locate: Document<T>['locate'], make: () => T): Document<T> {
  try {
    return { value: make(), locate };
  } catch (error) {
    throw error instanceof FieldError ? new InputError(`${locate(error.path)}: ${error.message}`) : error;
  }
}

/** Throws an InputError that starts with "file:line:". `build` may throw a FieldError. */
export function parseDocument<S extends z.ZodType, T>(
  file: string,
  bytes: Uint8Array,
  schema: S,
  build: (value: z.output<S>) => T,
): Document<T> {
  const tree = new YamlTree(file, textOfFile(file, bytes));
  const [root, second] = tree.roots;
  if (second !== undefined) throw tree.fault(second, 'a second document starts here; a file holds one');
  const value = root === undefined ? scalar('', bare(schema)) : new Reader(tree).read(root, schema);
  return located(locatorOf(tree, root), () => build(validateInput(schema, value)));
}
