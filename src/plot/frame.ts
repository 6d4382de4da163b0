/**
 * plot/ draws charts and fabrics as SVG.
 *
 * What every chart has: a title, a legend, a vertical axis with its grid, and SVG's syntax.
 */
import { scaleLinear, scaleLog } from 'd3-scale';

export interface Axis {
  label: string;
  /** By default from 0, or from the least value of a logarithmic axis, to a round number past the largest. */
  min?: number;
  max?: number;
  log?: boolean;
}

export interface Scale {
  at: (value: number) => number;
  ticks: number[];
}

const WIDTH = 720;
export const AREA = { left: 68, right: WIDTH - 24, top: 0, bottom: 290 };

/** Okabe and Ito's palette, which colour-blind readers can tell apart. */
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#56b4e9', '#000000', '#999999'];
export const colourOf = (index: number) => COLOURS[index % COLOURS.length] ?? '';

type Attributes = Record<string, string | number | undefined>;

export const escape = (text: string) => text.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);
export const rounded = (pixels: number) => Math.round(pixels * 10) / 10;

export function element(name: string, attributes: Attributes, content?: string): string {
  const written = Object.entries(attributes).map(([key, value]) =>
    value === undefined ? '' : ` ${key}="${typeof value === 'number' ? rounded(value) : escape(value)}"`,
  );
  return `<${name}${written.join('')}${content === undefined ? '/>' : `>${content}</${name}>`}`;
}

export const FONT = { 'font-family': 'Helvetica, Arial, DejaVu Sans, sans-serif', 'font-size': 12 };

export const svgOf = (attributes: Attributes, parts: string[]) =>
  `${element('svg', { xmlns: 'http://www.w3.org/2000/svg', ...attributes }, `\n${parts.join('\n')}\n`)}\n`;

export function label(x: number, y: number, text: string, more: Attributes = {}): string {
  return element('text', { x, y, 'text-anchor': 'middle', ...more }, escape(text));
}

export const formatTick = (value: number) => value.toLocaleString('en', { maximumSignificantDigits: 6 });

export function drawable(axis: Axis, value: number): boolean {
  return Number.isFinite(value) && (!axis.log || value > 0);
}

export function scaleOf(axis: Axis, values: number[], from: number, to: number): Scale {
  const usable = values.filter((value) => drawable(axis, value));
  const least = usable.reduce((a, b) => Math.min(a, b), axis.log ? (usable[0] ?? 1) : 0);
  const most = usable.reduce((a, b) => Math.max(a, b), least);
  const scale = axis.log ? scaleLog() : scaleLinear();
  const [low = 0, high = 1] = scale
    .domain([axis.min ?? least, axis.max ?? (most > least ? most : least + 1)])
    .nice()
    .domain();
  scale.domain([axis.min ?? low, axis.max ?? high]).range([from, to]);
  const labelled = scale.tickFormat(6);
  return { at: scale.clamp(true), ticks: scale.ticks(6).filter((tick) => labelled(tick) !== '') };
}

export interface LegendEntry {
  name: string;
  /** Draws the series' mark, 20 pixels wide and centred on the origin. */
  mark: string;
}

function legend(keys: LegendEntry[]): { marks: string[]; rows: number } {
  let x = AREA.left;
  let row = 0;
  const marks = keys.map(({ name, mark }) => {
    const width = 44 + 7 * name.length;
    if (x + width > WIDTH && x > AREA.left) [x, row] = [AREA.left, row + 1];
    const transform = `translate(${x + 10} ${48 + 20 * row})`;
    x += width;
    return element('g', { transform }, mark + label(16, 4, name, { 'text-anchor': 'start' }));
  });
  return { marks, rows: row + 1 };
}

export interface Frame {
  title: string;
  keys: LegendEntry[];
  xLabel: string;
  yLabel: string;
  y: Scale;
}

/** A whole SVG document, on white so that it reads on a dark page. `marks` are in AREA's coordinates. */
export function frame({ title, keys, xLabel, yLabel, y }: Frame, marks: string[]): string {
  const { left, right, bottom } = AREA;
  const { marks: legendMarks, rows } = legend(keys);
  const top = 50 + 20 * rows;
  const height = top + bottom + 54;
  const rule = (at: number, stroke: string) => element('line', { x1: left, x2: right, y1: at, y2: at, stroke });
  const plot = [
    ...y.ticks.map(
      (tick) =>
        rule(y.at(tick), '#e2e2e2') + label(left - 8, y.at(tick) + 4, formatTick(tick), { 'text-anchor': 'end' }),
    ),
    ...marks,
    rule(bottom, '#555555'),
    label((left + right) / 2, bottom + 42, xLabel),
    label(0, 0, yLabel, { transform: `translate(18 ${bottom / 2}) rotate(-90)` }),
  ];
  const parts = [
    element('title', {}, escape(title)),
    element('rect', { width: WIDTH, height, fill: '#ffffff' }),
    label(left, 24, title, { 'text-anchor': 'start', 'font-size': 15, 'font-weight': 'bold' }),
    ...legendMarks,
    element('g', { transform: `translate(0 ${top})` }, plot.join('\n')),
  ];
  return svgOf({ width: WIDTH, height, viewBox: `0 0 ${WIDTH} ${height}`, ...FONT, fill: '#222222' }, parts);
}

/** A vertical line with a cap at each end, for the spread of a value. */
export function whisker(x: number, from: number, to: number, stroke: string): string {
  const left = rounded(x - 3);
  const middle = rounded(x);
  const low = rounded(from);
  const high = rounded(to);
  return element('path', { d: `M${left} ${low}h6M${middle} ${low}V${high}M${left} ${high}h6`, stroke, fill: 'none' });
}
