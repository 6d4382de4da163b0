/**
 * allocator/store/ keeps the allocator's decisions through a crash, in lmdb or etcd.
 *
 * What the allocator stores. Keys are "meta", "modes", "outages", "secret", "sharedKey", "tenant/NAME", "lease/ID",
 * "inventory/HOST", "request/ID", "remnant/TENANT" and "history/TENANT", and values are JSON.
 * "meta" has a digest of all the others, so a record that is lost or altered is noticed.
 *
 * A write is durable before it ends, and nothing is told to a host or a switch while one is under way. So nothing is ever
 * told of a decision that a crash could take back.
 */
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import * as z from 'zod';
import { messageOf, Unavailable } from '../../model/errors.js';
import { renamesOf } from '../../model/fabric-checks.js';
import type { Fabric } from '../../model/fabric.js';
import { validate } from '../../model/input/validate.js';
import { atOnce, mapping, type Work } from '../../model/work.js';
import type { Outages } from '../../placement/ledger.js';
import type { Mode } from '../../protocol/mode.js';
import type { Backend, Entry } from './backend.js';
import {
  historyRecordSchema,
  inventoryRecordSchema,
  remnantRecordSchema,
  type HistoryRecord,
  type RemnantRecord,
  leaseRecordSchema,
  modesRecordSchema,
  outagesRecordSchema,
  requestRecordSchema,
  sharedKeyRecordSchema,
  tenantRecordSchema,
  type Contents,
  type InventoryRecord,
  type LeaseRecord,
  type ModesRecord,
  type RequestRecord,
  type SharedKeyRecord,
  type TenantRecord,
} from './records.js';
import { renamed } from './renames.js';

const FORMAT_VERSION = 1;
const metaSchema = z.object({ version: z.literal(FORMAT_VERSION), epoch: z.int(), digest: z.string().optional() });

/** A record to write, or undefined to delete it. */
export interface Changes {
  tenants?: [name: string, record: TenantRecord | undefined][];
  leases?: [id: number, record: LeaseRecord | undefined][];
  inventories?: [host: string, record: InventoryRecord | undefined][];
  requests?: [id: string, record: RequestRecord | undefined][];
  remnants?: [tenant: string, record: RemnantRecord | undefined][];
  histories?: [tenant: string, record: HistoryRecord | undefined][];
  outages?: Outages | undefined;
  modes?: ModesRecord | undefined;
  secret?: string;
  sharedKey?: SharedKeyRecord;
}

const hashOf = (key: string, text: string) => createHash('sha256').update(`${key}\0${text}`).digest().readBigUInt64BE();

export const contentsOf = (records: ReadonlyMap<string, string>) => atOnce(parsing(records));

/** Checks every record. */
function* parsing(records: ReadonlyMap<string, string>): Work<Contents> {
  const parse = <S extends z.ZodType>(key: string, text: string, schema: S) => {
    try {
      return validate(schema, JSON.parse(text));
    } catch (error) {
      throw new Error(`record ${key} is damaged (${messageOf(error)})`, { cause: error });
    }
  };
  const all = <S extends z.ZodType>(kind: string, schema: S) =>
    mapping(
      [...records].filter(([key]) => key.startsWith(`${kind}/`)),
      ([key, text]) => parse(key, text, schema),
    );
  return {
    tenants: (yield* all('tenant', tenantRecordSchema)).sort((a, b) => a.order - b.order),
    leases: yield* all('lease', leaseRecordSchema),
    inventories: yield* all('inventory', inventoryRecordSchema),
    requests: (yield* all('request', requestRecordSchema)).sort((a, b) => a.atMs - b.atMs),
    remnants: yield* all('remnant', remnantRecordSchema),
    histories: yield* all('history', historyRecordSchema),
    secret: parse('secret', records.get('secret') ?? 'null', z.hex().nullable()) ?? undefined,
    sharedKey: parse('sharedKey', records.get('sharedKey') ?? 'null', sharedKeyRecordSchema.nullable()) ?? undefined,
    modes: parse('modes', records.get('modes') ?? 'null', modesRecordSchema.nullable()) ?? undefined,
    outages: parse('outages', records.get('outages') ?? '{"down":[],"draining":[]}', outagesRecordSchema),
  };
}

function* entriesOf({
  tenants,
  leases,
  inventories,
  requests,
  remnants,
  histories,
  ...single
}: Changes): Generator<Entry> {
  const kinds = {
    tenant: tenants,
    lease: leases,
    inventory: inventories,
    request: requests,
    remnant: remnants,
    history: histories,
  };
  for (const [kind, records = []] of Object.entries(kinds))
    for (const [name, record] of records) yield [`${kind}/${name}`, record && JSON.stringify(record)];
  for (const [key, value] of Object.entries(single)) if (value) yield [key, JSON.stringify(value)];
}

/** The hash of a record that is deleted is 0. */
type Hashed = [key: string, record: { text: string | undefined; hash: bigint }];

const hashed = ([key, text]: Entry): Hashed => [key, { text, hash: text === undefined ? 0n : hashOf(key, text) }];

const entriesIn = ({ tenants, leases, inventories, remnants, outages, modes }: Contents) =>
  entriesOf({
    tenants: tenants.map((record) => [record.spec.name, record]),
    leases: leases.map((record) => [record.id, record]),
    inventories: inventories.map((record) => [record.host, record]),
    remnants: remnants.map((record) => [record.tenant, record]),
    outages,
    modes,
  });

interface Reading {
  contents: Contents;
  hashes: Map<string, bigint>;
  digest: bigint;
  meta: string | undefined;
  lastEpoch: number;
}

