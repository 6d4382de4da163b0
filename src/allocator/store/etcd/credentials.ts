/**
 * Keys and tokens in etcd, under "access/". Any allocator may write them, whether or not it leads.
 *
 * Each is "key/NAME", "token/NAME", or "allocator" for the allocators' own secret key. One that is revoked stays, with an
 * empty value, so that an old copy of an access file cannot bring it back.
 */
import { randomUUID } from 'node:crypto';
import { Cluster, describeFailure, type EtcdSettings } from './cluster.js';

const PATIENCE_MS = 2000;
const MOST_AT_ONCE = 40;

export type Credentials = Record<string, string>;

export class SharedCredentials {
  readonly #cluster: Cluster;
  readonly #folder: string;
  /** It has a new value after each change. */
  readonly #stampKey: Buffer;

  constructor(settings: EtcdSettings) {
    this.#cluster = new Cluster(settings);
    this.#folder = `${settings.prefix}access/`;
    this.#stampKey = Buffer.from(`${settings.prefix}access-stamp`);
  }

  close(): void {
    this.#cluster.close();
  }

  async stamp(): Promise<string> {
    const { kvs } = await this.#ask((client, options) => client.kv.range({ key: this.#stampKey }, options));
    return String(kvs[0]?.value ?? '');
  }

  async read(): Promise<Credentials> {
    const range = { key: Buffer.from(this.#folder), range_end: Buffer.from(`${this.#folder}\x7f`) };
    const { kvs } = await this.#ask((client, options) => client.kv.range(range, options));
    return Object.fromEntries(kvs.map(({ key, value }) => [String(key).slice(this.#folder.length), String(value)]));
  }

  /** With `onlyNew`, a name that etcd has keeps its value. */
  async write(changes: Credentials, onlyNew = false): Promise<void> {
    const operations = Object.entries(changes).map(([name, text]) => {
      const key = Buffer.from(this.#folder + name);
      const put = { request_put: { key, value: Buffer.from(text) } };
      const isAbsent = { key, target: 'Create' as const, result: 'Equal' as const, create_revision: 0 };
      return onlyNew ? { request_txn: { compare: [isAbsent], success: [put] } } : put;
    });
    for (let first = 0; first < operations.length; first += MOST_AT_ONCE) {
      const restamp = { request_put: { key: this.#stampKey, value: Buffer.from(randomUUID()) } };
      const success = [...operations.slice(first, first + MOST_AT_ONCE), restamp];
      await this.#ask((client, options) => client.kv.txn({ success }, options));
    }
  }

  #ask<T>(call: Parameters<typeof Cluster.prototype.ask<T>>[0]): Promise<T> {
    return this.#cluster.ask(call, PATIENCE_MS).catch((error: unknown) => {
      throw new Error(describeFailure(error), { cause: error });
    });
  }
}
