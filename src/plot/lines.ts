/** Line charts and CDFs, as SVG text. */
import {
  AREA,
  colourOf,
  drawable,
  element,
  formatTick,
  frame,
  label,
  rounded,
  scaleOf,
  whisker,
  type Axis,
} from './frame.js';

export interface Point {
  x: number;
  y: number;
  /** The spread around y. */
  low?: number;
  high?: number;
}

interface Style {
  name: string;
  dashed?: boolean;
  /** The series' place in the palette, for series that belong together. By default, its place in the chart. */
  colour?: number;
}

export interface LineChart {
  title: string;
  x: Axis;
  y: Axis;
  series: (Style & { points: Point[] })[];
}

const MAX_DOTTED_POINTS = 24;
const CDF_POINTS = 200;

/** A point that an axis cannot show, such as NaN, is left out. */
export function lineChart(chart: LineChart): string {
  const series = chart.series.map(({ name, points, dashed, colour }, i) => ({
    name,
    points: points.filter((point) => drawable(chart.x, point.x) && drawable(chart.y, point.y)),
    pen: { stroke: colourOf(colour ?? i), 'stroke-width': 2, 'stroke-dasharray': dashed ? '6 4' : undefined },
  }));
  const all = series.flatMap(({ points }) => points);
  const across = all.map(({ x }) => x);
  const up = all.flatMap(({ y, low = y, high = y }) => [y, low, high]);
  const x = scaleOf(chart.x, across, AREA.left, AREA.right);
  const y = scaleOf(chart.y, up, AREA.bottom, AREA.top);

  const lines = series.flatMap(({ points, pen }) => [
    element('polyline', {
      points: points.map((point) => `${rounded(x.at(point.x))},${rounded(y.at(point.y))}`).join(' '),
      fill: 'none',
      'stroke-linejoin': 'round',
      ...pen,
    }),
    ...points.flatMap(({ low, high, ...point }) => [
      ...(low === undefined || high === undefined ? [] : [whisker(x.at(point.x), y.at(low), y.at(high), pen.stroke)]),
      ...(points.length > MAX_DOTTED_POINTS
        ? []
        : [element('circle', { cx: x.at(point.x), cy: y.at(point.y), r: 3, fill: pen.stroke })]),
    ]),
  ]);
  const ticks = x.ticks.map(
    (tick) =>
      element('line', { x1: x.at(tick), x2: x.at(tick), y1: AREA.top, y2: AREA.bottom, stroke: '#eeeeee' }) +
      label(x.at(tick), AREA.bottom + 18, formatTick(tick)),
  );
  const keys = series.map(({ name, pen }) => ({ name, mark: element('line', { x1: -10, x2: 10, ...pen }) }));
  return frame({ title: chart.title, keys, xLabel: chart.x.label, yLabel: chart.y.label, y }, [...ticks, ...lines]);
}

export interface CdfChart {
  title: string;
  x: Axis;
  /** What is counted, like "links". */
  of: string;
  series: (Style & { values: number[] })[];
}

/** The share of each series' values that are at most x. A long series is thinned evenly, and keeps its extremes. */
export function cdfChart({ title, x, of, series }: CdfChart): string {
  return lineChart({
    title,
    x,
    y: { label: `Share of ${of} (%)`, max: 100 },
    series: series.map(({ values, ...style }) => {
      const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
      const stride = Math.ceil(sorted.length / CDF_POINTS);
      const points = sorted.flatMap((value, i) => {
        if (i % stride && i !== sorted.length - 1) return [];
        return (stride > 1 ? [i + 1] : [i, i + 1]).map((count) => ({ x: value, y: (100 * count) / sorted.length }));
      });
      return { ...style, points };
    }),
  });
}
