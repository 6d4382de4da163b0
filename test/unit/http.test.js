// What the clients of the allocator, the agent and Neutron rely on.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { InputError } from '../../dist/model/errors.js';
import { JsonClient, Unreachable } from '../../dist/system/http-client.js';
import { sendRequest } from '../../dist/system/http-request.js';
import { scratch } from '../support/cli.js';

async function serve(t, answer, place = { host: '127.0.0.1', port: 0 }) {
  const server = createServer(answer).listen(place);
  t.teardown(() => server.close().closeAllConnections());
  await once(server, 'listening');
  return { address: place.path ? `unix:${place.path}` : `http://127.0.0.1:${server.address().port}` };
}

const get = (address, more) =>
  sendRequest({ method: 'GET', url: new URL(address), headers: {}, timeoutMs: 60_000, ...more });

test('a request arrives whole, by TCP and by a Unix socket', async (t) => {
  const echo = async (request, response) => {
    const { method, url, headers } = request;
    const body = await text(request);
    response.setHeader('content-type', 'application/json').end(JSON.stringify({ method, url, headers, body }));
  };
  for (const place of [undefined, { path: scratch(t)('a b.sock') }]) {
    const { address } = await serve(t, echo, place);
    const client = new JsonClient('agent', address, { token: 'secret' });
    t.like(await client.call('PUT', '/v1/a%2Fb?c=d', { name: 'Müller' }), {
      method: 'PUT',
      url: '/v1/a%2Fb?c=d',
      body: '{"name":"Müller"}',
      headers: {
        host: place ? 'localhost' : new URL(address).host,
        authorization: 'Bearer secret',
        'content-type': 'application/json',
      },
    });
  }
});

test('a socket with no path is not an address', async (t) => {
  await t.throwsAsync(new JsonClient('agent', 'unix:').call('GET', '/'), { instanceOf: InputError });
});

test('a redirect is not followed', async (t) => {
  const { address } = await serve(t, ({ url }, response) =>
    url === '/' ? response.writeHead(307, { location: '/elsewhere' }).end() : response.end(),
  );
  t.like(await get(address), { status: 307 });
});

test('the time limit holds for an answer that never starts, and for one that never ends', async (t) => {
  for (const answer of [() => undefined, (_, response) => response.write('{')]) {
    const { address } = await serve(t, answer);
    await t.throwsAsync(new JsonClient('agent', address).call('GET', '/', undefined, { timeoutMs: 100 }), {
      instanceOf: Unreachable,
      message: `cannot reach the agent at ${address}: it did not answer in 0.1 s`,
    });
  }
});

test('a request ends when its caller stops, or when the answer is too large', async (t) => {
  const stop = new AbortController();
  const silent = await serve(t, () => stop.abort());
  await t.throwsAsync(get(silent.address, { signal: stop.signal }), { code: 'ABORT_ERR' });
  await t.throwsAsync(get(silent.address, { signal: stop.signal }), { code: 'ABORT_ERR' });
  const endless = await serve(t, (_, response) => response.write('x'.repeat(2 << 20)));
  await t.throwsAsync(get(endless.address, { maxAnswerBytes: 1 << 20 }), { message: 'it is over 1 MiB' });
});
