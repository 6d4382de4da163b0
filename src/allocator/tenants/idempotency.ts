/** Admissions that came with an idempotency key, so that a client that got no answer can ask again. */
import { createHash } from 'node:crypto';
import { Refusal } from '../../model/errors.js';
import type { TenantSpec } from '../../model/tenant.js';
import type { RequestRecord } from '../store/records.js';

const KEPT_MS = 24 * 3_600_000;
const MOST_KEPT = 100_000;
const MOST_EXPIRED_AT_ONCE = 16;

type RequestChanges = [id: string, record: RequestRecord | undefined][];

export interface KeyedRequest {
  key: string;
  specs: TenantSpec[];
}

const sorted = (_: string, value: unknown) =>
  value && typeof value === 'object' && !Array.isArray(value)
    ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
    : value;
const hashOf = (value: unknown) =>
  createHash('sha256').update(JSON.stringify(value, sorted)).digest('hex').slice(0, 32);

export class IdempotencyKeys {
  /** The oldest first. */
  readonly #records: Map<string, RequestRecord>;

  constructor(records: RequestRecord[]) {
    this.#records = new Map(records.map((record) => [record.id, record]));
  }

  isRepeat({ key, specs }: KeyedRequest): boolean {
    const record = this.#records.get(hashOf(key));
    if (record && record.digest !== hashOf(specs))
      throw new Refusal('this idempotency key was used for a different request');
    return record !== undefined;
  }

  changesFor({ key, specs }: KeyedRequest, nowMs: number): RequestChanges {
    const id = hashOf(key);
    if (this.#records.has(id)) return [];
    const expired: RequestChanges = [];
    for (const { id, atMs } of this.#records.values()) {
      const kept = nowMs - atMs < KEPT_MS && this.#records.size - expired.length < MOST_KEPT;
      if (kept || expired.length === MOST_EXPIRED_AT_ONCE) break;
      expired.push([id, undefined]);
    }
    return [...expired, [id, { id, digest: hashOf(specs), atMs: nowMs }]];
  }

  apply(changes: RequestChanges): void {
    for (const [id, record] of changes) {
      if (record) this.#records.set(id, record);
      else this.#records.delete(id);
    }
  }
}
