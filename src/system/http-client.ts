import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { codeOf, InputError, messageOf, NotFound, quote, Refusal } from '../model/errors.js';

const TIMEOUT_MS = 30_000;

export const ERROR_STATUSES = [
  [InputError, 400],
  [NotFound, 404],
  [Refusal, 409],
] as const;

export function httpStatusOf(error: unknown): number | undefined {
  return ERROR_STATUSES.find(([kind]) => error instanceof kind)?.[1];
}

function targetOf(address: string): { socketPath: string } | { host: string; port: string } {
  if (address.startsWith('unix:')) return { socketPath: address.slice('unix:'.length) };
  const url = URL.parse(address.includes('://') ? address : `http://${address}`);
  if (url?.protocol !== 'http:')
    throw new InputError(`${quote(address)} is not an address; write host:port or unix:/path`);
  return { host: url.hostname.replace(/^\[|\]$/g, ''), port: url.port || '80' };
}

/** Speaks JSON to one of QShare's daemons, and throws the kind of error that the daemon threw. */
export class JsonClient {
  constructor(
    private readonly daemon: string,
    private readonly address: string,
  ) {}

  async call<T>(method: string, path: string, body?: unknown): Promise<T> {
    const target = targetOf(this.address);
    const headers = body === undefined ? {} : { 'content-type': 'application/json' };
    const [status, answer] = await new Promise<[number, unknown]>((resolve, reject) => {
      request(
        { ...target, method, path, headers, agent: false, signal: AbortSignal.timeout(TIMEOUT_MS) },
        (response) => {
          text(response)
            .then((json) => resolve([response.statusCode ?? 0, JSON.parse(json)]))
            .catch(reject);
        },
      )
        .on('error', reject)
        .end(body === undefined ? undefined : JSON.stringify(body));
    }).catch((error: unknown) => {
      const down = codeOf(error) === 'ECONNREFUSED' || codeOf(error) === 'ENOENT';
      throw new Error(
        `cannot reach the ${this.daemon} at ${this.address}: ${down ? 'is it running?' : messageOf(error)}`,
      );
    });
    if (status < 300) return answer as T;
    const Kind = ERROR_STATUSES.find(([, code]) => code === status)?.[0] ?? Error;
    throw new Kind((answer as { error?: string } | null)?.error ?? `the ${this.daemon} answered ${status}`);
  }
}
