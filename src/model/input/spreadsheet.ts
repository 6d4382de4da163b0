/** Reads a spreadsheet's CSV as a list. Its headings are the keys, and an empty cell leaves its key out. */
import { dsvFormat } from 'd3-dsv';
import * as z from 'zod';
import { FieldError, InputError, quote, type Path } from '../errors.js';
import { bare, fold, scalar, type Document } from './document.js';
import { validate } from './validate.js';

const DELIMITERS = [',', ';', '\t'];
/** Excel may name the delimiter on a first line. */
const HINT = /^sep=.\n/i;

/** "h1=2 h2=1" is a map, and "a b" a list. Commas and semicolons may stand for the spaces. */
function valueOf(cell: string, wrapped: z.core.$ZodType, hasDecimalCommas: boolean): unknown {
  const schema = bare(wrapped);
  const items = cell.replace(/\s*[=:]\s*/g, '=').split(/[\s,;]+/);
  if (schema instanceof z.ZodArray) return items;
  if (schema instanceof z.ZodRecord) {
    const pairs = items.map((item) => item.split('='));
    return Object.fromEntries(pairs.map(([key = '', value = '']) => [key, scalar(value, bare(schema.valueType))]));
  }
  // Three digits after a comma may be thousands, so that is left to be refused.
  return scalar(hasDecimalCommas ? cell.replace(/^(\d+),(\d{1,2}(?!\d)\s*[a-z%/]*)$/i, '$1.$2') : cell, schema);
}

/** `row` is the schema of one row, and `key` what the document would call their list. */
export function parseSpreadsheet<S extends z.ZodObject, T>(
  file: string,
  text: string,
  key: string,
  row: S,
  build: (rows: z.output<S>[]) => T,
): Document<T> {
  const table = text.replace(HINT, '');
  const [firstLine = ''] = table.trimStart().split('\n', 1);
  const delimiter = DELIMITERS.reduce((best, each) =>
    firstLine.split(each).length > firstLine.split(best).length ? each : best,
  );
  const [headings, ...rows] = dsvFormat(delimiter)
    .parseRows(table, (cells, i) => ({ cells: cells.map((cell) => cell.trim()), line: i + (table === text ? 1 : 2) }))
    .filter(({ cells }) => cells.some(Boolean));
  const fields = Object.entries<z.core.$ZodType>(row.shape);
  const fail = (line: number | undefined, message: string) => new InputError(`${file}:${line ?? 1}: ${message}`);
  if (!headings) throw fail(1, 'is empty');
  const columns = headings.cells.map((heading, i, all) => {
    const plain = (each: string) => fold(each.replaceAll(' ', ''));
    const field = fields.find(([name]) => fold(name) === plain(heading));
    if (heading && !field)
      throw fail(
        headings.line,
        `unknown column ${quote(heading)}; the columns are ${fields.map(([name]) => name).join(', ')}`,
      );
    if (heading && all.map(plain).indexOf(plain(heading)) < i)
      throw fail(headings.line, `${quote(heading)} appears twice`);
    return field;
  });
  const values = rows.map(({ cells, line }) =>
    Object.fromEntries(
      cells.flatMap((cell, i) => {
        const column = columns[i];
        if (cell && !column) throw fail(line, `${quote(cell)} is in a column that has no heading`);
        return cell && column ? [[column[0], valueOf(cell, column[1], delimiter !== ',')]] : [];
      }),
    ),
  );
  const locate = ([, index]: Path) => `${file}:${(typeof index === 'number' ? rows[index]?.line : undefined) ?? 1}`;
  try {
    const checked = validate(z.record(z.string(), z.array(row)), { [key]: values }, (path) => path.slice(2).join('.'));
    return { value: build(checked[key] ?? []), locate };
  } catch (error) {
    throw error instanceof FieldError ? new InputError(`${locate(error.path)}: ${error.message}`) : error;
  }
}
