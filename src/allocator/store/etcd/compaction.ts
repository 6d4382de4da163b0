/**
 * etcd keeps every old value until someone compacts it, and stops when it is full. The leader compacts as it writes.
 *
 * Compaction covers the whole cluster, so it stays one step behind, which leaves other users of that etcd some history.
 */
import type { Cluster } from './cluster.js';

const STEP_BYTES = 4 << 20;
const STEP_MS = 300_000;
/** What etcd stores for a key besides its name and its value, roughly. */
const OVERHEAD_BYTES = 200;

export class Compaction {
  #mark: { revision?: string; atMs: number } = { atMs: -Infinity };
  #bytes = 0;

  constructor(private readonly cluster: Cluster) {}

  /** After each write. If it fails, the next step makes up for it. */
  async note(revision: string, sizes: number[]): Promise<void> {
    this.#bytes += sizes.reduce((sum, bytes) => sum + bytes + OVERHEAD_BYTES, 0);
    if (this.#bytes < STEP_BYTES && performance.now() - this.#mark.atMs < STEP_MS) return;
    const earlier = this.#mark.revision;
    this.#mark = { revision, atMs: performance.now() };
    this.#bytes = 0;
    if (earlier === undefined) return;
    await this.cluster
      .ask((client, options) => client.kv.compact({ revision: earlier }, options), 0)
      .catch(() => undefined);
  }
}
