import test from 'ava';
import { barChart } from '../../dist/plot/bars.js';
import { cdfChart, lineChart } from '../../dist/plot/lines.js';

const pointsOf = (svg) =>
  /<polyline points="([^"]*)"/
    .exec(svg)[1]
    .split(' ')
    .map((point) => point.split(',').map(Number));

test('bars are as tall as their values, and names are text, not markup', (t) => {
  const series = [{ name: '<a&b>', bars: [{ value: 50, low: 40, high: 60 }, undefined, { value: 100 }] }];
  const svg = barChart({ title: 't', y: { label: 'y', max: 100 }, groups: ['a', 'b', 'c'], series });
  const [half, whole, ...rest] = [...svg.matchAll(/^<rect x=.* height="([\d.]+)"/gm)].map(([, height]) => +height);
  t.deepEqual([2 * half, rest], [whole, []]);
  t.false(svg.includes('<a&b>'));
});

test('a logarithmic axis spaces decades evenly, and leaves out what it cannot show', (t) => {
  const points = [1, 10, 0, NaN, 100].map((y, x) => ({ x, y }));
  const svg = lineChart({
    title: 't',
    x: { label: 'x' },
    y: { label: 'y', log: true },
    series: [{ name: 's', points }],
  });
  t.deepEqual(
    pointsOf(svg).map(([, y]) => y),
    [290, 145, 0],
  );
});

test('a CDF of many values is thinned, and rises to the whole', (t) => {
  const values = Array.from({ length: 10_000 }, (_, i) => (i * 7919) % 10_000);
  const points = pointsOf(cdfChart({ title: 't', x: { label: 'x' }, of: 'links', series: [{ name: 's', values }] }));
  t.true(points.length < 300 && points.every(([x, y], i) => !i || (x >= points[i - 1][0] && y <= points[i - 1][1])));
  t.is(points.at(-1)[1], 0);
});
