import { InputError, quote } from '../errors.js';

const UNIT_MS = new Map([
  ['ms', 1],
  ['s', 1000],
  ['sec', 1000],
  ['min', 60_000],
  ['h', 3_600_000],
  ['d', 86_400_000],
]);

export function parseDurationMs(text: string, leastMs: number, mostMs: number): number {
  const [, number, unit = ''] = /^(\d+(?:\.\d+)?|\.\d+)\s*([a-z]*)$/i.exec(text.trim()) ?? [];
  const unitMs = UNIT_MS.get(unit.toLowerCase());
  if (!number || (unit && !unitMs))
    throw new InputError(`${quote(text)} is not a duration; write one like 4s or 500ms`);
  const msIn = (each: string) => Math.round(Number(number) * (UNIT_MS.get(each) ?? NaN));
  const fitting = (unit ? [unit.toLowerCase()] : ['s', 'ms']).find(
    (each) => msIn(each) >= leastMs && msIn(each) <= mostMs,
  );
  if (!fitting) throw new InputError(`${quote(text)} is outside the range of ${leastMs}ms to ${mostMs / 1000}s`);
  if (!unit) throw new InputError(`${quote(text)} needs a unit, like ${number}${fitting}`);
  return msIn(fitting);
}