function* reading(backend: Backend): Work<Reading> {
  try {
    const records = backend.read();
    const meta = records.get('meta');
    records.delete('meta');
    if (meta === undefined && records.size) throw new Error('it is damaged: the meta record is missing');
    const stated = meta === undefined ? undefined : validate(metaSchema, JSON.parse(meta));
    const hashes = new Map(yield* mapping(records, ([key, text]) => [key, hashOf(key, text)] as const));
    const digest = [...hashes.values()].reduce((all, hash) => all ^ hash, 0n);
    const contents = yield* parsing(records);
    if (stated?.digest && stated.digest !== digest.toString(16))
      throw new Error('it is damaged: records are missing or altered');
    return { contents, hashes, digest, meta, lastEpoch: stated?.epoch ?? 0 };
  } catch (error) {
    throw new Error(`cannot open the store in ${backend.place}: ${messageOf(error)}`, { cause: error });
  }
}

export class Store {
  /** Later than that of any earlier start. If the store has been lost since, that rests on the clock, or on `takeEpoch`. */
  epoch: number;
  contents: Contents;
  /** Goes with the next write. */
  readonly #unwritten = new Map<Entry[0], Entry[1]>();
  readonly #hashes: Map<string, bigint>;
  #digest: bigint;
  #hasFailed = false;
  /** As last read or written. It differs if anyone else has written since. */
  #meta: string | undefined;

  /** Only reads. The store is this process's from `claim` on. */
  constructor(
    readonly backend: Backend,
    { contents, hashes, digest, meta, lastEpoch } = atOnce(reading(backend)),
  ) {
    this.contents = contents;
    this.#hashes = hashes;
    this.#digest = digest;
    this.#meta = meta;
    this.epoch = Math.max(lastEpoch + 1, Date.now());
  }

  /** The store as a new start would find it. This one can no longer write once that one is claimed. */
  *rereading(): Work<Store> {
    this.flush();
    const next = new Store(this.backend, yield* reading(this.backend));
    if (!next.agreesWith(this)) throw new Error(`another allocator has taken over the store in ${this.backend.place}`);
    return next;
  }

  /** Gives a store that nobody has written yet its mode, which the first write stores. */
  beginIn(mode: Mode): void {
    if (this.#meta !== undefined) return;
    this.contents.modes = { fabric: mode, hosts: [] };
    this.stage({ modes: this.contents.modes });
  }

  /** Throws, and keeps the epoch that it has, unless the store is still this process's. */
  takeEpoch(epoch: number): void {
    const before = this.epoch;
    this.epoch = epoch;
    try {
      this.write({});
    } catch (error) {
      this.epoch = before;
      throw error;
    }
  }

  /** Neither has written anything that the other has not read. */
  agreesWith(other: Store): boolean {
    return this.#meta === other.#meta;
  }

  /** All or nothing. The first write claims the store. */
  write(changes: Changes): void {
    atOnce(this.writing(changes));
  }

  *writing(changes: Changes): Work<void> {
    const entries = yield* mapping(entriesOf(changes), hashed);
    const staged = [...this.#unwritten];
    yield* this.#committing([...staged.map(hashed), ...entries]);
    for (const [key, text] of staged) if (this.#unwritten.get(key) === text) this.#unwritten.delete(key);
  }

  /** For what is observed and not decided. It is stored with the next write. */
  stage(changes: Changes): void {
    for (const [key, text] of entriesOf(changes)) this.#unwritten.set(key, text);
  }

  /** After a write has failed, this writes even with nothing staged, and so throws until the store works again. */
  flush(): void {
    if (this.#unwritten.size || this.#hasFailed) this.write({});
  }

  /** Changes `contents` now, and the store at the next write. */
  followRenames({ spec }: Fabric): void {
    const renames = renamesOf(spec);
    if (!renames.size) return;
    const before = new Map(entriesIn(this.contents));
    this.contents = renamed(this.contents, renames);
    const after = new Map(entriesIn(this.contents));
    const keys = [...new Set([...before.keys(), ...after.keys()])];
    const isSame = (key: string) =>
      isDeepStrictEqual(JSON.parse(before.get(key) ?? '0'), JSON.parse(after.get(key) ?? '0'));
    for (const key of keys) if (!isSame(key)) this.#unwritten.set(key, after.get(key));
  }

  /** Leaves it with exactly these records. */
  replace(records: ReadonlyMap<string, string>): void {
    const keys = [...new Set([...this.#hashes.keys(), ...records.keys()])];
    atOnce(this.#committing(keys.map((key) => hashed([key, records.get(key)]))));
  }

  /** Of two entries for one key, the later counts. */
  *#committing(entries: Hashed[]): Work<void> {
    const latest = [...new Map(entries)];
    let digest = this.#digest;
    for (const [key, { hash }] of latest) digest ^= hash ^ (this.#hashes.get(key) ?? 0n);
    const meta = JSON.stringify({ version: FORMAT_VERSION, epoch: this.epoch, digest: digest.toString(16) });
    const texts: Entry[] = [...latest.map(([key, { text }]): Entry => [key, text]), ['meta', meta]];
    yield;
    try {
      if (this.backend.committing) yield* this.backend.committing(texts);
      else this.backend.commit(texts, this.#meta);
    } catch (error) {
      this.#hasFailed = true;
      throw new Unavailable(`cannot write to the store in ${this.backend.place}: ${messageOf(error)}`, {
        cause: error,
      });
    }
    this.#hasFailed = false;
    this.#digest = digest;
    this.#meta = meta;
    for (const [key, { hash }] of latest) {
      if (hash) this.#hashes.set(key, hash);
      else this.#hashes.delete(key);
    }
  }
}
