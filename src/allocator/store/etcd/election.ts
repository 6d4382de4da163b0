/**
 * The leader is whoever has the key "leader", under a lease. Its value counts the leader's writes, and each write is a
 * transaction on that value. So a deposed leader cannot write, and nor can a late copy of one of its requests.
 *
 * The allocator's own thread renews the lease, so a leader that stalls for as long as the lease lasts is replaced.
 */
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Etcd3 } from 'etcd3';
import { describeFailure, type Cluster } from './cluster.js';
import type { Compaction } from './compaction.js';

/** The least that etcd grants with its default timeouts. */
const LEASE_MS = 2000;
const RENEW_MS = 300;
const LOOK_MS = 200;
const WRITE_MS = 2500;
const DEPOSED = new Error('it no longer leads');

/** A key with no text is deleted. */
export type Entry = [key: string, text: string | null];

export interface Standing {
  leading: boolean;
  /** The leader's API, if another leads and has advertised one. */
  leader?: string | undefined;
  problem?: string | undefined;
}

/** The next term does not begin until the listener has dealt with the end of the last, so no write crosses between them. */
type Listener = (standing: Standing) => unknown;

interface Term {
  id: string;
  lease: string;
  writes: number;
}

async function renew(client: Etcd3, options: { deadline: number }, lease: string): Promise<boolean> {
  const stream = await client.leaseClient.leaseKeepAlive(options);
  return new Promise<boolean>((resolve, reject) => {
    stream.on('data', ({ TTL }) => resolve(Number(TTL) > 0)).on('error', reject);
    stream.write({ ID: lease });
  }).finally(() => stream.end());
}

export class Election {
  #term: Term | undefined;
  #isRetired = false;
  #listener: Listener | undefined;
  readonly #key: Buffer;

  constructor(
    private readonly cluster: Cluster,
    private readonly compaction: Compaction,
    private readonly prefix: string,
    private readonly api: string | undefined,
  ) {
    this.#key = Buffer.from(`${prefix}leader`);
  }

  /** `listener` hears the standing again and again. Resolves after `retire`. */
  async campaign(listener: Listener): Promise<void> {
    this.#listener = listener;
    for (; !this.#isRetired; await sleep(LOOK_MS)) {
      const standing = await this.#contend().catch((error: unknown) => ({ problem: describeFailure(error) }));
      await this.#tell({ leading: false, ...standing });
    }
  }

  retire(): Promise<void> {
    this.#isRetired = true;
    return this.resign();
  }

  /** Lets another lead at once. */
  async resign(): Promise<void> {
    const term = this.#term;
    if (!term) return;
    this.#term = undefined;
    this.#tell({ leading: false });
    await this.cluster
      .ask((client, options) => client.leaseClient.leaseRevoke({ ID: term.lease }, options), 0)
      .catch(() => undefined);
  }

  /** If this throws, the term is over, because whether the change was written is not known. */
  async write(entries: Entry[]): Promise<void> {
    const term = this.#term;
    if (!term) throw new Error('this allocator no longer leads');
    const key = this.#key;
    const before = this.#valueOf(term);
    const after = this.#valueOf({ ...term, writes: term.writes + 1 });
    const changes = entries.map(([name, text]) => {
      const target = { key: Buffer.from(this.prefix + name) };
      return text === null
        ? { request_delete_range: target }
        : { request_put: { ...target, value: Buffer.from(text) } };
    });
    const transaction = {
      compare: [{ key, target: 'Value' as const, result: 'Equal' as const, value: before }],
      success: [...changes, { request_put: { key, value: after, lease: term.lease } }],
      failure: [{ request_range: { key } }],
    };
    try {
      const { succeeded, responses, header } = await this.cluster.ask(
        (client, options) => client.kv.txn(transaction, options),
        WRITE_MS,
      );
      if (!succeeded && !responses[0]?.response_range.kvs[0]?.value.equals(after)) throw DEPOSED;
      term.writes++;
      void this.compaction.note(header.revision, [
        after.length,
        ...entries.map(([name, text]) => name.length + (text?.length ?? 0)),
      ]);
    } catch (error) {
      void this.resign();
      throw new Error(
        `${error === DEPOSED ? DEPOSED.message : describeFailure(error)}; the change may or may not have been stored`,
        { cause: error },
      );
    }
  }

  #tell(standing: Standing): unknown {
    return this.#isRetired ? undefined : this.#listener?.(standing);
  }

  #valueOf({ id, writes }: Term): Buffer {
    return Buffer.from(JSON.stringify({ id, writes, api: this.api }));
  }

  /** Serves a term if nobody leads, and otherwise finds out who does. */
  async #contend(): Promise<Pick<Standing, 'leader'>> {
    const { kvs } = await this.cluster.ask((client, options) => client.kv.range({ key: this.#key }, options), LEASE_MS);
    if (kvs[0]) return { leader: (JSON.parse(String(kvs[0].value)) as { api?: string }).api };
    if (!this.#isRetired) await this.#stand();
    return {};
  }

  /** Resolves when this allocator has lost the election, or its term has ended. */
  async #stand(): Promise<void> {
    let renewedMs = performance.now();
    const { ID: lease } = await this.cluster.ask(
      (client, options) => client.leaseClient.leaseGrant({ TTL: LEASE_MS / 1000 }, options),
      0,
    );
    const key = this.#key;
    const term = { id: randomUUID(), lease, writes: 0 };
    const transaction = {
      compare: [{ key, target: 'Create' as const, result: 'Equal' as const, create_revision: 0 }],
      success: [{ request_put: { key, value: this.#valueOf(term), lease } }],
    };
    if (!(await this.cluster.ask((client, options) => client.kv.txn(transaction, options), 0)).succeeded) return;
    this.#term = term;
    this.#tell({ leading: true });
    for (await sleep(RENEW_MS); this.#term === term; await sleep(RENEW_MS)) {
      const askedMs = performance.now();
      const leftMs = renewedMs + LEASE_MS - askedMs;
      const renewal = this.cluster.ask((client, options) => renew(client, options, lease), leftMs).catch(() => false);
      if (await Promise.race([renewal, sleep(Math.max(0, leftMs), false)])) renewedMs = askedMs;
      else await this.resign();
    }
  }
}
