import { request as plainRequest } from 'node:http';
import { text } from 'node:stream/consumers';
import {
  codeOf,
  Denied,
  InputError,
  messageOf,
  NotFound,
  NotLeader,
  quote,
  Refusal,
  Unavailable,
} from '../model/errors.js';
import { isLoopback } from './listen-address.js';

const TIMEOUT_MS = 30_000;

const ERROR_STATUSES = [
  [InputError, 400],
  [Denied, 401],
  [Denied, 403],
  [NotFound, 404],
  [Refusal, 409],
  [Unavailable, 503],
] as const;

export function httpStatusOf(error: unknown): number | undefined {
  return ERROR_STATUSES.find(([kind]) => error instanceof kind)?.[1];
}

/** No answer came. The request may or may not have been carried out. */
export class Unreachable extends Unavailable {}

export interface Credentials {
  token?: string | undefined;
  /** PEM certificates to trust in place of the system's. */
  ca?: string | undefined;
}

export interface CallOptions {
  headers?: Record<string, string>;
  timeoutMs?: number;
}

function targetOf(address: string): { socketPath: string } | { protocol: string; host: string; port: string } {
  if (address.startsWith('unix:')) return { socketPath: address.slice('unix:'.length) };
  const url = URL.parse(address.includes('://') ? address : `http://${address}`);
  if (!url || !/^https?:$/.test(url.protocol))
    throw new InputError(`${quote(address)} is not an address; write host:port, https://host:port or unix:/path`);
  return { protocol: url.protocol, host: url.hostname.replace(/^\[|\]$/g, ''), port: url.port };
}

/** Speaks JSON to one of QShare's daemons, and throws the kind of error that the daemon threw. */
export class JsonClient {
  constructor(
    private readonly daemon: string,
    readonly address: string,
    private readonly credentials: Credentials = {},
  ) {}

  /** An answer that is not JSON comes as text. */
  async call<T>(method: string, path: string, body?: unknown, options: CallOptions = {}): Promise<T> {
    const [status, answer] = await this.#exchange(method, path, body, options);
    if (status < 300) return answer as T;
    const { error = `the ${this.daemon} at ${this.address} answered ${status}`, leader } = (answer ?? {}) as {
      error?: string;
      leader?: string | null;
    };
    if (leader !== undefined) throw new NotLeader(`${this.address}: ${error}`, leader ?? undefined);
    throw new (ERROR_STATUSES.find(([, code]) => code === status)?.[0] ?? Error)(error);
  }

  async #exchange(method: string, path: string, body: unknown, { headers: more, timeoutMs = TIMEOUT_MS }: CallOptions) {
    const target = targetOf(this.address);
    const { token, ca } = this.credentials;
    const secure = 'protocol' in target && target.protocol === 'https:';
    if (token && !secure && 'host' in target && !isLoopback(target.host))
      throw new InputError(`a token is not sent in the clear to ${this.address}; write https://`);
    const request = secure ? (await import('node:https')).request : plainRequest;
    const headers = {
      ...more,
      ...(body !== undefined && { 'content-type': 'application/json' }),
      ...(token && { authorization: `Bearer ${token}` }),
    };
    return new Promise<[number, unknown]>((resolve, reject) => {
      request(
        { ...target, method, path, headers, ca, agent: false, signal: AbortSignal.timeout(timeoutMs) },
        (response) => {
          const isJson = response.headers['content-type']?.includes('json');
          text(response)
            .then((content) => resolve([response.statusCode ?? 0, isJson ? JSON.parse(content) : content]))
            .catch(reject);
        },
      )
        .on('error', reject)
        .end(body === undefined ? undefined : JSON.stringify(body));
    }).catch((error: unknown) => {
      const causes: Partial<Record<string, string>> = {
        ECONNREFUSED: 'is it running?',
        ENOENT: 'is it running?',
        ABORT_ERR: `it did not answer in ${timeoutMs / 1000} s`,
        DEPTH_ZERO_SELF_SIGNED_CERT: 'its certificate is self-signed; name it with --ca',
      };
      throw new Unreachable(
        `cannot reach the ${this.daemon} at ${this.address}: ${causes[String(codeOf(error))] ?? messageOf(error)}`,
      );
    });
  }
}
