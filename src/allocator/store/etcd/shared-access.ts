/**
 * Who may speak to allocators that share an etcd. Each passes on the changes to its own access file and key, and takes in
 * those of the others. It remembers both, so that it starts, and revokes, while etcd is away.
 */
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import * as z from 'zod';
import { messageOf } from '../../../model/errors.js';
import { logNewProblems, type Logger } from '../../../system/log.js';
import { Access, accessSchema, type AccessList } from '../../../system/security/access.js';
import { pairOf, type KeyPair } from '../../../system/security/keys.js';
import { readStateFile, writeStateFile } from '../../../system/state-file.js';
import type { EtcdSettings } from './cluster.js';
import { SharedCredentials, type Credentials } from './credentials.js';

const LOOK_MS = 500;

const credentialsSchema = z.record(z.string(), z.string());
/** `own` is what this allocator's files had when it last passed them on. */
const memorySchema = z.object({ version: z.literal(1), own: credentialsSchema, shared: credentialsSchema });

function credentialsOf({ keys, tokens }: AccessList, own: KeyPair | undefined): Credentials {
  return Object.fromEntries([
    ...Object.entries(keys).map(([name, key]) => [`key/${name}`, key] as const),
    ...Object.entries(tokens).map(([name, token]) => [`token/${name}`, JSON.stringify(token)] as const),
    ...(own ? [['allocator', own.secretKey] as const] : []),
  ]);
}

export function accessListOf(credentials: Credentials): AccessList {
  const all = (kind: string, parse: (text: string) => unknown) =>
    Object.entries(credentials).flatMap(([name, text]) =>
      text && name.startsWith(`${kind}/`) ? [[name.slice(kind.length + 1), parse(text)] as const] : [],
    );
  return accessSchema.parse({
    keys: Object.fromEntries(all('key', String)),
    tokens: Object.fromEntries(all('token', JSON.parse)),
  });
}

function changesBetween(before: Credentials, after: Credentials): Credentials {
  const names = Object.keys({ ...before, ...after }).filter((name) => before[name] !== after[name]);
  return Object.fromEntries(names.map((name) => [name, after[name] ?? '']));
}

export class SharedAccess {
  readonly access: Access;
  readonly #etcd: SharedCredentials;
  readonly #memoryPath: string;
  #memory: z.infer<typeof memorySchema> | undefined;
  #stamp: string | undefined;
  #problems: string[] = [];
  #isClosed = false;

  constructor(
    { etcd, stateDir, access }: { etcd: EtcdSettings; stateDir: string; access: string },
    private readonly ownKey: KeyPair | undefined,
    private readonly log: Logger,
  ) {
    this.#memoryPath = join(stateDir, 'shared-access.json');
    this.#memory = readStateFile(this.#memoryPath, memorySchema, 'move it away to take the keys and tokens from etcd');
    this.#etcd = new SharedCredentials(etcd);
    this.access = new Access(access, log, (list) => accessListOf(this.#inForce(list)));
  }

  /** Resolves with the key that the allocators share. */
  async open(): Promise<KeyPair | undefined> {
    await this.#trade();
    void (async () => {
      while (await sleep(LOOK_MS, true, { ref: false })) {
        if (this.#isClosed) return;
        await this.#trade();
      }
    })();
    const { allocator: secretKey } = this.#inForce(this.access.fileList);
    return this.ownKey && secretKey ? pairOf(secretKey) : this.ownKey;
  }

  close(): void {
    this.#isClosed = true;
    this.#etcd.close();
  }

  #inForce(list: AccessList): Credentials {
    const { own = {}, shared = {} } = this.#memory ?? {};
    return { ...shared, ...changesBetween(own, credentialsOf(list, this.ownKey)) };
  }

  async #trade(): Promise<void> {
    let problems: string[] = [];
    try {
      const own = credentialsOf(this.access.fileList, this.ownKey);
      const changes = changesBetween(this.#memory?.own ?? {}, own);
      await this.#etcd.write(changes, !this.#memory);
      const stamp = await this.#etcd.stamp();
      if (stamp !== this.#stamp) await this.#takeIn(own);
      this.#stamp = stamp;
    } catch (error) {
      problems = [`keys and tokens are not shared just now: ${messageOf(error).replace(/ \(.*/s, '')}`];
    }
    if (!this.#isClosed) this.#problems = logNewProblems(this.log, this.#problems, problems);
  }

  /** An etcd that has been made anew lacks what this allocator remembers, and is given that. */
  async #takeIn(own: Credentials): Promise<void> {
    const found = await this.#etcd.read();
    const lost = Object.entries(this.#memory?.shared ?? {}).filter(([name]) => !Object.hasOwn(found, name));
    await this.#etcd.write(Object.fromEntries(lost), true);
    const shared = { ...Object.fromEntries(lost), ...found };
    accessListOf(shared); // nothing that cannot be read is remembered
    const memory = { version: 1 as const, own, shared };
    writeStateFile(this.#memoryPath, memory);
    this.#memory = memory;
    this.access.review();
  }
}
