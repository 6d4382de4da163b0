/** The access file: who may speak to the allocator. It has public keys and hashes of tokens, and so no secret. */
import { createHash, randomBytes } from 'node:crypto';
import { chmodSync, existsSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import * as z from 'zod';
import { codeOf, InputError, messageOf, Refusal } from '../../model/errors.js';
import { parseDocument } from '../../model/input/document.js';
import { MAX_DOCUMENT_BYTES } from '../../model/input/limits.js';
import { formatField, nameField } from '../../model/input/fields.js';
import { replaceFile } from '../files.js';
import type { Logger } from '../log.js';
import { poll } from '../time.js';
import { publicKeyField } from './keys.js';

export const ROLES = ['admin', 'read'] as const;
export type Role = (typeof ROLES)[number];

const LOCK_WAIT_MS = 5000;

export const accessSchema = z.strictObject({
  version: formatField,
  /** The public keys of hosts and switch agents, by their names in the fabric. */
  keys: z.record(nameField, publicKeyField).default({}),
  tokens: z
    .record(nameField, z.strictObject({ role: z.enum(ROLES), sha256: z.hex().length(64).toLowerCase() }))
    .default({}),
});
export type AccessList = z.output<typeof accessSchema>;

export const hashOf = (token: string) => createHash('sha256').update(token).digest('hex');
export const makeToken = () => `qst_${randomBytes(32).toString('base64url')}`;

export function readAccess(path: string): AccessList {
  if (!existsSync(path))
    throw new InputError(`${path}: no such file; "qshare keys token" or "qshare keys enrol" makes it`);
  if (statSync(path).size > MAX_DOCUMENT_BYTES)
    throw new InputError(`${path}: is larger than ${MAX_DOCUMENT_BYTES >> 20} MiB`);
  return parseDocument(path, readFileSync(path), accessSchema, (list) => list).value;
}

/** `remedy` is for a name that has another key. Without one, that key is replaced. */
export function withKey({ keys, tokens }: AccessList, name: string, key: string, remedy?: string): AccessList {
  const [twin] = Object.entries(keys).find(([other, its]) => other !== name && its === key) ?? [];
  if (twin) throw new Refusal(`${twin} has that key, and either could pose as the other; make a key on each machine`);
  if (remedy && Object.hasOwn(keys, name) && keys[name] !== key)
    throw new Refusal(`${name} has another key; ${remedy}`);
  return { keys: { ...keys, [name]: key }, tokens };
}

/** Under a lock, so that hosts that are enrolled at once are all kept. */
export async function changeAccess(path: string, change: (list: AccessList) => AccessList): Promise<void> {
  const lock = `${path}.lock`;
  mkdirSync(dirname(path), { recursive: true });
  const locked = await poll(LOCK_WAIT_MS, () => {
    try {
      writeFileSync(lock, '', { flag: 'wx' });
      return true;
    } catch (error) {
      if (codeOf(error) === 'EEXIST') return false;
      throw new Error(`cannot write ${path}: ${messageOf(error)}`, { cause: error });
    }
  });
  if (!locked) throw new Refusal(`${lock} exists; remove it if no other "qshare keys" is running`);
  try {
    const { keys, tokens } = change(existsSync(path) ? readAccess(path) : { keys: {}, tokens: {} });
    replaceFile(path, `${JSON.stringify({ version: 1, keys, tokens }, undefined, 2)}\n`, 0o644);
    chmodSync(path, 0o644); // whatever the umask: the allocator runs as another user
  } finally {
    rmSync(lock);
  }
}

/** The access file as it is now. A file that stops being readable is reported, and its last content stays in force. */
export class Access {
  #stamp: string;
  #fileList: AccessList;
  #keys = new Map<string, string>();
  #tokens = new Map<string, { name: string; role: Role }>();

  /** `amend` gives what is in force, from what the file has. */
  constructor(
    private readonly path: string,
    private readonly log: Logger,
    private readonly amend = (list: AccessList) => list,
  ) {
    this.#stamp = this.#stampNow();
    this.#fileList = readAccess(path);
    this.review();
  }

  get fileList(): AccessList {
    this.#refresh();
    return this.#fileList;
  }

  /** Each change gives another map, so a caller can tell a change by identity. */
  get keys(): ReadonlyMap<string, string> {
    this.#refresh();
    return this.#keys;
  }

  /** `header` is a request's Authorization. */
  holderOf(header: string | undefined): { name: string; role: Role } | undefined {
    this.#refresh();
    const [, token] = /^Bearer +(\S+)$/i.exec(header ?? '') ?? [];
    return token === undefined ? undefined : this.#tokens.get(hashOf(token));
  }

  #stampNow(): string {
    try {
      const { ino, size, ctimeMs } = statSync(this.path);
      return `${ino} ${size} ${ctimeMs}`;
    } catch {
      return '';
    }
  }

  #refresh(): void {
    const stamp = this.#stampNow();
    if (stamp === this.#stamp) return;
    this.#stamp = stamp;
    try {
      this.#fileList = readAccess(this.path);
      this.review();
      this.log.info({ keys: this.#keys.size, tokens: this.#tokens.size }, 'read the access file again');
    } catch (error) {
      this.log.error(`keys and tokens stay as they were: ${messageOf(error)}`);
    }
  }

  /** Call this when `amend` would give something else. */
  review(): void {
    const { keys, tokens } = this.amend(this.#fileList);
    this.#keys = new Map(Object.entries(keys));
    this.#tokens = new Map(Object.entries(tokens).map(([name, { role, sha256 }]) => [sha256, { name, role }]));
  }
}
