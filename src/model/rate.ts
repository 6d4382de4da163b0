import { InputError, quote } from './errors.js';
import { QS_MAX_RATE_BPS, QS_MIN_RATE_BPS } from './kernel/constants.js';

export const MIN_RATE_BPS = QS_MIN_RATE_BPS;
export const MAX_RATE_BPS = QS_MAX_RATE_BPS;

const RATE = /^(\d{1,16}(?:\.\d{1,16})?|\.\d{1,16})\s*(?:([kmgt])(i?))?\s*([a-z/]*)$/i;

/** 10GbE, 10GE and 10Gig. */
const ETHERNET_NAME = /(?<=\d\s*)(g)(?:be|e|ige?)$/i;

function bitsPerUnit(text: string, prefix: string, unit: string): bigint {
  if (/^bits?(\/s(ec)?|ps)?$/i.test(unit) || unit === '') return 1n;
  if (/^bytes?(\/s(ec)?|ps)$/i.test(unit) || /^B(\/s(ec)?|ps)$/.test(unit)) return 8n;
  // "mb/s" and "MBPS" have lost the letter case that tells bits from bytes.
  if (unit === 'bps' || (/^b(\/s(ec)?)?$/.test(unit) && !/[mgt]/.test(prefix))) return 1n;
  if (/^b(\/s(ec)?|ps)?$/i.test(unit)) {
    throw new InputError(`${quote(text)} could be bits or bytes; write Mbit for bits or MB/s for bytes`);
  }
  throw new InputError(`${quote(text)} has an unknown unit; write a rate like 100Mbit, 1.5Gbit/s or 12.5MB/s`);
}

const isInRange = (bps: number) => bps >= MIN_RATE_BPS && bps <= MAX_RATE_BPS;

function outOfRange(written: string, isZero: boolean): InputError {
  const range = `${formatRate(MIN_RATE_BPS)} to ${formatRate(MAX_RATE_BPS)}`;
  const cure = isZero ? '; leave out a rate that is not needed, or clear it with "none" in a resize' : '';
  return new InputError(`${written} is outside the range of ${range}${cure}`);
}

export function checkRate(bps: number): number {
  if (!isInRange(bps)) throw outOfRange(formatRate(bps), bps === 0);
  return bps;
}

/** The unit that the error suggests makes a rate that is accepted. */
function lackOfUnit(text: string, number: string): InputError {
  const [unit] = Object.entries({ Mbit: 1e6, bit: 1 }).find(([, bps]) => isInRange(Number(number) * bps)) ?? [];
  if (!unit) return outOfRange(quote(text), Number(number) === 0);
  return new InputError(`${quote(text)} needs a unit, like ${number}${unit}`);
}

/** Reads a rate as people type it, into exact bit/s. */
export function parseRate(text: string): number {
  const match = RATE.exec(text.trim().replace(/\s+/g, ' ').replace(ETHERNET_NAME, '$1bit'));
  if (!match) {
    const hint = text.includes(',') ? 'use a decimal point and no commas' : 'write a positive number and a unit';
    throw new InputError(`${quote(text)} is not a rate; ${hint}, like 1.5Gbit`);
  }
  const [, number = '', prefix = '', binary, unit = ''] = match;
  if (!prefix && !unit) throw lackOfUnit(text, number);

  const [whole = '', fraction = ''] = number.split('.');
  const power = prefix ? 'kmgt'.indexOf(prefix.toLowerCase()) + 1 : 0;
  const scaled = BigInt(whole + fraction) * (binary ? 1024n : 1000n) ** BigInt(power) * bitsPerUnit(text, prefix, unit);
  const divisor = 10n ** BigInt(fraction.length);
  if (scaled % divisor !== 0n) throw new InputError(`${quote(text)} is not a whole number of bit/s`);
  return checkRate(Number(scaled / divisor));
}

/** By default nothing is rounded away, so two different rates never read the same. */
export function formatRate(bps: number, digits = 15): string {
  const power = [4, 3, 2, 1].find((power) => bps >= 1000 ** power) ?? 0;
  return `${Number((bps / 1000 ** power).toPrecision(digits))} ${['', 'k', 'M', 'G', 'T'][power] ?? ''}bit/s`;
}

/** A rate as a file has it, which reads back exactly. */
export const writeRate = (bps: number) =>
  bps % 1e9 ? (bps % 1e6 ? `${bps}bit` : `${bps / 1e6}Mbit`) : `${bps / 1e9}Gbit`;
