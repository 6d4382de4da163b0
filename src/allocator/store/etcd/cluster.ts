/** Calls to etcd that move on to another member when one fails or is slow. */
import { readFileSync } from 'node:fs';
import { Etcd3, type IOptions } from 'etcd3';
import { messageOf } from '../../../model/errors.js';

export interface EtcdSettings {
  members: string[];
  prefix: string;
  /** Whether the leader compacts etcd's history. By default it does if all of that history is QShare's. */
  compact?: boolean | undefined;
  ca?: string | undefined;
  cert?: string | undefined;
  key?: string | undefined;
}

const ATTEMPT_MS = 700;

type Policy = NonNullable<NonNullable<IOptions['faultHandling']>['global']>;
/** The library's own retries and circuit breaker take longer than a lease lasts. */
const DIRECT = { execute: (call: () => unknown) => Promise.resolve().then(call) } as unknown as Policy;

const isFull = (error: unknown) => messageOf(error).includes('database space exceeded');

export const COMPACTION_CURE =
  'start etcd with --auto-compaction-retention=1h, or give QShare "etcdCompact: true", which drops every program\'s history';

/** For an operator. */
export function describeFailure(error: unknown): string {
  return isFull(error)
    ? `etcd is full; run "etcdctl compact", "etcdctl defrag" and "etcdctl alarm disarm", or raise its quota. If nothing compacts it, ${COMPACTION_CURE}`
    : `etcd has no quorum, or cannot be reached (${messageOf(error)})`;
}

export class Cluster {
  readonly #clients: Etcd3[];
  #turn = 0;
  #isClosed = false;

  constructor({ members, ca, cert, key }: EtcdSettings) {
    const read = (path: string | undefined) => (path === undefined ? undefined : readFileSync(path));
    const rootCertificate = read(ca);
    this.#clients = members.map(
      (hosts) =>
        new Etcd3({
          hosts,
          credentials: rootCertificate && { rootCertificate, certChain: read(cert), privateKey: read(key) },
          faultHandling: { global: DIRECT, host: () => DIRECT },
          grpcOptions: {
            'grpc.max_receive_message_length': -1,
            'grpc.max_reconnect_backoff_ms': 1000,
            'grpc.enable_http_proxy': 0,
          },
        }),
    );
  }

  close(): void {
    this.#isClosed = true;
    for (const client of this.#clients) client.close();
  }

  /** `call` may run more than once, and an attempt that was given up may still take effect. */
  async ask<T>(
    call: (client: Etcd3, options: { deadline: number }) => Promise<T>,
    withinMs: number,
    attemptMs = ATTEMPT_MS,
  ): Promise<T> {
    for (const untilMs = performance.now() + withinMs; ;) {
      const turn = this.#turn;
      const client = this.#clients[turn % this.#clients.length];
      try {
        if (!client) throw new Error('no member is named');
        return await call(client, { deadline: Date.now() + attemptMs });
      } catch (error) {
        this.#turn = turn + 1;
        if (this.#isClosed || performance.now() > untilMs || isFull(error)) throw error;
        await new Promise((resolve) => setTimeout(resolve, 50));
      }
    }
  }
}
