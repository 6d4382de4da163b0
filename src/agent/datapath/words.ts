/** The 64-bit words of the kernel's structs, as numbers. */
export { wordAt } from './netlink/attributes.js';

export function writeWord(value: Buffer, offset: number, word: number): void {
  value.writeUInt32LE(word % 2 ** 32, offset);
  value.writeUInt32LE(Math.floor(word / 2 ** 32), offset + 4);
}
