/**
 * system/security/ has keys, tokens and TLS.
 *
 * Curve25519 keys, written in hexadecimal: ZeroMQ's own Z85 has characters that shells and YAML trip over.
 */
import { createHmac, createPrivateKey, createPublicKey, diffieHellman, randomBytes, type KeyObject } from 'node:crypto';
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import * as z from 'zod';
import { codeOf, InputError, messageOf, Refusal } from '../../model/errors.js';
import { decodeText } from '../../model/input/text.js';

const LABEL = 'qshare-secret-key-1';
const MAX_SECRET_BYTES = 4096;
/** What DER puts before a raw X25519 key. */
const DER = { pkcs8: '302e020100300506032b656e04220420', spki: '302a300506032b656e032100' };
const Z85 = '0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#';

/** The message never repeats the value, which may be a secret that was pasted by mistake. */
export const publicKeyField = z
  .string()
  .regex(/^[\da-f]{64}$/i, { error: 'must be a public key of 64 hexadecimal digits, as "qshare keys show" prints' })
  .toLowerCase();

export interface KeyPair {
  secretKey: string;
  publicKey: string;
}

const privateOf = (secretKey: string) =>
  createPrivateKey({ key: Buffer.from(DER.pkcs8 + secretKey, 'hex'), format: 'der', type: 'pkcs8' });

const privateKeys = new WeakMap<KeyPair, KeyObject>();

export function pairOf(secretKey: string): KeyPair {
  const der = createPublicKey(privateOf(secretKey)).export({ format: 'der', type: 'spki' });
  return { secretKey, publicKey: der.toString('hex').slice(DER.spki.length) };
}

export function makeKeyFile(path: string): KeyPair {
  const pair = pairOf(randomBytes(32).toString('hex'));
  try {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, `${LABEL}:${pair.secretKey}\n`, { flag: 'wx', mode: 0o600, flush: true });
  } catch (error) {
    if (codeOf(error) === 'EEXIST') throw new Refusal(`${path} exists; move it away to make another key`);
    throw new Error(`cannot write ${path}: ${messageOf(error)}`, { cause: error });
  }
  return pair;
}

/** The text of a small file that other users cannot read. */
export function readSecret(path: string): string {
  try {
    const { mode, size } = statSync(path);
    if (mode & 0o007) throw new Error('other users can read or change it; run chmod o= on it');
    if (size > MAX_SECRET_BYTES) throw new Error('it is too large to be a key or a token');
    return decodeText(readFileSync(path)).trim();
  } catch (error) {
    throw new InputError(`${path}: ${codeOf(error) === 'ENOENT' ? 'no such file' : messageOf(error)}`);
  }
}

export function readKeyFile(path: string): KeyPair {
  const [, secretKey] = new RegExp(`^${LABEL}:([\\da-f]{64})$`, 'i').exec(readSecret(path)) ?? [];
  if (!secretKey) throw new InputError(`${path} is not a secret key; make one with "qshare keys make"`);
  return pairOf(secretKey.toLowerCase());
}

export function z85Of(hex: string): string {
  const words = (hex.match(/.{8}/g) ?? []).map((word) => parseInt(word, 16));
  return words
    .map((word) => [4, 3, 2, 1, 0].map((place) => Z85[Math.floor(word / 85 ** place) % 85]).join(''))
    .join('');
}

/**
 * ZeroMQ does not say which key a message came under, and a client chooses its own routing id. So the id holds a proof
 * that only that peer and the allocator can work out. CURVE encrypts the id, and no other peer can take it over.
 */
export function routingIdOf(name: string, own: KeyPair, otherPublicKey: string): string {
  // An allocator does this for every host. OpenSSL reads DER several times as slowly as it multiplies.
  const x = Buffer.from(otherPublicKey, 'hex').toString('base64url');
  const publicKey = createPublicKey({ key: { kty: 'OKP', crv: 'X25519', x }, format: 'jwk' });
  const privateKey = privateKeys.get(own) ?? privateOf(own.secretKey);
  privateKeys.set(own, privateKey);
  const shared = diffieHellman({ privateKey, publicKey });
  return `${name}:${createHmac('sha256', shared).update(`qshare routing id ${name}`).digest('hex')}`;
}
