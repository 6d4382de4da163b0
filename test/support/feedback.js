// The datagrams of kmod/core/rates/feedback.h, made without any of QShare's code.

const MASK = 2n ** 64n - 1n;
const rotated = (word, bits) => ((word << bits) | (word >> (64n - bits))) & MASK;

/** SipHash-2-4, as the kernel's siphash() gives it for a key of two little-endian words. */
export function siphash(key, bytes) {
  const [k0, k1] = [0, 8].map((at) => key.readBigUInt64LE(at));
  const v = [k0 ^ 0x736f6d6570736575n, k1 ^ 0x646f72616e646f6dn, k0 ^ 0x6c7967656e657261n, k1 ^ 0x7465646279746573n];
  const mix = (a, b, bits) => {
    v[a] = (v[a] + v[b]) & MASK;
    v[b] = rotated(v[b], bits) ^ v[a];
  };
  const rounds = (count) => {
    for (let i = 0; i < count; i++) {
      mix(0, 1, 13n);
      v[0] = rotated(v[0], 32n);
      mix(2, 3, 16n);
      mix(0, 3, 21n);
      mix(2, 1, 17n);
      v[2] = rotated(v[2], 32n);
    }
  };
  const padded = Buffer.concat([bytes, Buffer.alloc(7 - (bytes.length % 8)), Buffer.of(bytes.length)]);
  for (let at = 0; at < padded.length; at += 8) {
    v[3] ^= padded.readBigUInt64LE(at);
    rounds(2);
    v[0] ^= padded.readBigUInt64LE(at);
  }
  v[2] ^= 0xffn;
  rounds(4);
  return v[0] ^ v[1] ^ v[2] ^ v[3];
}

const At = { signature: 8, from: 16, to: 24, port: 32, order: 40, lease: 48, kind: 52, level: 56, safePart: 92 };
const HEAD_BYTES = 96;
const GRANTS = 2;
const WHOLE_LEVEL = 2 ** 16;
let order = 0n;

export const isSignedWith = (key, datagram) =>
  datagram.readBigUInt64LE(At.signature) === siphash(key, datagram.subarray(At.from));

/** An arbiter's word that each lane may send `level` times its guarantee. `from` is a peer of the map, and `to` an id. */
export function grantsOf({ from, to, port, level, leaseMs = 400 }) {
  const datagram = Buffer.alloc(HEAD_BYTES);
  datagram.write('\xd6QS\x01', 'latin1');
  const words = { from: from.id, to, port, order: ++order, level: BigInt(level * WHOLE_LEVEL) };
  for (const [name, word] of Object.entries(words)) datagram.writeBigUInt64LE(word, At[name]);
  datagram.writeUInt32LE(leaseMs * 1e6, At.lease);
  datagram.writeUInt16LE(GRANTS, At.kind);
  datagram.writeUInt32LE(WHOLE_LEVEL, At.safePart);
  datagram.writeBigUInt64LE(siphash(from.key, datagram.subarray(At.from)), At.signature);
  return datagram;
}
