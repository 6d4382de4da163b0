/**
 * etcd keeps every old value until someone compacts it, and stops when it is full. The leader compacts as it writes, one
 * step behind.
 *
 * Compaction covers all of etcd. So unless the operator asks for it, the leader compacts only an etcd in which it can see
 * that no key and no history is another program's. Otherwise it warns, and again as etcd grows.
 */
import type { Etcd3 } from 'etcd3';
import { COMPACTION_CURE, type Cluster, type EtcdSettings } from './cluster.js';

const STEP_BYTES = 4 << 20;
const STEP_MS = 300_000;
/** What etcd stores for a key besides its name and its value, roughly. */
const OVERHEAD_BYTES = 200;
const REPLAY_MS = 10_000;
const GROWTH_TO_WARN = 1.5;
/** As the start of a range this is the first key, and as its end the last. */
const EDGE = Buffer.of(0);

interface Options {
  deadline: number;
}

export class Compaction {
  #mark: { revision?: string; atMs: number } = { atMs: -Infinity };
  #bytes = 0;
  /** etcd's history before this revision is QShare's alone, or is gone. */
  #ownUntil = 1n;
  #warnedAtBytes: number | undefined;

  constructor(
    private readonly cluster: Cluster,
    private readonly settings: Pick<EtcdSettings, 'prefix' | 'compact'>,
    private readonly warn: (warning: string) => void,
  ) {}

  /** After each write. If it fails, the next step makes up for it. */
  async note(revision: string, sizes: number[]): Promise<void> {
    this.#bytes += sizes.reduce((sum, bytes) => sum + bytes + OVERHEAD_BYTES, 0);
    if (this.#bytes < STEP_BYTES && performance.now() - this.#mark.atMs < STEP_MS) return;
    const earlier = this.#mark.revision;
    this.#mark = { revision, atMs: performance.now() };
    this.#bytes = 0;
    const obstacle = await this.#obstacleUpTo(BigInt(revision));
    if (obstacle) await this.#warnOfGrowth(obstacle);
    else if (earlier !== undefined)
      await this.cluster
        .ask((client, options) => client.kv.compact({ revision: earlier }, options), 0)
        .catch(() => undefined);
  }

  /** Why it may not compact, if it may not. */
  async #obstacleUpTo(revision: bigint): Promise<string | undefined> {
    const { compact, prefix } = this.settings;
    if (compact !== undefined) return compact ? undefined : 'etcdCompact is false';
    const isShared = async (client: Etcd3, options: Options) =>
      (await this.#hasOtherKeys(client, options)) || this.#hasOtherHistory(client, options, revision);
    return this.cluster.ask(isShared, 0, REPLAY_MS).then(
      (shared) => (shared ? `it has keys or history outside ${prefix}` : undefined),
      () => `QShare cannot see what it has outside ${prefix}`,
    );
  }

  async #hasOtherKeys(client: Etcd3, options: Options): Promise<boolean> {
    const { prefix } = this.settings;
    const before = { key: EDGE, range_end: Buffer.from(prefix) };
    const after = { key: Buffer.from(`${prefix}\x7f`), range_end: EDGE };
    for (const range of [before, after]) {
      if ((await client.kv.range({ ...range, limit: 1, keys_only: true }, options)).kvs.length) return true;
    }
    return false;
  }

  /** A program whose keys come and go, such as locks, may have none just now. `revision` is one of QShare's writes. */
  async #hasOtherHistory(client: Etcd3, options: Options, revision: bigint): Promise<boolean> {
    const stream = await client.watchClient.watch(options);
    const replay = () =>
      stream.write({ create_request: { key: EDGE, range_end: EDGE, start_revision: String(this.#ownUntil) } });
    return new Promise<boolean>((resolve, reject) => {
      let isShared = false;
      const proceed = () => (this.#ownUntil > revision ? resolve(false) : replay());
      stream.on('error', reject).on('data', ({ events, canceled, cancel_reason: reason, compact_revision: oldest }) => {
        if (BigInt(oldest) > 0n) {
          this.#ownUntil = BigInt(oldest);
          return proceed();
        }
        if (canceled) return reject(new Error(reason));
        isShared ||= events.some(({ kv }) => !String(kv.key).startsWith(this.settings.prefix));
        if (isShared) return resolve(true);
        for (const { kv } of events) this.#ownUntil = BigInt(kv.mod_revision) + 1n;
        if (this.#ownUntil > revision) resolve(false);
      });
      proceed();
    }).finally(() => stream.cancel());
  }

  async #warnOfGrowth(obstacle: string): Promise<void> {
    const status = await this.cluster
      .ask((client, options) => client.maintenance.status(options), 0)
      .catch(() => undefined);
    const bytes = Number(status?.dbSize ?? 0);
    if (this.#warnedAtBytes !== undefined && bytes <= GROWTH_TO_WARN * this.#warnedAtBytes) return;
    this.#warnedAtBytes = bytes;
    const size = status ? `It takes ${Math.ceil(bytes / 2 ** 20)} MiB, and` : 'It';
    this.warn(
      `QShare does not compact etcd, because ${obstacle}. ${size} grows until it is full if nothing else compacts it: ${COMPACTION_CURE}`,
    );
  }
}
