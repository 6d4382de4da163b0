/** Grouped bars with their spread, as SVG text. */
import { scaleBand } from 'd3-scale';
import { AREA, colourOf, drawable, element, frame, label, scaleOf, whisker, type Axis } from './frame.js';

export interface Bar {
  value: number;
  low?: number;
  high?: number;
}

export interface BarChart {
  title: string;
  /** What the groups are. */
  xLabel?: string;
  y: Axis;
  groups: string[];
  /** One bar for each group, or undefined for a gap. */
  series: { name: string; bars: (Bar | undefined)[] }[];
}

/** A narrower bar has no room for its value. */
const LABELLED_WIDTH = 24;

export function barChart({ title, xLabel = '', y: axis, groups, series }: BarChart): string {
  const values = series.flatMap(({ bars }) => bars.flatMap((bar) => (bar ? [bar.value, bar.high ?? bar.value] : [])));
  const y = scaleOf(axis, values, AREA.bottom, AREA.top);
  const group = scaleBand(groups.keys(), [AREA.left, AREA.right]).padding(0.2);
  const member = scaleBand(series.keys(), [0, group.bandwidth()]).padding(0.08);
  const width = member.bandwidth();

  const marks = series.flatMap(({ bars }, s) =>
    bars.slice(0, groups.length).flatMap((bar, g) => {
      if (!bar || !drawable(axis, bar.value)) return [];
      const { value, low = value, high = value } = bar;
      const x = (group(g) ?? 0) + (member(s) ?? 0);
      const text = value.toLocaleString('en', { maximumSignificantDigits: 3 });
      return [
        element('rect', { x, y: y.at(value), width, height: AREA.bottom - y.at(value), fill: colourOf(s) }),
        ...(high > low ? [whisker(x + width / 2, y.at(low), y.at(high), '#222222')] : []),
        ...(width < LABELLED_WIDTH ? [] : [label(x + width / 2, y.at(high) - 4, text, { 'font-size': 10 })]),
      ];
    }),
  );
  const names = groups.map((name, g) => label((group(g) ?? 0) + group.bandwidth() / 2, AREA.bottom + 18, name));
  const keys = series.map(({ name }, s) => ({
    name,
    mark: element('rect', { x: -4, y: -6, width: 12, height: 12, fill: colourOf(s) }),
  }));
  return frame({ title, keys, xLabel, yLabel: axis.label, y }, [...marks, ...names]);
}
