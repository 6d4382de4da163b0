import type { IncomingHttpHeaders } from 'node:http';
import { Agent } from 'node:https';
import { addAbortSignal } from 'node:stream';
import Wreck from '@hapi/wreck';

export interface HttpRequest {
  method: string;
  url: URL;
  /** A Unix socket to connect to, in place of the URL's host. */
  socketPath?: string | undefined;
  headers: Record<string, string>;
  /** Sent as JSON. */
  body?: object | undefined;
  /** PEM certificates to trust in place of the system's. */
  ca?: string | undefined;
  /** For the whole exchange, up to the answer's last byte. */
  timeoutMs: number;
  maxAnswerBytes?: number;
  signal?: AbortSignal;
}

export interface HttpAnswer {
  status: number;
  headers: IncomingHttpHeaders;
  text: string;
}

/** Makes one request on a connection of its own. It follows no redirect and uses no proxy, so a token goes only to `url`. */
export async function sendRequest(request: HttpRequest): Promise<HttpAnswer> {
  const { method, url, socketPath, body: payload, ca, timeoutMs, maxAnswerBytes: maxBytes = Infinity } = request;
  const timeout = AbortSignal.timeout(timeoutMs);
  const signal = request.signal ? AbortSignal.any([request.signal, timeout]) : timeout;
  const agent = url.protocol === 'https:' && new Agent({ ca });
  const headers = { host: url.host, ...request.headers };
  const pending = Wreck.request(method, url.href, { agent, socketPath, headers, payload });
  addAbortSignal(signal, pending.req);
  try {
    const response = await pending;
    const content = await Wreck.read(response, { maxBytes });
    return { status: response.statusCode ?? 0, headers: response.headers, text: content.toString() };
  } catch (error) {
    // Wreck reports either limit only as a connection that closed.
    if (timeout.aborted) throw new Error(`it did not answer in ${timeoutMs / 1000} s`, { cause: error });
    if ((pending.req.socket?.bytesRead ?? 0) > maxBytes)
      throw new Error(`it is over ${maxBytes >> 20} MiB`, { cause: error });
    throw error;
  }
}
