/** Reads a spreadsheet's CSV as a list. Its headings are the keys, and an empty cell leaves its key out. */
import * as z from 'zod';
import { FieldError, InputError, quote, type Path } from '../errors.js';
import { bare, located, MAY_BE_THOUSANDS, scalar, type Document } from './document.js';
import { MAX_ITEMS, MAX_VALUES } from './limits.js';
import { findHeadings, readRows, type Headings, type Row } from './table.js';
import { validateInput, type Schema } from './validate.js';

const MOST_NAMED = 8;
/** A number, alone or as a percentage or a rate. */
const QUANTITY = /^\d+[.,]\d+\s*(%|[kmgt]i?|[kmgt]?i?(b|bits?|bytes?)(ps|\/s(ec)?)?|gbe|ge|gige?)?$/i;

/** "Max VMs" and "Limit (per VM)" are the headings of maxVms and limit. */
const foldHeading = (heading: string) => heading.toLowerCase().replace(/[([].*|[\s_-]/gs, '');

const keysOf = (row: z.ZodObject) => new Map(Object.keys(row.shape).map((key) => [foldHeading(key), key]));

function headingsOf(text: string, row: z.ZodObject): Headings {
  const known = keysOf(row);
  return findHeadings(text, (cell) => known.has(foldHeading(cell)));
}

/** YAML may name the same keys in a comment, but also has `key` with a colon. */
export const looksLikeSpreadsheet = (text: string, key: string, row: z.ZodObject) =>
  !new RegExp(`(^|[{,])[ \\t]*["']?${key}["']?[ \\t]*:\\s*($|[-[#&])`, 'im').test(text) &&
  headingsOf(text, row).known > 1;

/** Whether one letter that is added, lost, changed or moved turns one word into the other. */
function isNear(one: string, other: string): boolean {
  if (Math.abs(one.length - other.length) > 1) return false;
  const shortened = (word: string) =>
    Array.from({ length: word.length + 1 }, (_, i) => word.slice(0, i) + word.slice(i + 1));
  return shortened(one).some((word) => shortened(other).includes(word));
}

class Sheet {
  /** Each column's key. A column that has no key is ignored. */
  readonly keys: (string | undefined)[];
  #values = 0;

  constructor(
    private readonly file: string,
    private readonly headings: Headings,
    private readonly row: z.ZodObject,
  ) {
    const { cells, line, known } = headings;
    const all = Object.keys(row.shape);
    if (!known) throw this.#fault(line, `has no row of headings; the columns are ${all.join(', ')}`);
    const keys = keysOf(row);
    this.keys = cells.map((heading) => keys.get(foldHeading(heading)));
    const twice = this.keys.findIndex((key, i) => key && this.keys.indexOf(key) < i);
    if (twice >= 0) throw this.#fault(line, `${quote(cells[twice] ?? '')} appears twice`);
    // To ignore a misspelt column would take its key from every tenant.
    for (const key of all.filter((each) => !this.keys.includes(each))) {
      const misspelt = this.ignored.find((heading) => isNear(foldHeading(heading), foldHeading(key)));
      if (misspelt)
        throw this.#fault(line, `unknown column ${quote(misspelt)}; write ${key}, or rename it to have it ignored`);
    }
  }

  get ignored(): string[] {
    return this.headings.cells.filter((heading, i) => heading && !this.keys[i]);
  }

  /** A sheet that was sorted with its headings has some of its rows above them. */
  checkTitle(): void {
    for (const { cells, line } of this.headings.above) {
      const isEntry = Object.entries<z.ZodType>(this.row.shape).every(([key, schema]) => {
        const cell = cells[this.keys.indexOf(key)] ?? '';
        return z.validate(schema, undefined) || z.validate(schema, scalar(cell, bare(schema)));
      });
      if (isEntry) throw this.#fault(line, `this row is above the headings, which are on line ${this.headings.line}`);
    }
  }

  read({ cells, line }: Row): Record<string, unknown> {
    const values: Record<string, unknown> = {};
    cells.forEach((cell, i) => {
      const key = this.keys[i];
      if (cell && !this.headings.cells[i]) throw this.#fault(line, `${quote(cell)} is in a column that has no heading`);
      if (cell && key)
        values[key] = this.#valueOf(this.#withPoint(cell, line), bare(this.row.shape[key] as z.ZodType), line);
    });
    return values;
  }

  /** Where commas do not divide the cells, a number may have a decimal comma, and a point between its thousands. */
  #withPoint(cell: string, line: number): string {
    if (this.headings.delimiter === ',' || !QUANTITY.test(cell)) return cell;
    if (this.headings.delimiter === ';' && MAY_BE_THOUSANDS.test(cell))
      throw this.#fault(
        line,
        `${quote(cell)} may have thousands or decimals; write it with no point, or with fewer decimals`,
      );
    // Three digits after a comma may be thousands, so that is left to be refused.
    return cell.replace(/^(\d+),(?=\d{1,2}(?!\d))/, '$1.');
  }

  /** "h1=2 h2=1" is a map, and "a b" a list. Commas and semicolons may stand for the spaces. */
  #valueOf(cell: string, schema: Schema, line: number): unknown {
    if (!(schema instanceof z.ZodArray || schema instanceof z.ZodRecord))
      return scalar(cell.replace(/[\t\n]+/g, ' '), schema);
    const items = cell
      .replace(/[\s,;]+/g, ' ')
      .replace(/ ?[=:] ?/g, '=')
      .trim()
      .split(' ', MAX_ITEMS + 1);
    if (items.length > MAX_ITEMS) throw this.#fault(line, `a cell lists more than ${MAX_ITEMS} items`);
    if ((this.#values += items.length) > MAX_VALUES) throw this.#fault(line, `has more than ${MAX_VALUES} values`);
    if (schema instanceof z.ZodArray) return items;
    const pairs = new Map<string, unknown>();
    for (const item of items) {
      const [, key, value = ''] = /^([A-Za-z0-9][^=]*)=([^=]+)$/.exec(item) ?? [];
      if (!key) throw this.#fault(line, `${quote(item)} is not a name and a value, like h1=2`);
      if (pairs.has(key)) throw this.#fault(line, `${quote(key)} appears twice`);
      pairs.set(key, scalar(value, bare(schema.valueType)));
    }
    return Object.fromEntries(pairs);
  }

  #fault(line: number, message: string): InputError {
    return new InputError(`${this.file}:${line}: ${message}`);
  }
}

