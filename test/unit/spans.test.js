import test from 'ava';
import { endSpan, reportOf, startSpan } from '../../dist/allocator/observe/spans.js';
import { randomOf } from '../../dist/simulator/workload.js';

const DAY_MS = 86_400_000;

test('two years of shortfalls fit in 64 kB, and the last 30 days still add up exactly', (t) => {
  const random = randomOf(1, 'idleness');
  const record = { sinceMs: 0, spans: [], days: {} };
  const endMs = 730 * DAY_MS;
  const fromMs = endMs - 30 * DAY_MS;
  let brokenMs = 0;
  for (let atMs = 0; atMs < endMs - DAY_MS;) {
    const startMs = atMs + Math.round(random() * 6e6);
    atMs = startMs + Math.round(random() * 1e6);
    startSpan(record, { state: 'broken', cause: 'slow', reason: 'x'.repeat(1000) }, startMs);
    endSpan(record, atMs);
    brokenMs += Math.max(0, atMs - Math.max(startMs, fromMs));
  }
  const report = reportOf([record], fromMs, endMs);
  t.like(report, { brokenMs, unknownMs: 0, kept: 1 - brokenMs / (30 * DAY_MS), shortfalls: { length: 100 } });
  t.true(report.days.length > 20 && JSON.stringify(record).length < 64_000);
});
