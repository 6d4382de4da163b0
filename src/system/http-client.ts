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

const ADVICE = new Map<unknown, string>([
  ['ECONNREFUSED', 'is it running?'],
  ['ENOENT', 'is it running?'],
  ['DEPTH_ZERO_SELF_SIGNED_CERT', 'its certificate is self-signed; name it with --ca'],
]);

function targetOf(address: string, path: string): { url: URL; socketPath?: string } {
  const [, socketPath] = /^unix:(.*)/s.exec(address) ?? [];
  if (socketPath) return { url: new URL(path, 'http://localhost'), socketPath };
  const url = URL.parse(address.includes('://') ? address : `http://${address}`);
  if (!url || !/^https?:$/.test(url.protocol) || socketPath === '')
    throw new InputError(`${quote(address)} is not an address; write host:port, https://host:port or unix:/path`);
  return { url: new URL(path, url.origin) };
}

/** Speaks JSON to one of QShare's daemons, and throws the kind of error that the daemon threw. */
export class JsonClient {
  constructor(
    private readonly daemon: string,
    readonly address: string,
    private readonly credentials: Credentials = {},
  ) {}

  /** An answer that is not JSON comes as text. */
  async call<T>(method: string, path: string, body?: object, options: CallOptions = {}): Promise<T> {
    const { status, answer } = await this.#exchange(method, path, body, options);
    if (status < 300) return answer as T;
    const { error = `the ${this.daemon} at ${this.address} answered ${status}`, leader } = (answer ?? {}) as {
      error?: string;
      leader?: string | null;
    };
    if (leader !== undefined) throw new NotLeader(`${this.address}: ${error}`, leader ?? undefined);
    throw new (ERROR_STATUSES.find(([, code]) => code === status)?.[0] ?? Error)(error);
  }

  async #exchange(method: string, path: string, body: object | undefined, options: CallOptions) {
    const { url, socketPath } = targetOf(this.address, path);
    const { token, ca } = this.credentials;
    if (token && url.protocol !== 'https:' && !isLoopback(url.hostname))
      throw new InputError(`a token is not sent in the clear to ${this.address}; write https://`);
    const headers = { ...options.headers, ...(token && { authorization: `Bearer ${token}` }) };
    const { timeoutMs = TIMEOUT_MS } = options;
    // The agent imports this file, but makes no request.
    const { sendRequest } = await import('./http-request.js');
    try {
      const response = await sendRequest({ method, url, socketPath, headers, body, ca, timeoutMs });
      const isJson = response.headers['content-type']?.includes('json');
      return { status: response.status, answer: isJson ? (JSON.parse(response.text) as unknown) : response.text };
    } catch (error) {
      const cause = ADVICE.get(codeOf(error)) ?? messageOf(error);
      throw new Unreachable(`cannot reach the ${this.daemon} at ${this.address}: ${cause}`);
    }
  }
}
