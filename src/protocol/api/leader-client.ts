/** Sends each request to whichever of several allocators leads. */
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, NotLeader, Unavailable } from '../../model/errors.js';
import { JsonClient, Unreachable, type Credentials } from '../../system/http-client.js';
import { checkRevision } from '../revision.js';
import type { Leader } from './answers.js';

const ELECTION_MS = 6000;
const ASK_MS = 2000;
/** Admitting ten thousand tenants takes a slow machine more than the usual wait. */
const CHANGE_MS = 120_000;

export class LeaderClient {
  readonly #clients: JsonClient[];

  constructor(
    addresses: string[],
    private readonly credentials: Credentials,
    private mustCheckRevision = false,
  ) {
    this.#clients = addresses.map((address) => this.#clientOf(address));
  }

  /** A request that may have been carried out is repeated only if that is harmless. */
  async call<T>(method: string, path: string, body?: object, idempotencyKey?: string): Promise<T> {
    const headers: Record<string, string> = idempotencyKey === undefined ? {} : { 'idempotency-key': idempotencyKey };
    const repeatable = this.#clients.length > 1 && (method === 'GET' || idempotencyKey !== undefined);
    for (const untilMs = performance.now() + ELECTION_MS; ; await sleep(100)) {
      try {
        const leader = await this.#leader();
        if (this.mustCheckRevision) await this.#checkRevision(leader);
        return await leader.call<T>(method, path, body, { headers, ...(method !== 'GET' && { timeoutMs: CHANGE_MS }) });
      } catch (error) {
        const again =
          error instanceof NotLeader || (repeatable && error instanceof Unavailable && !(error instanceof AllDown));
        if (!again || performance.now() > untilMs) throw error;
        const hint = error instanceof NotLeader && error.leader;
        if (hint && this.#clients.every(({ address }) => address !== hint)) this.#clients.push(this.#clientOf(hint));
      }
    }
  }

  /** An allocator that names no revision speaks the first. */
  async #checkRevision(client: JsonClient): Promise<void> {
    const { revision = 1 } = await client.call<Partial<Leader>>('GET', '/v1/leader');
    checkRevision(`the allocator at ${client.address}`, revision);
    this.mustCheckRevision = false;
  }

  #clientOf(address: string): JsonClient {
    return new JsonClient('allocator', address, this.credentials);
  }

  /** All allocators are asked at once, so one that hangs costs nothing. */
  async #leader(): Promise<JsonClient> {
    const [only, second] = this.#clients;
    if (only && !second) return only;
    const ask = async (client: JsonClient) => {
      const answer = await client.call<Leader>('GET', '/v1/leader', undefined, { timeoutMs: ASK_MS });
      const { leading, leader, problem } = answer;
      if (!leading)
        throw new NotLeader(`${client.address} does not lead${problem ? `: ${problem}` : ''}`, leader ?? undefined);
      return client;
    };
    return Promise.any(this.#clients.map(ask)).catch((failure: unknown) => {
      const errors = (failure as AggregateError).errors as Error[];
      const message = ['no allocator leads', ...errors.map(messageOf)].join('\n  ');
      const followers = errors.filter((error) => error instanceof NotLeader);
      if (followers.length) throw new NotLeader(message, followers.find(({ leader }) => leader)?.leader);
      throw errors.find((error) => !(error instanceof Unreachable)) ?? new AllDown(message);
    });
  }
}

class AllDown extends Unreachable {}
