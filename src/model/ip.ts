/** IP addresses and prefixes. Both are kept as text, in one spelling, so they can be compared and used as keys. */
import ipaddr from 'ipaddr.js';
import * as z from 'zod';
import { InputError, quote } from './errors.js';

export const isIp = (text: string) => z.regexes.ipv4.test(text) || z.regexes.ipv6.test(text);
export const isIpv6 = (ip: string) => ip.includes(':');

const familyOf = (ip: string) => (isIpv6(ip) ? ipaddr.IPv6 : ipaddr.IPv4);
export const widthOf = (ip: string) => (isIpv6(ip) ? 128 : 32);

/** The usual spelling of an address. URL gives it, since ipaddr.js takes `::192.0.2.1` for `::ffff:192.0.2.1`. */
export const canonicalIp = (ip: string) => (isIpv6(ip) ? new URL(`http://[${ip}]`).hostname.slice(1, -1) : ip);

export const ipField = z
  .union([z.ipv4(), z.ipv6()], { error: ({ input }) => `${quote(String(input))} is not an IP address` })
  .overwrite((ip) => (z.ipv6().safeParse(ip).success ? canonicalIp(ip) : ip));

const parseIp = (ip: string) => familyOf(ip).parse(canonicalIp(ip));

/** An address has 4 or 16 bytes, in the network's order. */
export const bytesOfIp = (ip: string) => parseIp(ip).toByteArray();
export const ipOfBytes = (bytes: Uint8Array) => ipaddr.fromByteArray([...bytes]).toString();

export function isPrefix(text: string): boolean {
  const [, ip = '', length] = /^([^/]+)\/(\d{1,3})$/.exec(text) ?? [];
  return isIp(ip) && Number(length) <= widthOf(ip);
}

/** A bare address is the prefix that has only that address. */
export function splitPrefix(prefix: string): { ip: string; length: number } {
  const [ip = '', length] = prefix.split('/');
  return { ip, length: length === undefined ? widthOf(ip) : Number(length) };
}

/** The prefix of that length which has `ip`. */
export const prefixOf = (ip: string, length = widthOf(ip)) =>
  `${familyOf(ip)
    .networkAddressFromCIDR(`${canonicalIp(ip)}/${length}`)
    .toString()}/${length}`;

/** The bytes of the prefix's netmask. */
export function maskOf(prefix: string): number[] {
  const { ip, length } = splitPrefix(prefix);
  return familyOf(ip).subnetMaskFromPrefixLength(length).toByteArray();
}

/** `inner` is a prefix or an address. */
export function prefixHas(outer: string, inner: string): boolean {
  const big = splitPrefix(outer);
  const small = splitPrefix(inner);
  if (isIpv6(big.ip) !== isIpv6(small.ip) || small.length < big.length) return false;
  return parseIp(small.ip).match(parseIp(big.ip), big.length);
}

/** An interface's address with its length, as `ip address` prints it, stands for its subnet. */
export function parsePrefix(text: string): string {
  const [, written, digits] = /^([^/\s]+)(?:\s*\/\s*(\d{1,3}))?$/.exec(text.trim()) ?? [];
  const ip = ipField.safeParse(written).data;
  const length = Number(digits ?? widthOf(ip ?? ''));
  if (!ip || length > widthOf(ip))
    throw new InputError(`${quote(text.trim())} is not a subnet; write one like 192.0.2.0/24 or 2001:db8::/48`);
  return prefixOf(ip, length);
}
