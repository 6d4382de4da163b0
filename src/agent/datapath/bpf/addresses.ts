/** The map of addresses. A key is a struct qs_address_entry with no role, and its value is the role. */
import { present } from '../../../model/errors.js';
import { decodeEntries, encodeEntries, type AddressEntry } from '../steering.js';
import type { RawMap } from './load.js';
import { keyOf, setPatiently } from './records.js';

export function readAddresses(map: RawMap): AddressEntry[] {
  return map.keys().map((key) => ({ ...present(decodeEntries(key)[0]), role: present(map.get(key)).readUInt32LE() }));
}

export function setAddresses(map: RawMap, entries: AddressEntry[]): void {
  for (const entry of entries) {
    const key = encodeEntries([{ ...entry, role: 0 }]);
    if (entry.role) setPatiently(map, key, keyOf(entry.role));
    else map.delete(key);
  }
}
