// Flow sizes, and seeded randomness.
import { readFileSync } from 'node:fs';
import { decodeText } from '../../dist/model/input/text.js';

export function randomFrom(seed) {
  let state = BigInt(seed);
  const next = () =>
    Number((state = BigInt.asUintN(64, state * 6364136223846793005n + 1442695040888963407n)) >> 11n) / 2 ** 53;
  next();
  return next;
}

/** Mostly mice, with most of the bytes in elephants. The mean is about 170 kB. */
const BUILT_IN = [
  [200, 0],
  [2e3, 0.6],
  [1e4, 0.85],
  [1e5, 0.96],
  [1e6, 0.99],
  [1e7, 0.998],
  [1e8, 1],
];

/** As a web search's: half are under 70 kB, and the mean is 1.7 MB. */
export const SEARCH = [
  [9e3, 0],
  [9e3, 0.15],
  [28e3, 0.3],
  [78e3, 0.53],
  [2e5, 0.6],
  [1e6, 0.7],
  [2e6, 0.8],
  [5e6, 0.9],
  [1e7, 0.97],
  [3e7, 1],
];

export function shuffled(values, random) {
  return values
    .map((value) => ({ value, order: random() }))
    .sort((a, b) => a.order - b.order)
    .map(({ value }) => value);
}

/** Evenly spaced quantiles, so that every run moves the same bytes. */
export const evenSizes = (sizeAt, count) => Array.from({ length: count }, (_, i) => sizeAt((i + 0.5) / count));

function readCdf(file) {
  const lines = decodeText(readFileSync(file)).split('\n');
  const rows = [];
  lines.forEach((line, i) => {
    const fields = line
      .replace(/#.*/, '')
      .trim()
      .split(/[\s,;]+/);
    if (!fields[0]) return;
    const [bytes, share] = [Number(fields[0]), Number(fields.at(-1))];
    const [leastBytes, leastShare] = rows.at(-1) ?? [0, 0];
    if (fields.length < 2 || !(bytes >= leastBytes && share >= leastShare && share <= 1)) {
      throw new Error(`${file}:${i + 1}: a row is bytes and a cumulative probability, and neither may fall`);
    }
    rows.push([bytes, share]);
  });
  if (rows.at(-1)?.[1] !== 1) throw new Error(`${file}: the last probability must be 1`);
  return rows;
}

/** The function from a quantile to a size, for a CDF file or for a built-in distribution. */
export function sizesFrom(file, builtIn = BUILT_IN) {
  const rows = file ? readCdf(file) : builtIn;
  return (quantile) => {
    const at = rows.findIndex(([, share]) => share >= quantile);
    const [[low, from], [high, to]] = [rows[Math.max(0, at - 1)], rows[at]];
    return Math.max(1, Math.round(to > from ? low + ((high - low) * (quantile - from)) / (to - from) : high));
  };
}
