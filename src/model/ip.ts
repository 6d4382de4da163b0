import * as z from 'zod';
import { quote } from './errors.js';

export const isSix = (ip: string) => ip.includes(':');

/** URL's parser writes every form of an IPv6 address the same way. */
export const canonical = (ip: string) => (isSix(ip) ? new URL(`http://[${ip}]`).hostname.slice(1, -1) : ip);

export const ipField = z
  .union([z.ipv4(), z.ipv6()], { error: ({ input }) => `${quote(String(input))} is not an IP address` })
  .overwrite((ip) => (z.ipv6().safeParse(ip).success ? canonical(ip) : ip));

export const MAX_ADDRESSES = 16;
export const addressesField = z.array(ipField).max(MAX_ADDRESSES, { error: `give at most ${MAX_ADDRESSES}` });

/** The address as a string of 32 or 128 binary digits. */
export function bitsOf(ip: string): string {
  const digits = (parts: string[], radix: number, width: number) =>
    parts.map((part) => parseInt(part, radix).toString(2).padStart(width, '0')).join('');
  if (!isSix(ip)) return digits(ip.split('.'), 10, 8);
  const [head = '', tail = ''] = canonical(ip)
    .split('::')
    .map((half) => digits(half.split(':').filter(Boolean), 16, 16));
  return head + tail.padStart(128 - head.length, '0');
}
