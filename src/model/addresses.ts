/** MAC addresses, IP addresses and prefixes, as text. */
import * as z from 'zod';
import { InputError, quote } from './errors.js';
import { parsedBy } from './input/fields.js';
import { bitsOf, canonical, ipField, isSix, MAX_ADDRESSES } from './ip.js';

/** How many prefixes a host can be told are inside or outside the fabric. kmod/uapi/qshare.h has the same limit. */
export const MAX_ROUTES = 64;

export const isMac = (address: string) => /^([\da-f]{2}:){5}[\da-f]{2}$/.test(address);

const isIp = (text: string) => z.regexes.ipv4.test(text) || z.regexes.ipv6.test(text);
export const isAddress = (text: string) => isMac(text) || isIp(text);

export function isPrefix(text: string): boolean {
  const [, ip = '', length] = /^([^/]+)\/(\d{1,3})$/.exec(text) ?? [];
  return isIp(ip) && Number(length) <= widthOf(ip);
}

/** `hex` has twelve digits. */
export const macOfHex = (hex: string) => hex.replace(/(..)(?!$)/g, '$1:');

/** Takes the spellings of Linux, Windows and Cisco. */
export function parseMac(text: string): string {
  const trimmed = text.trim().toLowerCase();
  if (!/^([\da-f]{2}[:-]){5}[\da-f]{2}$|^([\da-f]{4}\.){2}[\da-f]{4}$/.test(trimmed))
    throw new InputError(`${quote(text)} is not a MAC address; write one like 52:54:00:12:34:56`);
  const mac = macOfHex(trimmed.replace(/[:.-]/g, ''));
  if (!isUnicastMac(mac)) throw new InputError(`${quote(text)} is not the MAC address of one interface`);
  return mac;
}

export const isUnicastMac = (mac: string) => !(parseInt(mac, 16) & 1) && mac !== '00:00:00:00:00:00';

const macField = z.string().transform(parsedBy(parseMac));
export const macsField = z.array(macField).max(MAX_ADDRESSES, { error: `give at most ${MAX_ADDRESSES}` });

export const widthOf = (ip: string) => (isSix(ip) ? 128 : 32);

/** `bits` has 32 or 128 binary digits. */
function ipOfBits(bits: string): string {
  const groups = (width: number) => (bits.match(new RegExp(`.{${width}}`, 'g')) ?? []).map((each) => parseInt(each, 2));
  if (bits.length === 32) return groups(8).join('.');
  return canonical(
    groups(16)
      .map((group) => group.toString(16))
      .join(':'),
  );
}

/** `bytes` are 4 or 16. */
export const ipOfBytes = (bytes: Uint8Array) =>
  ipOfBits([...bytes].map((byte) => byte.toString(2).padStart(8, '0')).join(''));

/** The prefix of that length which has `ip`. */
export function prefixOf(ip: string, length: number): string {
  return `${ipOfBits(bitsOf(ip).slice(0, length).padEnd(widthOf(ip), '0'))}/${length}`;
}

export function splitPrefix(prefix: string): { ip: string; length: number } {
  const [ip = '', length] = prefix.split('/');
  return { ip, length: length === undefined ? widthOf(ip) : Number(length) };
}

/** `inner` is a prefix or an address. */
export function prefixHas(outer: string, inner: string): boolean {
  const big = splitPrefix(outer);
  const small = splitPrefix(inner);
  if (isSix(big.ip) !== isSix(small.ip) || small.length < big.length) return false;
  return bitsOf(small.ip).startsWith(bitsOf(big.ip).slice(0, big.length));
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
