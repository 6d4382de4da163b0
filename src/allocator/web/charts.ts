import { svg } from './dom.js';

/** Use as a thin bar over the reservation, both as shares of the whole. */
export function gauge(reserved: number, used: number, width = 120): SVGElement {
  const bar = (kind: string, share: number, y: number) =>
    svg('rect', { class: kind, y, width: width * Math.min(1, share), height: 12 - 2 * y });
  return svg('svg', { width, height: 12 }, bar('speed', 1, 0), bar('reserved', reserved, 0), bar('used', used, 3));
}

/** Percentages of the reservation, the newest on the right, against a line at 100. */
function trace(percents: number[], left: number, width: number, height: number) {
  const top = 1.12 * Math.max(100, ...percents);
  const y = (percent: number) => height - 1 - ((height - 2) * percent) / top;
  const points = percents.map((percent, i) => `${left + (width * i) / Math.max(1, percents.length - 1)} ${y(percent)}`);
  const marks = [
    svg('path', { class: 'speed', d: `M${left} ${y(0)}h${width}` }),
    svg('path', { class: 'owed', d: `M${left} ${y(100)}h${width}` }),
    points.length > 0 && svg('path', { class: 'used', 'stroke-width': 1.8, d: `M${points.join('L')}` }),
  ];
  return { y, marks };
}

export const sparkline = (percents: number[]) =>
  svg('svg', { width: 90, height: 24 }, ...trace(percents, 0, 90, 24).marks);

export function historyChart(percents: number[], stepMs: number): SVGElement {
  const left = 74;
  const width = 520;
  const height = 130;
  const { y, marks } = trace(percents, left, width, height);
  const most = Math.max(...percents);
  const tick = (percent: number, text: string) => svg('text', { class: 'end', x: left - 6, y: y(percent) + 4 }, text);
  return svg(
    'svg',
    { viewBox: `0 0 ${left + width + 4} ${height + 18}`, role: 'img', 'aria-label': 'Its rate against its guarantee' },
    ...marks,
    tick(100, 'guarantee'),
    most > 130 && tick(most, `${most}%`),
    svg(
      'text',
      { class: 'start', x: left, y: height + 14 },
      `${Math.round((stepMs * Math.max(0, percents.length - 1)) / 1000)} s ago`,
    ),
    svg('text', { class: 'end', x: left + width, y: height + 14 }, 'now'),
  );
}
