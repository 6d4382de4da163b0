/** A point in time, as a flag or a query gives it. */
import { InputError, quote } from '../errors.js';
import { parseDurationMs } from './duration.js';

const DAY_MS = 86_400_000;
const TIME = String.raw`(?<hour>\d\d?)(?<rest>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?<zone>Z|UTC|[+-]\d\d:?\d\d)?`;
const TIME_ALONE = new RegExp(`^${TIME}$`, 'i');
const DATE = new RegExp(String.raw`^(?<year>\d{4})-(?<month>\d\d?)(?:-(?<day>\d\d?)(?:(?:T| +)${TIME})?)?$`, 'i');

const dayOf = (atMs: number) => new Date(atMs).toISOString().slice(0, 10);

const isoTimeOf = ({ hour = '0', rest = ':00', zone = 'Z' }: Record<string, string | undefined>) =>
  `T${hour.padStart(2, '0')}${rest}${zone.toUpperCase().replace('UTC', 'Z')}`;

/** A date, which is in UTC unless it says otherwise, or a duration before now. */
export function parseTimeMs(text: string, nowMs: number): number {
  const trimmed = text.trim();
  if (/^[\d.]+\s*(ms|s|sec|min|h|d)?$/i.test(trimmed)) return nowMs - parseDurationMs(text, 0, Infinity);

  const date = DATE.exec(trimmed)?.groups;
  if (date) {
    const day = [date.year, date.month, date.day].map((part = '1') => part.padStart(2, '0')).join('-');
    const atMs = Date.parse(day + isoTimeOf(date));
    // Date.parse takes 31 February for a day in March.
    if (!Number.isNaN(atMs) && dayOf(Date.parse(day)) === day) return atMs;
  }

  const time = TIME_ALONE.exec(trimmed)?.groups;
  const latest = [1, 0, -1, -2]
    .flatMap((days) => (time ? dayOf(nowMs + days * DAY_MS) + isoTimeOf(time) : []))
    .find((example) => Date.parse(example) < nowMs);
  if (latest) throw new InputError(`${quote(text)} needs a date, like ${latest}; a zone is Z for UTC, or like +01:00`);
  const yesterday = dayOf(nowMs - DAY_MS);
  throw new InputError(
    `${quote(text)} is not a date like ${yesterday} or ${yesterday}T03:00Z, or a duration before now like 30min, 12h or 30d`,
  );
}
