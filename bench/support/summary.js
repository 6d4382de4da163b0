export function quantile(values, q) {
  const sorted = values.toSorted((a, b) => a - b);
  const at = q * (sorted.length - 1);
  return sorted[Math.floor(at)] + (at % 1) * (sorted[Math.ceil(at)] - sorted[Math.floor(at)]);
}

export const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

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
  return low === high ? middle : `${middle} (${low}–${high})`;
}

/** In Markdown, and aligned for a terminal. */
export function table(header, rows) {
  const widths = header.map((title, i) => Math.max(3, title.length, ...rows.map((row) => row[i]?.length ?? 0)));
  const line = (row) => `| ${widths.map((width, i) => (row[i] ?? '').padEnd(width)).join(' | ')} |`;
  return [header, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}
