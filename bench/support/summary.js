export function quantile(values, q) {
  const sorted = values.toSorted((a, b) => a - b);
  const at = q * (sorted.length - 1);
  return sorted[Math.floor(at)] + (at % 1) * (sorted[Math.ceil(at)] - sorted[Math.floor(at)]);
}

export const spreadOf = (values) => ({
  median: quantile(values, 0.5),
  min: Math.min(...values),
  max: Math.max(...values),
});

/** From runs of { figure: number } to { figure: spread }. */
export function summarise(runs) {
  return Object.fromEntries(Object.keys(runs[0]).map((key) => [key, spreadOf(runs.map((run) => run[key]))]));
}

export function formatSpread({ median, min, max }, scale = 100, digits = 1) {
  const [middle, low, high] = [median, min, max].map((value) => (value * scale).toFixed(digits));
  return `${middle} (${low}–${high})`;
}
