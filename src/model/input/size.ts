import { InputError, quote } from '../errors.js';

/** Reads a size as people type it, into bytes. "kB" and "k" are 1,000 bytes, and "KiB" is 1,024. */
export function parseSizeBytes(text: string, leastBytes: number, mostBytes: number): number {
  const [, number, prefix = '', binary, unit = ''] =
    /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmg])(i?))?(b|bytes?)?$/i.exec(text.trim()) ?? [];
  if (!number) throw new InputError(`${quote(text)} is not a size; write one like 1MB or 512KiB`);
  if (unit === 'b' && prefix !== prefix.toLowerCase())
    throw new InputError(`${quote(text)} could be bits or bytes; write one like 1MB or 512KiB`);
  const power = prefix ? 'kmg'.indexOf(prefix.toLowerCase()) + 1 : 0;
  const bytes = Math.round(Number(number) * (binary ? 1024 : 1000) ** power);
  if (bytes < leastBytes || bytes > mostBytes)
    throw new InputError(`${quote(text)} is outside the range of ${leastBytes / 1e3}kB to ${mostBytes / 1e6}MB`);
  return bytes;
}
