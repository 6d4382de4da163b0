/** A record's spans of time, kept within a bounded space, and their sums over a period. */
import { sum } from 'd3-array';
import { InputError, quote } from '../../model/errors.js';
import { parseTimeMs } from '../../model/input/moment.js';
import type { ProblemDetail, RecordedGap, TenantReport } from '../../protocol/api/health.js';
import type { HistoryRecord } from '../store/records.js';

const MOST_SPANS = 100;
const MOST_DAYS = 400;
const MOST_REASON_LENGTH = 300;
const DAY_MS = 86_400_000;

type Span = HistoryRecord['spans'][number];

const totalOf = ({ state }: Span) => (state === 'broken' ? 'brokenMs' : 'unknownMs');
const isoOf = (ms: number) => new Date(ms).toISOString();

const dated = <P extends Pick<Span, 'fromMs' | 'toMs'>>({ fromMs, toMs, ...rest }: P) => ({
  ...rest,
  from: isoOf(fromMs),
  to: toMs === undefined ? null : isoOf(toMs),
});

function fold({ days }: HistoryRecord, span: Span): void {
  const { fromMs, toMs = fromMs } = span;
  const lastDay = Math.floor(toMs / DAY_MS);
  for (let day = Math.max(Math.floor(fromMs / DAY_MS), lastDay - MOST_DAYS); day <= lastDay; day++) {
    const totals = (days[String(day)] ??= { brokenMs: 0, unknownMs: 0 });
    totals[totalOf(span)] += Math.min(toMs, (day + 1) * DAY_MS) - Math.max(fromMs, day * DAY_MS);
  }
}

/** It starts no earlier than the record, or than the end of the span before it. */
export function startSpan(
  record: HistoryRecord,
  { state, cause, code, node, reason }: RecordedGap,
  atMs: number,
): void {
  const fromMs = Math.round(Math.max(atMs, record.spans.at(-1)?.toMs ?? record.sinceMs));
  record.spans.push({ state, cause, code, node, reason: reason.slice(0, MOST_REASON_LENGTH), fromMs });
  for (const span of record.spans.splice(0, record.spans.length - MOST_SPANS)) fold(record, span);
  // Keys that are whole numbers come in their order.
  record.days = Object.fromEntries(Object.entries(record.days).slice(-MOST_DAYS - 1));
}

export function endSpan({ spans }: HistoryRecord, atMs: number): void {
  const last = spans.at(-1);
  if (last) last.toMs ??= Math.max(atMs, last.fromMs);
}

/** Returns whether the record has changed. */
export function noteNotCovered(record: HistoryRecord, now: ProblemDetail[], atMs: number): boolean {
  const entries = record.notCovered ?? [];
  const ended = entries.filter(({ code, toMs }) => toMs === undefined && !now.some((each) => each.code === code));
  const begun = now.filter(({ code }) => !entries.some((each) => each.code === code && each.toMs === undefined));
  for (const entry of ended) entry.toMs = atMs;
  for (const { code, message } of begun) {
    const fromMs = entries.find((each) => each.code === code)?.fromMs ?? Math.max(atMs, record.sinceMs);
    const others = (record.notCovered ?? []).filter((each) => each.code !== code);
    record.notCovered = [...others, { code, reason: message.slice(0, MOST_REASON_LENGTH), fromMs }];
  }
  return ended.length + begun.length > 0;
}

const periodsOf = ({ spans, notCovered = [] }: HistoryRecord) => [...spans, ...notCovered];

export const latestMsOf = (record: HistoryRecord) =>
  Math.max(record.sinceMs, record.lookedMs ?? 0, ...periodsOf(record).map(({ fromMs, toMs }) => toMs ?? fromMs));

/** Gives each time in the record another. Returns whether that has changed any. */
export function redate(record: HistoryRecord, move: (ms: number) => number): boolean {
  const before = latestMsOf(record);
  record.sinceMs = move(record.sinceMs);
  if (record.lookedMs !== undefined) record.lookedMs = move(record.lookedMs);
  for (const period of periodsOf(record)) {
    period.fromMs = move(period.fromMs);
    if (period.toMs !== undefined) period.toMs = move(period.toMs);
  }
  return latestMsOf(record) !== before;
}

/** A day of which only the sums are left counts in full if any of it is in the period. */
export function reportOf(records: HistoryRecord[], fromMs: number, untilMs: number): Omit<TenantReport, 'name'> {
  const toMs = Math.max(fromMs, untilMs);
  const msIn = (period: Pick<Span, 'fromMs' | 'toMs'>) =>
    Math.min(toMs, period.toMs ?? toMs) - Math.max(fromMs, period.fromMs);
  const spans = records
    .flatMap((record) => record.spans)
    .map((span) => ({ ...span, ms: msIn(span) }))
    .filter(({ ms }) => ms > 0)
    .sort((a, b) => a.fromMs - b.fromMs);
  const days = records
    .flatMap((record) => Object.entries(record.days))
    .filter(([day]) => fromMs < toMs && Number(day) * DAY_MS < toMs && (Number(day) + 1) * DAY_MS > fromMs)
    .map(([day, totals]) => ({ day: isoOf(Number(day) * DAY_MS).slice(0, 10), ...totals }))
    .sort((a, b) => a.day.localeCompare(b.day));
  const total = (key: ReturnType<typeof totalOf>) =>
    sum(spans, (span) => (totalOf(span) === key ? span.ms : 0)) + sum(days, (day) => day[key]);
  const brokenMs = total('brokenMs');
  const unknownMs = total('unknownMs');
  return {
    from: isoOf(fromMs),
    to: isoOf(toMs),
    kept: toMs > fromMs ? Math.max(0, 1 - (brokenMs + unknownMs) / (toMs - fromMs)) : null,
    brokenMs,
    unknownMs,
    shortfalls: spans.map(dated),
    notCovered: records.flatMap(({ notCovered = [] }) => notCovered.filter((each) => msIn(each) > 0)).map(dated),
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
