/** A table as spreadsheets save it: with commas, semicolons or tabs, and perhaps with a title above its headings. */
import Papa from 'papaparse';
import { InputError } from '../errors.js';
import { MAX_ITEMS, MAX_VALUES } from './limits.js';

const DELIMITERS = [',', ';', '\t'];
/** Excel may name the delimiter on a first line. */
const HINT = /^"?sep=(.)"?[,;\t]*\n/i;
/** The headings are among so many characters at the start. */
const HEAD_LENGTH = 1 << 16;

export interface Row {
  /** The cells are trimmed, and without the empty ones at the end. */
  cells: string[];
  line: number;
}

export interface Headings extends Row {
  delimiter: string;
  /** How many of the cells the caller knows. */
  known: number;
  /** The rows above the headings, such as a title. */
  above: Row[];
  /** Where the rows start in the text. */
  end: number;
}

interface ScannedRow extends Row {
  end: number;
  hasBadQuote: boolean;
}

/** Visits each row that has anything in it. */
function scan(text: string, delimiter: string, firstLine: number, visit: (row: ScannedRow) => void): void {
  let line = firstLine;
  let counted = 0;
  Papa.parse<string[]>(text, {
    delimiter,
    newline: '\n',
    fastMode: false,
    step({ data, errors, meta: { cursor: end } }) {
      data.length = data.findLastIndex((cell) => cell.trim()) + 1;
      if (data.length || errors.length)
        visit({ cells: data.map((cell) => cell.trim()), line, end, hasBadQuote: errors.length > 0 });
      for (; counted < end; counted++) if (text[counted] === '\n') line++;
    },
  });
}

/** The first row with two cells that `isKnown` accepts, or else with one, under the delimiter that gives it the most. */
export function findHeadings(text: string, isKnown: (cell: string) => boolean): Headings {
  const [hint = '', hinted] = HINT.exec(text) ?? [];
  let best: Headings = { cells: [], line: 1, delimiter: ',', known: 0, above: [], end: 0 };
  for (const delimiter of hinted ? [hinted] : DELIMITERS) {
    const rows: (ScannedRow & { known: number })[] = [];
    scan(text.slice(hint.length, HEAD_LENGTH), delimiter, hint ? 2 : 1, (row) =>
      rows.push({ ...row, known: row.cells.filter(isKnown).length }),
    );
    const row = rows.find(({ known }) => known > 1) ?? rows.find(({ known }) => known);
    if (row && row.known > best.known)
      best = { ...row, delimiter, above: rows.slice(0, rows.indexOf(row)), end: hint.length + row.end };
  }
  return best;
}

/** The rows under the headings. A quote that is left open would take in every later row, so it is refused. */
export function readRows(file: string, text: string, { delimiter, end }: Headings): Row[] {
  const rows: Row[] = [];
  let values = 0;
  scan(text.slice(end), delimiter, text.slice(0, end).split('\n').length, ({ cells, line, hasBadQuote }) => {
    const fail = (message: string) => new InputError(`${file}:${line}: ${message}`);
    if (hasBadQuote) throw fail('a cell starts with a quote, and does not end with one; write a quote within it as ""');
    if (rows.push({ cells, line }) > MAX_ITEMS) throw fail(`has more than ${MAX_ITEMS} rows`);
    if ((values += cells.length) > MAX_VALUES) throw fail(`has more than ${MAX_VALUES} values`);
  });
  return rows;
}
