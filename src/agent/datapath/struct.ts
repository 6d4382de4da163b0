/** Reads and writes the kernel's structs, whose members layouts.ts lists. They are little-endian. */
import { wordAt, zeroes } from './netlink/attributes.js';

/** A member at the offset `at` in its struct. `base` is where the struct starts in the buffer. */
export interface Field<Read, Written = Read> {
  at: number;
  size: number;
  read(buffer: Buffer, base?: number): Read;
  write(buffer: Buffer, base: number, value: Written): void;
}

type List = Field<number[]> & { readItem(buffer: Buffer, index: number): number };
type Integer = number | bigint | boolean;
type Fields = Record<string, Field<unknown>>;
type Decoded<F extends Fields> = { [Name in keyof F]: ReturnType<F[Name]['read']> };
type Encoded<F extends Fields> = { [Name in keyof F]: Parameters<F[Name]['write']>[2] };

function unsigned(at: number, size: number): Field<number, Integer> {
  return {
    at,
    size,
    read: (buffer, base = 0) => buffer.readUIntLE(base + at, size),
    write: (buffer, base, value) => buffer.writeUIntLE(Number(value), base + at, size),
  };
}

export const u8 = (at: number) => unsigned(at, 1);
export const u16 = (at: number) => unsigned(at, 2);
export const u32 = (at: number) => unsigned(at, 4);

/** A number is rounded past 2⁵³, so read an id or a set of bits as a bigint at the field's offset. */
export function u64(at: number): Field<number, Integer> {
  return {
    at,
    size: 8,
    read: (buffer, base = 0) => wordAt(buffer, base + at),
    write(buffer, base, value) {
      if (typeof value === 'bigint') return void buffer.writeBigUInt64LE(value, base + at);
      const word = Math.round(Number(value));
      buffer.writeUInt32LE(word % 2 ** 32, base + at);
      buffer.writeUInt32LE(Math.floor(word / 2 ** 32), base + at + 4);
    },
  };
}

/** A nested struct, or an array of those. A shorter value leaves zeroes after it. */
export function bytes(at: number, size: number): Field<Buffer, Uint8Array> {
  const read = (buffer: Buffer, base = 0) => buffer.subarray(base + at, base + at + size);
  return { at, size, read, write: (buffer, base, value) => read(buffer, base).set(value) };
}

export function text(at: number, size: number): Field<string> {
  return {
    at,
    size,
    read: (buffer, base = 0) => buffer.toString('utf8', base + at, base + at + size).split('\0', 1)[0] ?? '',
    write: (buffer, base, value) => buffer.write(value, base + at, size - 1),
  };
}

export function list(first: Field<number, Integer>, length: number): List {
  return {
    at: first.at,
    size: length * first.size,
    read: (buffer, base = 0) => Array.from({ length }, (_, i) => first.read(buffer, base + i * first.size)),
    readItem: (buffer, index) => first.read(buffer, index * first.size),
    write(buffer, base, values) {
      if (values.length > length) throw new Error(`the kernel takes a list of ${length} items, not ${values.length}`);
      values.forEach((value, i) => first.write(buffer, base + i * first.size, value));
    },
  };
}

export class Struct<F extends Fields> {
  readonly #members: { name: keyof F; field: Field<unknown> }[];

  constructor(
    readonly size: number,
    readonly fields: F,
  ) {
    this.#members = Object.entries(fields).map(([name, field]) => ({ name, field }));
  }

  decode(buffer: Buffer, base = 0): Decoded<F> {
    const values: Partial<Record<keyof F, unknown>> = {};
    for (const { name, field } of this.#members) values[name] = field.read(buffer, base);
    return values as Decoded<F>;
  }

  decodeArray(buffer: Buffer): Decoded<F>[] {
    return Array.from({ length: buffer.length / this.size }, (_, i) => this.decode(buffer, i * this.size));
  }

  encode(values: Encoded<F>): Buffer {
    return this.encodeArray([values]);
  }

  encodeArray(items: Encoded<F>[]): Buffer {
    const buffer = zeroes(items.length * this.size);
    items.forEach((values, i) => {
      for (const { name, field } of this.#members) field.write(buffer, i * this.size, values[name]);
    });
    return buffer;
  }
}
