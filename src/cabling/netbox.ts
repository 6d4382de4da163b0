/** Cables as NetBox exports them in CSV, under the headings of its tables or those of its import. */
import { InputError } from '../model/errors.js';
import { findHeadings, readRows } from '../model/input/table.js';
import { speedOf, type Cabling, type End } from './cabling.js';
import { shortName } from './lldp.js';

/** In lower case, with spaces for underscores. "#" is the side, a or b. */
const DEVICE_HEADINGS = ['device #', 'side #', 'side # device'];
const PORT_HEADINGS = ['termination #', 'interface #', 'side # name'];

const foldHeading = (heading: string) => heading.toLowerCase().replaceAll('_', ' ');
const namesFor = (headings: string[], side: string) => headings.map((heading) => heading.replace('#', side));
const END_HEADINGS = new Set(['a', 'b'].flatMap((side) => namesFor([...DEVICE_HEADINGS, ...PORT_HEADINGS], side)));

const headingsIn = (text: string) => findHeadings(text, (cell) => END_HEADINGS.has(foldHeading(cell)));

export const looksLikeNetbox = (text: string) => headingsIn(text).known > 1;

export function readNetbox(file: string, text: string): Cabling {
  const found = headingsIn(text);
  const headings = found.cells.map(foldHeading);
  const columnOf = (names: string[]) => names.map((name) => headings.indexOf(name)).find((index) => index >= 0);
  const columnsOf = (side: string) => {
    const device = columnOf(namesFor(DEVICE_HEADINGS, side));
    const port = columnOf(namesFor(PORT_HEADINGS, side));
    if (device !== undefined && port !== undefined) return { device, port, type: columnOf([`side ${side} type`]) };
    const missing = `${device === undefined ? 'Device' : 'Termination'} ${side.toUpperCase()}`;
    throw new InputError(`${file}:${found.line}: has no column "${missing}"; export the cables with "All Data"`);
  };
  const sideA = columnsOf('a');
  const sideB = columnsOf('b');
  const cabling: Cabling = { nodes: new Map(), cables: [], leftOut: [] };
  for (const { cells, line } of found.above) {
    if (cells.filter(Boolean).length >= found.known)
      cabling.leftOut.push({ what: `row ${line}`, why: 'it is above the headings' });
  }
  const columns = { status: columnOf(['status']), type: columnOf(['type']), speed: columnOf(['speed']) };
  for (const { cells, line } of readRows(file, text, found)) {
    const cell = (column: number | undefined) => (column === undefined ? '' : (cells[column] ?? ''));
    const endOf = (side: typeof sideA): End => ({ node: shortName(cell(side.device)), port: cell(side.port) });
    const ends: [End, End] = [endOf(sideA), endOf(sideB)];
    const status = cell(columns.status);
    const type = cell(columns.type);
    const speed = cell(columns.speed);
    const other = [sideA, sideB].map((side) => cell(side.type)).find((kind) => kind && !/interface/i.test(kind));
    const why = [
      ends.some(({ node, port }) => !node || !port) && 'it does not join the ports of two devices',
      status && !/^connected$/i.test(status) && `its status is ${status}`,
      /power|usb/i.test(type) && `it is a ${type} cable`,
      other && `it ends at a ${other}`,
    ].find(Boolean);
    if (why) {
      cabling.leftOut.push({ what: `row ${line}`, why });
      continue;
    }
    for (const { node } of ends) cabling.nodes.set(node, undefined);
    cabling.cables.push({ ends, speedBps: speed ? speedOf(speed, `${file}: row ${line}`) : undefined });
  }
  return cabling;
}
