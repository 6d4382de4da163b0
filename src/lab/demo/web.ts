/** Shows the lab's web page on loopback. The lab's allocator has only a Unix socket, in a namespace with no way out. */
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import type { AddressInfo } from 'node:net';
import { isLoopback } from '../../system/listen-address.js';

/** Resolves with the page's URL. Only requests that read are passed on. */
export async function serveLabPage(socketPath: string): Promise<string> {
  const server = createServer(({ method, url: path, headers }, response) => {
    if (method !== 'GET' || !isLoopback(URL.parse(`http://${headers.host ?? ''}`)?.hostname ?? ''))
      return void response.writeHead(403).end();
    request({ socketPath, path }, (answer) => answer.pipe(response.writeHead(answer.statusCode ?? 502, answer.headers)))
      .on('error', () => response.destroy())
      .end();
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  server.on('connection', (socket) => socket.unref());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
}
