/**
 * allocator/store/ keeps the allocator's decisions through a crash, in lmdb or etcd.
 *
 * What the allocator stores. Keys are "meta", "modes", "outages", "secret", "sharedKey", "tenant/NAME", "lease/ID",
 * "inventory/HOST", "request/ID", "remnant/TENANT" and "history/TENANT", and values are JSON.
 * "meta" has a digest of all the others, so a record that is lost or altered is noticed.
 *
 * A write is durable before it ends. Writes must not overlap, which control/writer.ts sees to.
 */
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import * as z from 'zod';
import { messageOf, Unavailable } from '../../model/errors.js';
import { renamesOf } from '../../model/fabric-checks.js';
import type { Fabric } from '../../model/fabric.js';
import { validate } from '../../model/input/validate.js';
import type { Mode } from '../../protocol/mode.js';
import { mapInSlices } from '../../system/time.js';
import type { Backend } from './backend.js';
import { contentsOf, entriesOf, type Changes, type Contents } from './contents.js';
import { renamed } from './renames.js';

const FORMAT_VERSION = 1;
const metaSchema = z.object({ version: z.literal(FORMAT_VERSION), epoch: z.int(), digest: z.string().optional() });

const hashOf = (key: string, text: string) => createHash('sha256').update(`${key}\0${text}`).digest().readBigUInt64BE();

/** Of the records that name a host or a switch. */
function namingRecordsOf({ tenants, leases, inventories, remnants, outages, modes }: Contents) {
  return new Map(
    entriesOf({
      tenants: tenants.map((record) => [record.spec.name, record]),
      leases: leases.map((record) => [record.id, record]),
      inventories: inventories.map((record) => [record.host, record]),
      remnants: remnants.map((record) => [record.tenant, record]),
      outages,
      modes,
    }),
  );
}

export class Store {
  /** Later than that of any earlier start. If the store has been lost since, that rests on the clock, or on succession.ts. */
  epoch = 0;
  /** Texts by their keys, which go with the next write. */
  readonly #staged = new Map<string, string | undefined>();
  readonly #hashes = new Map<string, bigint>();
  #digest = 0n;
  #hasFailed = false;

  private constructor(
    readonly backend: Backend,
    /** As the store was opened. */
    public contents: Contents,
    /** As last read or written. The backend has another if anyone else has written since. */
    private meta: string | undefined,
  ) {}

  /** Only reads. The first write claims the store, and whoever had it can then no longer write. */
  static async open(backend: Backend): Promise<Store> {
    try {
      const texts = await backend.read();
      const meta = texts.get('meta');
      texts.delete('meta');
      if (meta === undefined && texts.size) throw new Error('it is damaged: the meta record is missing');
      const stated = meta === undefined ? undefined : validate(metaSchema, JSON.parse(meta));
      const store = new Store(backend, await contentsOf(texts), meta);
      await mapInSlices(texts, ([key, text]) => store.#hashes.set(key, hashOf(key, text)));
      for (const hash of store.#hashes.values()) store.#digest ^= hash;
      if (stated?.digest && stated.digest !== store.#digest.toString(16))
        throw new Error('it is damaged: records are missing or altered');
      store.epoch = Math.max((stated?.epoch ?? 0) + 1, Date.now());
      return store;
    } catch (error) {
      throw new Error(`cannot open the store in ${backend.place}: ${messageOf(error)}`, { cause: error });
    }
  }

  /** The store as a new start would find it. */
  async reopen(): Promise<Store> {
    await this.flush();
    const next = await Store.open(this.backend);
    if (next.meta !== this.meta) throw new Error(`another allocator has taken over the store in ${this.backend.place}`);
    return next;
  }

  /** Gives a store that nobody has written yet its mode, which the first write stores. */
  beginIn(mode: Mode): void {
    if (this.meta !== undefined) return;
    this.contents.modes = { fabric: mode, hosts: [] };
    this.stage({ modes: this.contents.modes });
  }

  /** All or nothing. Of two entries for one key, the later counts. */
  async write(changes: Changes, epoch = this.epoch): Promise<void> {
    const staged = new Map(this.#staged);
    const texts = new Map(staged);
    await mapInSlices(entriesOf(changes), ([key, text]) => texts.set(key, text));
    await this.#commit(texts, epoch);
    for (const [key, text] of staged) if (this.#staged.get(key) === text) this.#staged.delete(key);
  }

  /** For what is observed and not decided. */
  stage(changes: Changes): void {
    for (const [key, text] of entriesOf(changes)) this.#staged.set(key, text);
  }

  /** After a write has failed, this writes even with nothing staged, and so throws until the store works again. */
  async flush(): Promise<void> {
    if (this.#staged.size || this.#hasFailed) await this.write({});
  }

  /** Changes `contents` now, and the store at the next write. */
  followRenames({ spec }: Fabric): void {
    const renames = renamesOf(spec);
    if (!renames.size) return;
    const before = namingRecordsOf(this.contents);
    this.contents = renamed(this.contents, renames);
    const after = namingRecordsOf(this.contents);
    const isSame = (key: string) =>
      isDeepStrictEqual(JSON.parse(before.get(key) ?? '0'), JSON.parse(after.get(key) ?? '0'));
    for (const key of new Set([...before.keys(), ...after.keys()]))
      if (!isSame(key)) this.#staged.set(key, after.get(key));
  }

  /** Leaves the store with exactly these texts. */
  replace(texts: ReadonlyMap<string, string>): Promise<void> {
    const keys = [...this.#hashes.keys(), ...texts.keys()];
    return this.#commit(new Map(keys.map((key) => [key, texts.get(key)])), this.epoch);
  }

  async #commit(texts: Map<string, string | undefined>, epoch: number): Promise<void> {
    let digest = this.#digest;
    const hashes = await mapInSlices(texts, ([key, text]) => {
      const hash = text === undefined ? 0n : hashOf(key, text);
      digest ^= hash ^ (this.#hashes.get(key) ?? 0n);
      return { key, hash };
    });
    const meta = JSON.stringify({ version: FORMAT_VERSION, epoch, digest: digest.toString(16) });
    try {
      await this.backend.commit(texts.set('meta', meta), this.meta);
    } catch (error) {
      this.#hasFailed = true;
      const message = `cannot write to the store in ${this.backend.place}: ${messageOf(error)}`;
      throw new Unavailable(message, { cause: error });
    }
    this.#hasFailed = false;
    this.#digest = digest;
    this.meta = meta;
    this.epoch = epoch;
    for (const { key, hash } of hashes) {
      if (hash) this.#hashes.set(key, hash);
      else this.#hashes.delete(key);
    }
  }
}
