/** MAC addresses as text, and the lists of MAC and IP addresses that a VM or a host has. */
import * as z from 'zod';
import { InputError, quote } from './errors.js';
import { parsedBy } from './input/fields.js';
import { ipField, isIp } from './ip.js';
import { QS_MAX_ROUTES } from './kernel/constants.js';

/** How many prefixes a host can be told are inside or outside the fabric. */
export const MAX_ROUTES = QS_MAX_ROUTES;

export const isMac = (address: string) => /^([\da-f]{2}:){5}[\da-f]{2}$/.test(address);

export const isAddress = (text: string) => isMac(text) || isIp(text);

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

const MAX_ADDRESSES = 16;
const tooMany = { error: `give at most ${MAX_ADDRESSES}` };

export const macsField = z.array(z.string().transform(parsedBy(parseMac))).max(MAX_ADDRESSES, tooMany);
export const addressesField = z.array(ipField).max(MAX_ADDRESSES, tooMany);
