/**
 * The embedded store. Keys are "meta", "tenant/NAME" and "lease/ID", and values are JSON.
 *
 * Writes are synchronous and reach the disk before they return. That costs the event loop an fsync for each decision,
 * and means that nothing is ever told of a decision that a crash could take back.
 */
import { open, type RootDatabase } from 'lmdb';
import * as z from 'zod';
import { messageOf } from '../model/errors.js';
import { validate } from '../model/validate.js';
import { leaseRecordSchema, tenantRecordSchema, type LeaseRecord, type TenantRecord } from './records.js';

const FORMAT_VERSION = 1;
const metaSchema = z.object({ version: z.literal(FORMAT_VERSION), epoch: z.int() });

/** A record to write, or undefined to delete it. */
export interface Changes {
  tenants?: [name: string, record: TenantRecord | undefined][];
  leases?: [id: number, record: LeaseRecord | undefined][];
}

export interface Contents {
  tenants: TenantRecord[];
  leases: LeaseRecord[];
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
    try {
      const db = open<unknown, string>({ path: directory, noSubdir: false, encoding: 'json', overlappingSync: false });
      const stored = db.get('meta');
      const epoch = stored === undefined ? 0 : validate(metaSchema, stored).epoch;
      const all = <S extends z.ZodType>(kind: string, schema: S) =>
        [...db.getRange({ start: `${kind}/`, end: `${kind}0` })].map(({ value }) => validate(schema, value));
      const tenants = all('tenant', tenantRecordSchema).sort((a, b) => a.order - b.order);
      return new Store(db, directory, Math.max(epoch + 1, Date.now()), {
        tenants,
        leases: all('lease', leaseRecordSchema),
      });
    } catch (error) {
      throw new Error(`cannot open the store in ${directory}: ${messageOf(error)}`, { cause: error });
    }
  }

  claim(): void {
    this.#transact(() => this.db.putSync('meta', { version: FORMAT_VERSION, epoch: this.epoch }));
  }

  /** All or nothing. */
  write({ tenants = [], leases = [] }: Changes): void {
    const put = (key: string, record: unknown) => (record ? this.db.putSync(key, record) : this.db.removeSync(key));
    this.#transact(() => {
      if (validate(metaSchema, this.db.get('meta')).epoch !== this.epoch)
        throw new Error('another allocator has taken it over');
      for (const [name, record] of tenants) put(`tenant/${name}`, record);
      for (const [id, record] of leases) put(`lease/${id}`, record);
    });
  }

  close(): Promise<void> {
    return this.db.close();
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
