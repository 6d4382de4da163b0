/**
 * cli/render/ words results for a terminal.
 */
import { stripVTControlCharacters } from 'node:util';

const STYLES = { bold: 1, red: 31, green: 32, cyan: 36 };

export function paint(style: keyof typeof STYLES, text: string): string {
  return process.stdout.isTTY && !process.env.NO_COLOR ? `\x1b[${STYLES[style]}m${text}\x1b[0m` : text;
}

/** Blanks the control characters of text from another machine, which must not steer the terminal. */
export const printable = (text: string) => text.replace(/\p{Cc}/gu, ' ');

export function table(header: string[], rows: string[][]): string {
  const width = (cell = '') => stripVTControlCharacters(cell).length;
  const widths = header.map((title, i) => rows.reduce((most, row) => Math.max(most, width(row[i])), title.length));
  const line = (row: string[]) =>
    row
      .map((cell, i) => cell + ' '.repeat((widths[i] ?? 0) - width(cell)))
      .join('  ')
      .trimEnd();
  return [paint('bold', line(header)), ...rows.map(line)].join('\n');
}

/** Prints a command's result: as JSON, or as `describe` has it. */
export function print<T>({ json }: { json?: boolean }, result: T, describe: (result: T) => string): void {
  console.log(json ? JSON.stringify(result, undefined, 2) : describe(result));
}

/** Joins the parts of a report that have anything in them. */
export const sections = (...parts: (string | false)[]) => parts.filter(Boolean).join('\n\n');

export function say(message: string): void {
  console.error(`qshare: ${message}`);
}
