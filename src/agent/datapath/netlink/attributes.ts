/** Netlink attributes, in the byte order of every machine that QShare runs on: little-endian. */

export const align = (length: number) => (length + 3) & ~3;

/** From Node's pool. A Buffer or a typed array with memory of its own costs many times as much to make and to collect. */
export const zeroes = (length: number) => Buffer.allocUnsafe(length).fill(0);

function attributeOf(type: number, length: number): Buffer {
  const attribute = zeroes(align(4 + length));
  attribute.writeUInt16LE(4 + length, 0);
  attribute.writeUInt16LE(type, 2);
  return attribute;
}

export function bytes(type: number, payload: Uint8Array): Buffer {
  const attribute = attributeOf(type, payload.length);
  attribute.set(payload, 4);
  return attribute;
}

export function words(type: number, ...values: number[]): Buffer {
  const attribute = attributeOf(type, 4 * values.length);
  values.forEach((value, i) => attribute.writeUInt32LE(value >>> 0, 4 + 4 * i));
  return attribute;
}

export function u64(type: number, value: number | bigint): Buffer {
  const attribute = attributeOf(type, 8);
  attribute.writeBigUInt64LE(BigInt.asUintN(64, BigInt(value)), 4);
  return attribute;
}

const NESTED = 0x8000;

export const flag = (type: number, set: boolean) => (set ? bytes(type, new Uint8Array()) : Buffer.alloc(0));
export const u8 = (type: number, value: number) => bytes(type, Uint8Array.of(value));
export const u32 = (type: number, value: number) => words(type, value);
export const nested = (type: number, ...attributes: Buffer[]) => bytes(type | NESTED, Buffer.concat(attributes));
export const string = (type: number, value: string) => bytes(type, Buffer.from(`${value}\0`));

const TYPE_MASK = 0x3fff;

export const wordAt = (value: Buffer, offset: number) =>
  value.readUInt32LE(offset) + value.readUInt32LE(offset + 4) * 2 ** 32;

/** Where the payload is of the first such attribute between the two offsets, or 0. It makes nothing to collect. */
export function payloadAt(data: Buffer, from: number, to: number, type: number): number {
  for (let offset = from; offset + 4 <= to; offset += align(Math.max(4, data.readUInt16LE(offset))))
    if ((data.readUInt16LE(offset + 2) & TYPE_MASK) === type) return offset + 4;
  return 0;
}

/** Reads attributes in place. An attribute that is absent reads as zero, or as empty. */
export class Attributes {
  readonly #offsets: (number | undefined)[] = [];

  constructor(private readonly data: Buffer) {
    for (let offset = 0; offset + 4 <= data.length;) {
      const length = data.readUInt16LE(offset);
      if (length < 4 || offset + length > data.length) throw new Error('the kernel sent a malformed Netlink attribute');
      this.#offsets[data.readUInt16LE(offset + 2) & TYPE_MASK] = offset;
      offset += align(length);
    }
  }

  has(type: number): boolean {
    return this.#offsets[type] !== undefined;
  }

  bytes(type: number): Buffer {
    const offset = this.#offsets[type];
    return offset === undefined
      ? Buffer.alloc(0)
      : this.data.subarray(offset + 4, offset + this.data.readUInt16LE(offset));
  }

  /** An unsigned integer of any width. Past 2⁵³, which only a counter reaches, it is rounded. */
  number(type: number): number {
    const offset = this.#offsets[type];
    if (offset === undefined) return 0;
    const width = this.data.readUInt16LE(offset) - 4;
    if (width < 8) return this.data.readUIntLE(offset + 4, width);
    return wordAt(this.data, offset + 4);
  }

  string(type: number): string {
    return this.bytes(type).toString().split('\0', 1)[0] ?? '';
  }

  nested(type: number): Attributes {
    return new Attributes(this.bytes(type));
  }
}
