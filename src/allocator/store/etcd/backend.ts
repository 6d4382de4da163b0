/**
 * allocator/store/etcd/ lets several allocators share one store, and elect a leader.
 *
 * Records in etcd, under "data/". A transaction there holds 128 operations and 1.5 MiB. A larger change is first written
 * in parts under "pending/", and counts from the moment that "sealed" names them. Readers apply what is sealed.
 */
import { messageOf } from '../../../model/errors.js';
import { mapInSlices } from '../../../system/time.js';
import type { Backend, Texts } from '../backend.js';
import { Cluster, type EtcdSettings } from './cluster.js';
import { Compaction } from './compaction.js';
import { Election, type Entry } from './election.js';

const MOST_ENTRIES = 100;
const MOST_BYTES = 512 << 10;
const READ_MS = 10_000;

function partsOf(entries: Entry[]): Entry[][] {
  const parts: Entry[][] = [];
  let bytes = Infinity;
  for (const [key, text] of entries) {
    const size = key.length + (text?.length ?? 0);
    if (bytes + size > MOST_BYTES || parts.at(-1)?.length === MOST_ENTRIES) {
      parts.push([]);
      bytes = 0;
    }
    parts.at(-1)?.push([key, text]);
    bytes += size;
  }
  return parts;
}

/** What an allocator that may lead gives. */
export interface Candidacy {
  /** Where the other allocators send their clients while this one leads. */
  api?: string | undefined;
  warn?: (warning: string) => void;
}

/** It can commit only while its `election` says that it leads. */
export class EtcdBackend implements Backend {
  readonly place: string;
  readonly election: Election;
  readonly #cluster: Cluster;
  readonly #prefix: string;
  /** What the last reading found sealed and not yet applied. */
  #unfinished: Entry[][] = [];

  constructor(settings: EtcdSettings, { api, warn = () => undefined }: Candidacy = {}) {
    try {
      this.#cluster = new Cluster(settings);
    } catch (error) {
      throw new Error(`cannot use etcd: ${messageOf(error)}`, { cause: error });
    }
    this.#prefix = settings.prefix;
    this.place = `etcd, under ${settings.prefix}`;
    this.election = new Election(this.#cluster, new Compaction(this.#cluster, settings, warn), settings.prefix, api);
  }

  async read(): Promise<Map<string, string>> {
    const range = { key: Buffer.from(this.#prefix), range_end: Buffer.from(`${this.#prefix}\x7f`) };
    const { kvs } = await this.#cluster.ask((client, options) => client.kv.range(range, options), READ_MS, READ_MS / 3);
    const all = new Map<string, string>();
    await mapInSlices(kvs, ({ key, value }) => all.set(String(key).slice(this.#prefix.length), String(value)));
    this.#unfinished = Array.from(
      { length: Number(all.get('sealed') ?? 0) },
      (_, i) => JSON.parse(all.get(`pending/${i}`) ?? '') as Entry[],
    );
    for (const [key, text] of this.#unfinished.flat()) {
      if (text === null) all.delete(key);
      else all.set(key, text);
    }
    return new Map(
      [...all].flatMap(([key, text]) => (key.startsWith('data/') ? [[key.slice('data/'.length), text]] : [])),
    );
  }

  async commit(texts: Texts): Promise<void> {
    await this.#finish();
    const parts = partsOf([...texts].map(([key, text = null]) => [`data/${key}`, text]));
    if (parts.length === 1) return this.election.write(parts.flat());
    for (const [i, part] of parts.entries()) await this.election.write([[`pending/${i}`, JSON.stringify(part)]]);
    await this.election.write([['sealed', String(parts.length)]]);
    this.#unfinished = parts;
    await this.#finish();
  }

  async close(): Promise<void> {
    await this.election.retire();
    this.#cluster.close();
  }

  async #finish(): Promise<void> {
    const parts = this.#unfinished;
    if (!parts.length) return;
    for (const part of parts) await this.election.write(part);
    await this.election.write([['sealed', null]]);
    this.#unfinished = [];
    for (const part of partsOf(parts.map((_, i) => [`pending/${i}`, null]))) await this.election.write(part);
  }
}
