/**
 * The embedded store. Keys are "meta", "outages", "tenant/NAME" and "lease/ID", and values are JSON.
 *
 * Writes are synchronous and reach the disk before they return. That costs the event loop an fsync for each decision,
 * and means that nothing is ever told of a decision that a crash could take back.
 */
import { open, type RootDatabase } from 'lmdb';
import * as z from 'zod';
import { messageOf } from '../model/errors.js';
import { validate } from '../model/validate.js';
import type { Outages } from '../placement/ledger.js';
import {
  leaseRecordSchema,
  outagesRecordSchema,
  tenantRecordSchema,
  type LeaseRecord,
  type TenantRecord,
} from './records.js';

const FORMAT_VERSION = 1;
const metaSchema = z.object({ version: z.literal(FORMAT_VERSION), epoch: z.int() });

/** A record to write, or undefined to delete it. */
export interface Changes {
  tenants?: [name: string, record: TenantRecord | undefined][];
  leases?: [id: number, record: LeaseRecord | undefined][];
  outages?: Outages | undefined;
}

export interface Contents {
  tenants: TenantRecord[];
  leases: LeaseRecord[];
  outages: Outages;
}

export class Store {
  private constructor(
    private readonly db: RootDatabase<unknown, string>,
    private readonly directory: string,
    /** Later than that of any earlier start, even of a store that has been lost. */
    readonly epoch: number,
    readonly contents: Contents,
  ) {}

  /** Only reads. The store is this process's from `claim` on. */
  static open(directory: string): Store {
    return Store.#read(directory, () =>
      open({ path: directory, noSubdir: false, encoding: 'json', overlappingSync: false }),
    );
  }

  /** The store as a new start would find it. This one can no longer write once that one is claimed. */
  reread(): Store {
    this.#transact(() => this.#checkOwner());
    return Store.#read(this.directory, () => this.db);
  }

  static #read(directory: string, database: () => RootDatabase<unknown, string>): Store {
    try {
      const db = database();
      const stored = db.get('meta');
      const epoch = stored === undefined ? 0 : validate(metaSchema, stored).epoch;
      const all = <S extends z.ZodType>(kind: string, schema: S) =>
        [...db.getRange({ start: `${kind}/`, end: `${kind}0` })].map(({ value }) => validate(schema, value));
      return new Store(db, directory, Math.max(epoch + 1, Date.now()), {
        tenants: all('tenant', tenantRecordSchema).sort((a, b) => a.order - b.order),
        leases: all('lease', leaseRecordSchema),
        outages: validate(outagesRecordSchema, db.get('outages') ?? { down: [], draining: [] }),
      });
    } catch (error) {
      throw new Error(`cannot open the store in ${directory}: ${messageOf(error)}`, { cause: error });
    }
  }

  claim(changes: Changes): void {
    this.#transact(() => {
      this.db.putSync('meta', { version: FORMAT_VERSION, epoch: this.epoch });
      this.#put(changes);
    });
  }

  /** All or nothing. */
  write(changes: Changes): void {
    this.#transact(() => {
      this.#checkOwner();
      this.#put(changes);
    });
  }

  close(): Promise<void> {
    return this.db.close();
  }

  #checkOwner(): void {
    if (validate(metaSchema, this.db.get('meta')).epoch !== this.epoch)
      throw new Error('another allocator has taken it over');
  }

  #put({ tenants = [], leases = [], outages }: Changes): void {
    const put = (key: string, record: unknown) => (record ? this.db.putSync(key, record) : this.db.removeSync(key));
    for (const [name, record] of tenants) put(`tenant/${name}`, record);
    for (const [id, record] of leases) put(`lease/${id}`, record);
    if (outages) put('outages', outages);
  }

  #transact(change: () => void): void {
    try {
      this.db.transactionSync(() => {
        change();
      });
    } catch (error) {
      throw new Error(`cannot write to the store in ${this.directory}: ${messageOf(error)}`, { cause: error });
    }
  }
}
