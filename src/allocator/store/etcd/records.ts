/**
 * Records in etcd, under "data/". A transaction there holds 128 operations and 1.5 MiB. A larger change is first written
 * in parts under "pending/", and counts from the moment that "sealed" names them. Readers apply what is sealed.
 */
import type { Entry } from '../backend.js';
import type { Cluster } from './cluster.js';
import type { Election } from './election.js';

const MOST_ENTRIES = 100;
const MOST_BYTES = 512 << 10;
const READ_MS = 10_000;

function partsOf(entries: Entry[]): Entry[][] {
  const parts: Entry[][] = [];
  let bytes = Infinity;
  for (const entry of entries) {
    const size = entry[0].length + (entry[1]?.length ?? 0);
    if (bytes + size > MOST_BYTES || parts.at(-1)?.length === MOST_ENTRIES) {
      parts.push([]);
      bytes = 0;
    }
    parts.at(-1)?.push(entry);
    bytes += size;
  }
  return parts;
}

export class Records {
  /** What the last reading found sealed and not yet applied. */
  #unfinished: Entry[][] = [];

  constructor(
    private readonly cluster: Cluster,
    private readonly election: Election,
    private readonly prefix: string,
  ) {}

  async read(): Promise<Map<string, string>> {
    const range = { key: Buffer.from(this.prefix), range_end: Buffer.from(`${this.prefix}\x7f`) };
    const { kvs } = await this.cluster.ask((client, options) => client.kv.range(range, options), READ_MS, READ_MS / 3);
    const all = new Map(kvs.map(({ key, value }) => [String(key).slice(this.prefix.length), String(value)]));
    this.#unfinished = Array.from(
      { length: Number(all.get('sealed') ?? 0) },
      (_, i) => JSON.parse(all.get(`pending/${i}`) ?? '') as [string, string | null][],
    ).map((part) => part.map(([key, text]) => [key, text ?? undefined]));
    for (const [key, text] of this.#unfinished.flat()) {
      if (text === undefined) all.delete(key);
      else all.set(key, text);
    }
    return new Map(
      [...all].flatMap(([key, text]) => (key.startsWith('data/') ? [[key.slice('data/'.length), text]] : [])),
    );
  }

  async commit(entries: Entry[]): Promise<void> {
    await this.#finish();
    const parts = partsOf(entries.map(([key, text]) => [`data/${key}`, text]));
    if (parts.length === 1) return this.election.write(parts.flat());
    for (const [i, part] of parts.entries()) await this.election.write([[`pending/${i}`, JSON.stringify(part)]]);
    await this.election.write([['sealed', String(parts.length)]]);
    this.#unfinished = parts;
    await this.#finish();
  }

  async #finish(): Promise<void> {
    const parts = this.#unfinished;
    if (!parts.length) return;
    for (const part of parts) await this.election.write(part);
    await this.election.write([['sealed', undefined]]);
    this.#unfinished = [];
    for (const part of partsOf(parts.map((_, i) => [`pending/${i}`, undefined]))) await this.election.write(part);
  }
}
