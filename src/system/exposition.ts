/** Prometheus's text format. Each scrape is built afresh, so a tenant that has gone leaves no series behind. */
import { Counter, Gauge, Registry } from 'prom-client';
import { pauseIfDue } from './time.js';

/** The most series in one metric. Labels are only names from the fabric and of tenants. */
const MOST_SERIES = 5000;

export const EXPOSITION_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

export type Sample = [value: number | boolean, labels?: Record<string, string>];

/** A name that ends in _total is a counter's. */
export type Family = [name: string, help: string, samples: Sample[]];

export async function expose(families: Family[]): Promise<string> {
  const registry = new Registry();
  const omitted = families.reduce((sum, [, , samples]) => sum + Math.max(0, samples.length - MOST_SERIES), 0);
  const all: Family[] = [
    ...families,
    ['omitted_series', `Series left out, because a metric has at most ${MOST_SERIES}.`, [[omitted]]],
    ['resident_memory_bytes', 'Memory that this daemon has resident.', [[process.memoryUsage.rss()]]],
  ];
  const sampled = all.filter(([, , { length }]) => length);
  const texts: string[] = [];
  for (const [name, help, samples] of sampled) {
    const options = {
      name: `qshare_${name}`,
      help,
      labelNames: Object.keys(samples[0]?.[1] ?? {}),
      registers: [registry],
    };
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
    for (const [value, labels = {}] of samples.slice(0, MOST_SERIES)) metric.inc(labels, Number(value));
    texts.push(await registry.getSingleMetricAsString(options.name));
    await pauseIfDue();
  }
  return `${texts.join('\n\n')}\n`;
}
