/** A record's spans of time, kept within a bounded space, and their sums over a period. */
import { sum } from 'd3-array';
import { InputError, quote } from '../../model/errors.js';
import { parseTimeMs } from '../../model/input/moment.js';
import type { Gap, TenantReport } from '../../protocol/api/health.js';
import type { HistoryRecord } from '../store/records.js';

const MOST_SPANS = 100;
const MOST_DAYS = 400;
const MOST_REASON_LENGTH = 300;
const DAY_MS = 86_400_000;

type Span = HistoryRecord['spans'][number];

const totalOf = ({ state }: Span) => (state === 'broken' ? 'brokenMs' : 'unknownMs');
const isoOf = (ms: number) => new Date(ms).toISOString();

function fold({ days }: HistoryRecord, span: Span): void {
  const { fromMs, toMs = fromMs } = span;
  const lastDay = Math.floor(toMs / DAY_MS);
  for (let day = Math.max(Math.floor(fromMs / DAY_MS), lastDay - MOST_DAYS); day <= lastDay; day++) {
    const totals = (days[String(day)] ??= { brokenMs: 0, unknownMs: 0 });
    totals[totalOf(span)] += Math.min(toMs, (day + 1) * DAY_MS) - Math.max(fromMs, day * DAY_MS);
  }
}

/** It starts no earlier than the record, or than the end of the span before it. */
export function startSpan(record: HistoryRecord, gap: Gap, atMs: number): void {
  const fromMs = Math.round(Math.max(atMs, record.spans.at(-1)?.toMs ?? record.sinceMs));
  record.spans.push({ ...gap, reason: gap.reason.slice(0, MOST_REASON_LENGTH), fromMs });
  for (const span of record.spans.splice(0, record.spans.length - MOST_SPANS)) fold(record, span);
  const firstDay = Math.floor(fromMs / DAY_MS) - MOST_DAYS;
  record.days = Object.fromEntries(Object.entries(record.days).filter(([day]) => Number(day) >= firstDay));
}

export function endSpan({ spans }: HistoryRecord, atMs: number): void {
  const last = spans.at(-1);
  if (last) last.toMs ??= Math.max(atMs, last.fromMs);
}

/** A day of which only the sums are left counts in full if any of it is in the period. */
export function reportOf(records: HistoryRecord[], fromMs: number, untilMs: number): Omit<TenantReport, 'name'> {
  const toMs = Math.max(fromMs, untilMs);
  const spans = records
    .flatMap((record) => record.spans)
    .map((span) => ({ ...span, ms: Math.min(toMs, span.toMs ?? toMs) - Math.max(fromMs, span.fromMs) }))
    .filter(({ ms }) => ms > 0)
    .sort((a, b) => a.fromMs - b.fromMs);
  const days = records
    .flatMap((record) => Object.entries(record.days))
    .filter(([day]) => Number(day) * DAY_MS < toMs && (Number(day) + 1) * DAY_MS > fromMs)
    .map(([day, totals]) => ({ day: isoOf(Number(day) * DAY_MS).slice(0, 10), ...totals }))
    .sort((a, b) => a.day.localeCompare(b.day));
  const total = (key: ReturnType<typeof totalOf>) =>
    sum(spans, (span) => (totalOf(span) === key ? span.ms : 0)) + sum(days, (day) => day[key]);
  const brokenMs = total('brokenMs');
  const unknownMs = total('unknownMs');
  return {
    from: isoOf(fromMs),
    to: isoOf(toMs),
    kept: Math.max(0, 1 - (brokenMs + unknownMs) / Math.max(1, toMs - fromMs)),
    brokenMs,
    unknownMs,
    shortfalls: spans.map(({ fromMs: startMs, toMs: endMs, ...rest }) => ({
      ...rest,
      from: isoOf(startMs),
      to: endMs === undefined ? null : isoOf(endMs),
    })),
    days,
  };
}

/** A date, which is in UTC unless it says otherwise, or a duration before now. */
export function parseMoment(text: string, nowMs: number): number {
  const atMs = parseTimeMs(text, nowMs);
  if (nowMs - atMs > MOST_DAYS * DAY_MS)
    throw new InputError(`${quote(text)} is more than the ${MOST_DAYS} days that are kept`);
  return atMs;
}