/** `row` is the schema of one row, and `key` what the document would call their list. */
export function parseSpreadsheet<S extends z.ZodObject, T>(
  file: string,
  text: string,
  key: string,
  row: S,
  build: (rows: z.output<S>[]) => T,
): Document<T> {
  if (!text.trim()) throw new InputError(`${file}:1: is empty`);
  const headings = headingsOf(text, row);
  const sheet = new Sheet(file, headings, row);
  sheet.checkTitle();
  const rows = readRows(file, text, headings);
  const { ignored } = sheet;
  const named = `${ignored.slice(0, MOST_NAMED).map(quote).join(', ')}${ignored.length > MOST_NAMED ? ' and more' : ''}`;
  const note = ignored.length ? `ignored the column${ignored.length > 1 ? 's' : ''} ${named}` : undefined;

  const values = rows.map((each) => {
    try {
      return validateInput(row, sheet.read(each), (path) => path.join('.'));
    } catch (error) {
      if (!(error instanceof FieldError)) throw error;
      const lacksColumn = note && !sheet.keys.includes(String(error.path[0]));
      throw new InputError(`${file}:${each.line}: ${error.message}${lacksColumn ? `; ${note}` : ''}`);
    }
  });
  const locate = ([list, index]: Path) => `${file}:${(list === key ? rows[Number(index)]?.line : undefined) ?? 1}`;
  return { ...located(locate, () => build(values)), ...(note && { notes: [`${file}:${headings.line}: ${note}`] }) };
}
